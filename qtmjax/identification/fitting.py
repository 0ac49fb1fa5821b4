"""Fitting steps to runs by their prediction error, where noise or the hardware rules out probes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from qtmjax.identification.measurement import Runs
from qtmjax.nn import soap
from qtmjax.steps import affine
from qtmjax.support import compiling, precision

LEARNING_RATE = 0.007
BATCH = 1024  # actions in a step of the fit
SHORTEST_WINDOW = 64  # actions, through which a gradient is followed; it divides every run
FEWEST_STREAMS = 4  # with fewer runs in a step, the gradient follows one run's pace
CHUNK = 256  # steps of the fit in one call
WARM_UP = 64  # steps, while the optimiser's moments form
OUTLIER = 100  # usual sizes: such a reading comes from a run that was pumped, and is left out
FIRST_ERROR, LEAST_ERROR = 0.1, 1e-5  # typical ones; float32 resolves no less
TRACKING = 0.02  # the share by which the typical error moves towards each window's
LARGEST_STATE = 1e3  # far past any that is fitted; it only keeps a runaway finite

SOAP = soap.scale_by_soap()


class Fit(NamedTuple):
    network: Any  # a `Network`, or another pytree with `params` and `order` that gives steps
    typical_error: Any = np.float32(FIRST_ERROR)  # the loss is quadratic below it, linear above


def fitted(
    fit: Fit,
    runs: Runs,
    odds: np.ndarray,
    rng: np.random.Generator,
    *,
    steps: int,
    window: int = SHORTEST_WINDOW,
    pace: float = 1,
    decay: float = 0,
    tick: Callable[[], None] = lambda: None,
) -> Fit:
    """Descend on runs drawn with these `odds`, whose outputs count in their usual sizes.

    `pace` is a share of the usual learning rate, and `decay` that of the weights.
    """
    windows, streams = len(runs.outputs) // window, max(BATCH // window, FEWEST_STREAMS)
    draws = max(1, CHUNK // windows)
    firsts = np.arange(0, steps, draws * windows, dtype=np.int32)
    end = len(firsts) * draws * windows
    numbers = np.array([pace * LEARNING_RATE, decay, end], np.float32)
    with precision.float32(), jax.default_device(precision.host()):
        params = fit.network.params
        state = params, jax.jit(SOAP.init)(params), fit.typical_error
        for first in firsts:
            chosen = rng.choice(len(odds), (draws, streams), p=odds / odds.sum())
            some = jax.tree.map(
                lambda part, chosen=chosen: np.moveaxis(part[:, chosen], 1, 0).reshape(
                    draws, windows, window, streams, *part.shape[2:]
                ),
                runs,
            )
            state = jax.block_until_ready(_chunk()(state, fit.network, some, first, numbers))
            tick()
    params, _, typical = jax.device_get(state)
    return Fit(dataclasses.replace(fit.network, params=params), typical)


@functools.cache
def _chunk() -> Any:
    def chunk(state: tuple, network: Any, runs: Runs, first: Array, numbers: Array) -> tuple:
        """Take a step for each window of each draw of runs. A run's state carries over."""
        (peak, decay, end), (draws, windows, _, streams) = numbers, runs.actions.bath.shape

        def fit_window(carry: tuple, inputs: tuple[Runs, Array]) -> tuple[tuple, None]:
            ((params, moments, typical), states), (window, step) = carry, inputs
            rate = (
                peak * jnp.minimum(1, (step + 1) / WARM_UP) * jnp.cos(jnp.pi / 2 * step / end) ** 2
            )
            gradient = jax.grad(_loss, has_aux=True)
            grads, (states, error) = gradient(params, network, states, window, typical)
            grads = jax.tree.map(jnp.nan_to_num, grads)
            grads = optax.clip_by_global_norm(1.0).update(grads, optax.EmptyState())[0]
            down, moments = SOAP.update(grads, moments, step=step)
            params = jax.tree.map(lambda p, d: (p - rate * d) * (1 - rate * decay), params, down)
            typical *= jnp.where(error > typical, 1 + TRACKING, 1 - TRACKING)
            return ((params, moments, typical.clip(LEAST_ERROR)), states), None

        def fit_runs(state: tuple, inputs: tuple[Runs, Array]) -> tuple[tuple, None]:
            start = jnp.zeros((streams, network.order))
            return jax.lax.scan(fit_window, (state, start), inputs)[0][0], None

        steps = first + jnp.arange(draws * windows).reshape(draws, windows)
        return jax.lax.scan(fit_runs, state, (runs, steps))[0]

    return compiling.jit(chunk, "cpu")


def _loss(params: Any, network: Any, states: Array, window: Runs, typical: Array) -> tuple:
    def advance(states: Array, steps: Array) -> tuple[Array, Array]:
        change, outputs = affine.apply(steps, states)
        return (states + change).clip(-LARGEST_STATE, LARGEST_STATE), outputs

    steps = dataclasses.replace(network, params=params)(*window.actions)
    states, predicted = jax.lax.scan(advance, states, steps)
    usable = jnp.abs(window.outputs) < OUTLIER  # false for a missing reading, too
    error = jnp.where(usable, predicted - jnp.where(usable, window.outputs, 0), 0)
    # A run that was pumped counts by its relative error, or it would outweigh all the others.
    error /= jnp.fmax(2 * jnp.abs(window.outputs).mean((0, 2), keepdims=True, where=usable), 1)
    return jnp.sqrt(error**2 + typical**2).mean(), (states, jnp.abs(error).mean())
