"""A recurrent filter of the actions, affine in its own state, fitted to predict the objectives.

It finds the machine's hidden coordinates by itself, from actions and heat fluxes alone. It serves
as the agent's memory, and as a differentiable stand-in for the machine.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import random
from jaxtyping import Array, Float

from qtmjax import pytrees
from qtmjax.agent import descent
from qtmjax.agent.layers import drawn, spreads
from qtmjax.agent.linalg import eigh
from qtmjax.agent.networks import FilterMaps
from qtmjax.agent.settings import FilterSettings
from qtmjax.agent.space import Actions, ActionSpace, encode, neutral
from qtmjax.periodic import affine

SAMPLES = 1024  # readings in a step of the fit, from as many runs side by side as that takes
FEWEST_STREAMS = 4
TILED = 0.75  # the share of the first layer that starts as a row of steps along the controls
LARGEST_STATE = 1e3
SILENT = 1e-3  # of what the fit explains on the loudest bath: less is no signal
CALM = 1.5  # times the median peak of a run's readings


class Runs(NamedTuple):
    """Actions and the objectives (P, -Σ) measured with them. A missing reading is NaN."""

    actions: Actions
    objectives: Float[Array, "steps runs 2"]


@dataclasses.dataclass(frozen=True)
class Filter:
    network: FilterMaps
    baths: int
    params: Any
    spread: Float[Array, "2"]  # the unit of each objective that it predicts
    audible: Float[Array, " baths"]  # 0 for a bath on which no heat was found to flow, else 1

    def __call__(self, x: Array, bath: Array) -> affine.StepMap:
        maps: Any = self.network.apply(self.params, encode(Actions(x, bath), self.baths))
        if self.baths == 1:
            return maps
        moves = jnp.arange(maps.shape[-2]) < self.network.size
        return maps * jnp.where(moves, 1, self.audible[bath][..., None])[..., None]

    def step(self, state: Array, actions: Actions) -> tuple[Array, Array]:
        """Return the next state, and the objectives that it predicts."""
        state, outputs = _advance(state, self(*actions))
        return state, outputs * self.spread

    def predict(self, actions: Actions) -> Float[Array, "steps runs 2"]:
        start = jnp.zeros((actions.bath.shape[1], self.network.size))
        return jax.lax.scan(self.step, start, actions)[1]


pytrees.register(Filter, static=("network", "baths"))


class Fit(NamedTuple):
    filter: Filter
    moments: optax.OptState
    typical_error: Array  # in spreads: the loss is quadratic below it, and linear above

    @property
    def tolerance(self) -> Array:
        """The error, in spreads, that is no surprise: a little, and well above any noise."""
        return 0.02 + 5 * self.typical_error


def _advance(state: Array, step_map: affine.StepMap) -> tuple[Array, Array]:
    state, outputs = affine.apply(step_map, state)
    return state.clip(-LARGEST_STATE, LARGEST_STATE), outputs


def unfitted(key: Array, space: ActionSpace, settings: FilterSettings) -> Fit:
    network = FilterMaps(settings.size, settings.width)
    params = drawn(key, spreads(network, encode(neutral(space, 1), space.baths)))
    params["params"]["Dense_0"] = _tiled(params["params"]["Dense_0"], space.controls)
    moments = descent.trainable(params, settings.optimizer).moments
    model = Filter(network, space.baths, params, jnp.ones(2), jnp.ones(space.baths))
    return Fit(model, moments, jnp.float32(0.1))


def _tiled(layer: dict[str, Array], controls: int) -> dict[str, Array]:
    """Spread units evenly over each control's range. Random ones would miss a narrow resonance."""
    kernel, bias = layer["kernel"], layer["bias"]
    each = int(TILED * len(bias)) // controls
    slopes = np.repeat(np.eye(len(kernel), controls), each, axis=1) * each / 2 / 3**0.5
    offsets = np.tile(np.linspace(-1, 1, each), controls) * each / 2
    tiles = slice(each * controls)
    return {"kernel": kernel.at[:, tiles].set(slopes), "bias": bias.at[tiles].set(offsets)}


