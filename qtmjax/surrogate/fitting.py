"""Fitting the surrogate to runs, and checking it on others."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import random
from jaxtyping import Array

from qtmjax.nn import descent
from qtmjax.nn.layers import drawn, spreads
from qtmjax.problem import MEANS, ActionSpace
from qtmjax.support import pytrees
from qtmjax.surrogate.actions import encode, neutral
from qtmjax.surrogate.model import StepMaps, Surrogate, unrolled
from qtmjax.surrogate.runs import Runs, settled
from qtmjax.surrogate.settings import SurrogateSettings

FEWEST_STREAMS = 4  # with fewer runs in a step, the gradient follows one run's pace
WARM_UP = 64  # steps of a fit, while the optimiser's moments form
TILED = 0.75  # the share of the first layer that starts as a row of steps along the controls
SILENT = 1e-3  # of what the fit explains on the loudest bath: less is no signal
OUTLIER = 100  # spreads: such a reading comes from a run that was pumped, and is left out
FIRST_ERROR, LEAST_ERROR = 0.1, 1e-5  # typical ones, in spreads; float32 resolves no less
TRACKING = 0.02  # the share by which the typical error moves towards each window's


class Fit(NamedTuple):
    surrogate: Surrogate
    moments: optax.OptState
    typical_error: Array  # in spreads: the loss is quadratic below it, and linear above


def unfitted(
    key: Array, space: ActionSpace, settings: SurrogateSettings, outputs: int = MEANS
) -> Fit:
    network = StepMaps(settings.size, settings.width, outputs)
    params = drawn(key, spreads(network, encode(neutral(space, 1), space.contacts)))
    if settings.tiled:
        params["params"]["Dense_0"] = _tiled(params["params"]["Dense_0"], space.controls)
    moments = descent.trainable(params, settings.optimizer).moments
    model = Surrogate(network, space.contacts, params, jnp.ones(outputs), jnp.ones(space.contacts))
    return Fit(model, moments, jnp.float32(FIRST_ERROR))


def _tiled(layer: dict[str, Array], controls: int) -> dict[str, Array]:
    """Spread units evenly over each control's range. Random ones would miss a narrow resonance."""
    kernel, bias = layer["kernel"], layer["bias"]
    each = int(TILED * len(bias)) // controls
    slopes = np.repeat(np.eye(len(kernel), controls), each, axis=1) * each / 2 / 3**0.5
    offsets = np.tile(np.linspace(-1, 1, each), controls) * each / 2
    tiles = slice(each * controls)
    return {"kernel": kernel.at[:, tiles].set(slopes), "bias": bias.at[tiles].set(offsets)}


def streams(settings: SurrogateSettings) -> int:
    """Return the runs that a step of the fit takes side by side."""
    return max(settings.batch // settings.window, FEWEST_STREAMS)


def falling_rate(peak: Any, start: Any, end: Any) -> Callable[[Array], Array]:
    """Return the rate at each step of a fit: it warms up from `start`, and is zero at `end`."""

    def rate_at(step: Array) -> Array:
        warm_up = jnp.minimum(1, (step - start + 1) / WARM_UP)
        return peak * warm_up * descent.cosine_decay((step - start) / (end - start))

    return rate_at


def improve(
    key: Array,
    fit: Fit,
    dataset: Runs,
    odds: Array,
    first: Array,
    count: Array | int,
    rate_at: Callable[[Array], Array],
    how: SurrogateSettings,
) -> Fit:
    """Take `count` steps, a window of readings each, on runs drawn from the dataset with `odds`.

    The state starts at 0, and carries over from window to window.
    """
    chex.assert_shape(
        dataset.objectives, (*dataset.actions.bath.shape, fit.surrogate.network.outputs)
    )
    chex.assert_shape(odds, dataset.actions.bath.shape[1:])
    windows, side_by_side = len(dataset.objectives) // how.window, streams(how)

    def loss(params: Any, state: Array, window: Runs, typical: Array) -> tuple[Array, tuple]:
        model = dataclasses.replace(fit.surrogate, params=params)
        state, predicted = unrolled(state, model(*window.actions), parallel=how.parallel)
        measured = window.objectives / model.spread
        usable = jnp.abs(measured) < OUTLIER  # false for a missing reading, too
        error = jnp.where(usable, predicted - jnp.where(usable, measured, 0), 0)
        # A run that was pumped counts by its relative error, or it would outweigh all the others.
        size = 2 * jnp.abs(measured).mean((0, 2), keepdims=True, where=usable)
        error /= jnp.fmax(size, 1)
        return jnp.sqrt(error**2 + typical**2).mean(), (state, jnp.abs(error).mean())

    def fit_window(carry: tuple[Fit, Array], inputs: tuple) -> tuple[tuple[Fit, Array], None]:
        (model, moments, typical), state = carry
        window, step = inputs
        rate = rate_at(step)
        grads, (state, error) = jax.grad(loss, has_aux=True)(model.params, state, window, typical)
        grads = jax.tree.map(jnp.nan_to_num, grads)
        grads = optax.clip_by_global_norm(1.0).update(grads, optax.EmptyState())[0]
        before = descent.Trainable(model.params, moments)
        params, moments = descent.descend(before, grads, how.optimizer, rate, step)
        params = jax.tree.map(lambda p: p * (1 - rate * how.weight_decay), params)
        typical = (typical * jnp.where(error > typical, 1 + TRACKING, 1 - TRACKING)).clip(
            LEAST_ERROR
        )
        return (Fit(dataclasses.replace(model, params=params), moments, typical), state), None

    def fit_runs(i: Array, fit: Fit) -> Fit:
        chosen = random.choice(random.fold_in(key, i), len(odds), (side_by_side,), p=odds)
        runs = pytrees.pick(dataset, (slice(None), chosen))
        start = jnp.zeros((side_by_side, fit.surrogate.network.size))
        inputs = pytrees.split_axis(runs, windows), first + i * windows + jnp.arange(windows)
        return jax.lax.scan(fit_window, (fit, start), inputs)[0][0]

    return jax.lax.fori_loop(0, count // windows, fit_runs, fit)


def validated(model: Surrogate, unseen: Runs) -> tuple[Surrogate, Array]:
    """Return a corrected surrogate, and the median run's mean absolute error, in spreads.

    Where silence predicts a bath's readings as well as the fit does, the surrogate falls silent.
    Otherwise a tiny error, times a state pumped without contact, is heat from nowhere.
    """
    late = slice(settled(len(unseen.objectives)), None)
    model = dataclasses.replace(model, carries_heat=jnp.ones(model.contacts))
    measured = unseen.objectives[late] / model.spread
    error = jnp.abs(model.predict(unseen.actions)[late] / model.spread - measured).mean(-1)
    gain = jnp.nan_to_num(jnp.abs(measured).mean(-1) - error).clip(-1, 1)
    on_bath = unseen.actions.bath[late] == jnp.arange(model.contacts)[:, None, None]
    gains = jnp.where(on_bath, gain, 0).sum((1, 2))
    model = dataclasses.replace(model, carries_heat=(gains >= SILENT * gains.max()).astype(float))
    return model, jnp.nanmedian(jnp.nanmean(error, axis=0))