def streams(window: int) -> int:
    return max(SAMPLES // window, FEWEST_STREAMS)


def settled(steps: int) -> int:
    """Return the step from which a run no longer shows how it started."""
    return steps // 8


def spread(objectives: Float[Array, "steps runs 2"]) -> Float[Array, "2"]:
    """Return the usual size of each objective. Runs that ran away must not set it."""
    sizes = jnp.abs(objectives[settled(len(objectives)) :])
    usual = 2 * jnp.nanmedian(sizes.mean(0, where=jnp.isfinite(sizes)), axis=0)
    return jnp.where(usual > 1e-30, usual, 1.0)


def checked(model: Filter, unseen: Runs) -> tuple[Filter, Array]:
    """Return the median over runs of the mean absolute error, in spreads, and a mended filter.

    Where silence predicts a bath's readings as well as the fit does, the filter falls silent.
    Otherwise a tiny error, times a state pumped without contact, is heat from nowhere.
    """
    late = slice(settled(len(unseen.objectives)), None)
    model = dataclasses.replace(model, audible=jnp.ones(model.baths))
    measured = unseen.objectives[late] / model.spread
    error = jnp.abs(model.predict(unseen.actions)[late] / model.spread - measured).mean(-1)
    gain = jnp.nan_to_num(jnp.abs(measured).mean(-1) - error).clip(-1, 1)
    on_bath = unseen.actions.bath[late] == jnp.arange(model.baths)[:, None, None]
    gains = jnp.where(on_bath, gain, 0).sum((1, 2))
    model = dataclasses.replace(model, audible=(gains >= SILENT * gains.max()).astype(float))
    return model, jnp.nanmedian(jnp.nanmean(error, axis=0))


def calm(runs: Runs, count: int) -> Actions:
    """Return the actions of `count` runs, leaving out any that pumped the machine far."""
    peaks = jnp.abs(runs.objectives / spread(runs.objectives))
    peaks = peaks.max((0, 2), where=~jnp.isnan(peaks), initial=0)
    kept = peaks <= CALM * jnp.median(peaks)
    order = jnp.argsort(~kept, stable=True)[jnp.arange(count) % kept.sum().clip(1)]
    return pytrees.pick(runs.actions, (slice(None), order))


def improve(
    key: Array,
    fit: Fit,
    tape: Runs,
    odds: Array,
    span: tuple[Array, Array],
    rate_at: Callable[[Array], Array],
    how: FilterSettings,
) -> Fit:
    """Take the steps in `span`, a window of readings each, on runs drawn from the tape with `odds`.

    The state starts at 0, and carries over from window to window.
    """
    steps, (first, end) = len(tape.objectives), span
    windows, side_by_side = steps // how.window, streams(how.window)

    def loss(params: Any, state: Array, window: Runs, typical: Array) -> tuple[Array, tuple]:
        model = dataclasses.replace(fit.filter, params=params)
        state, predicted = jax.lax.scan(_advance, state, model(*window.actions))
        measured = window.objectives / model.spread
        usable = jnp.abs(measured) < 100  # false for a missing reading, too
        error = jnp.where(usable, predicted - jnp.where(usable, measured, 0), 0)
        return jnp.sqrt(error**2 + typical**2).mean(), (state, jnp.abs(error).mean())

    def fit_window(carry: tuple[Fit, Array], inputs: tuple) -> tuple[tuple[Fit, Array], None]:
        (model, moments, typical), state = carry
        window, count = inputs
        rate = rate_at(count)
        grads, (state, error) = jax.grad(loss, has_aux=True)(model.params, state, window, typical)
        grads = jax.tree.map(jnp.nan_to_num, grads)
        grads = optax.clip_by_global_norm(1.0).update(grads, optax.EmptyState())[0]
        before = descent.Trainable(model.params, moments)
        params, moments = descent.descend(before, grads, how.optimizer, rate, count)
        params = jax.tree.map(lambda p: p * (1 - rate * how.weight_decay), params)
        typical = (typical * jnp.where(error > typical, 1.02, 0.98)).clip(1e-5)
        return (Fit(dataclasses.replace(model, params=params), moments, typical), state), None

    def fit_runs(i: Array, fit: Fit) -> Fit:
        chosen = random.choice(random.fold_in(key, i), len(odds), (side_by_side,), p=odds)
        runs = pytrees.pick(tape, (slice(None), chosen))
        start = jnp.zeros((side_by_side, fit.filter.network.size))
        inputs = pytrees.split_axis(runs, windows), first + i * windows + jnp.arange(windows)
        return jax.lax.scan(fit_window, (fit, start), inputs)[0][0]

    return jax.lax.fori_loop(0, (end - first) // windows, fit_runs, fit)


def balance(model: Filter, actions: Actions) -> tuple[Array, Array, Array]:
    """Return the centre and matrix that standardise the state, and the memory time in steps.

    The matrix keeps the directions that both vary and matter to later objectives, and shrinks
    the rest, which the fit left undetermined.
    """
    size, (steps, runs) = model.network.size, actions.bath.shape
    maps = model(*actions)
    states = jax.lax.scan(lambda z, m: (_advance(z, m)[0], z), jnp.zeros((runs, size)), maps)[1]
    states = states[settled(steps) :].reshape(-1, size)

    def earlier(sums: tuple[Array, Array], step_map: Array) -> tuple[tuple, tuple]:
        """Add up how a change of state shows in later outputs, and the same times the delay."""
        moves, shows = step_map[:, :size, :size], step_map[:, size:, :size]
        effect, delayed = sums
        sums = shows.mT @ shows + moves.mT @ effect @ moves, moves.mT @ (effect + delayed) @ moves
        sums = jax.tree.map(lambda s: s.clip(-1e9, 1e9), sums)
        return sums, jax.tree.map(lambda s: s.mean(0), sums)

    zero = jnp.zeros((runs, size, size))
    effect, delayed = (
        s.mean(0) for s in jax.lax.scan(earlier, (zero, zero), maps, reverse=True)[1]
    )
    covariance = jnp.atleast_2d(jnp.cov(states.T))
    strength, directions = eigh(effect)
    root = directions * jnp.sqrt(strength.clip(0))
    variance, axes = eigh(root.T @ covariance @ root)
    matrix = root @ axes / jnp.sqrt(variance.clip(0) + 3e-3 * variance.max() + 1e-12)
    # The squared effect decays twice as fast as the effect.
    memory_time = 1 + 2 * (delayed * covariance).sum() / ((effect * covariance).sum() + 1e-12)
    return states.mean(0), matrix, memory_time
