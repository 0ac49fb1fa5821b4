"""A recurrent filter of the actions, affine in its own state, fitted to predict the objectives.

It finds the machine's hidden coordinates by itself, from actions and heat fluxes alone. It serves
as the agent's memory, and as a differentiable stand-in for the machine.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import random
from jaxtyping import Array, Float

from qtmjax import pytrees
from qtmjax.agent import descent
from qtmjax.agent.layers import drawn, spreads
from qtmjax.agent.linalg import eigh
from qtmjax.agent.networks import FilterMaps
from qtmjax.agent.settings import FIT_WINDOW, FilterSettings
from qtmjax.agent.space import Actions, ActionSpace, encode, neutral
from qtmjax.periodic import affine

STREAMS = 16  # runs fitted side by side
LARGEST_STATE = 1e3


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

    def __call__(self, x: Array, bath: Array) -> affine.StepMap:
        return self.network.apply(self.params, encode(Actions(x, bath), self.baths))  # type: ignore[return-value]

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


def _advance(state: Array, step_map: affine.StepMap) -> tuple[Array, Array]:
    state, outputs = affine.apply(step_map, state)
    return state.clip(-LARGEST_STATE, LARGEST_STATE), outputs


def unfitted(key: Array, space: ActionSpace, settings: FilterSettings) -> Fit:
    network = FilterMaps(settings.size, settings.width)
    params = drawn(key, spreads(network, encode(neutral(space, 1), space.baths)))
    moments = descent.trainable(params, settings.optimizer).moments
    return Fit(Filter(network, space.baths, params, jnp.ones(2)), moments, jnp.float32(0.1))


def settled(steps: int) -> int:
    """Return the step from which a run is used. Before it, the unknown start still shows."""
    return steps // 8


def spread(objectives: Float[Array, "steps runs 2"]) -> Float[Array, "2"]:
    """Return the usual size of each objective. Runs that ran away must not set it."""
    sizes = jnp.abs(objectives[settled(len(objectives)) :])
    usual = 2 * jnp.nanmedian(sizes.mean(0, where=jnp.isfinite(sizes)), axis=0)
    return jnp.where(usual > 1e-30, usual, 1.0)


def held_out_error(model: Filter, runs: Runs) -> Array:
    """Return the median over runs of the mean absolute error, in spreads."""
    error = jnp.abs(model.predict(runs.actions) - runs.objectives) / model.spread
    return jnp.nanmedian(jnp.nanmean(error[settled(len(error)) :], axis=(0, 2)))


def improve(
    key: Array, fit: Fit, tape: Runs, odds: Array, rates: Array, first: Array, how: FilterSettings
) -> Fit:
    """Take one step for each of `rates`, on runs drawn from the tape with `odds`.

    The state carries over from window to window, so no step is spent on warming up.
    """
    steps = len(tape.objectives)
    windows = steps // FIT_WINDOW
    counts = first + jnp.arange(len(rates))

    def loss(params: Any, state: Array, window: Runs, typical: Array) -> tuple[Array, tuple]:
        model = dataclasses.replace(fit.filter, params=params)
        state, predicted = jax.lax.scan(_advance, state, model(*window.actions))
        measured = window.objectives / model.spread
        usable = jnp.abs(measured) < 100  # false for a missing reading, too
        error = jnp.where(usable, predicted - jnp.where(usable, measured, 0), 0)
        return jnp.sqrt(error**2 + typical**2).mean(), (state, jnp.abs(error).mean())

    def fit_window(carry: tuple[Fit, Array], inputs: tuple) -> tuple[tuple[Fit, Array], None]:
        (model, moments, typical), state = carry
        window, rate, count = inputs
        grads, (state, error) = jax.grad(loss, has_aux=True)(model.params, state, window, typical)
        grads = jax.tree.map(jnp.nan_to_num, grads)
        grads = optax.clip_by_global_norm(1.0).update(grads, optax.EmptyState())[0]
        before = descent.Trainable(model.params, moments)
        params, moments = descent.descend(before, grads, how.optimizer, rate, count)
        params = jax.tree.map(lambda p: p * (1 - rate * how.weight_decay), params)
        typical = (typical * jnp.where(error > typical, 1.02, 0.98)).clip(1e-5)
        return (Fit(dataclasses.replace(model, params=params), moments, typical), state), None

    def fit_runs(fit: Fit, inputs: tuple) -> tuple[Fit, None]:
        key, *schedule = inputs
        actions, objectives = pytrees.pick(
            tape, (slice(None), random.choice(key, len(odds), (STREAMS,), p=odds))
        )
        runs = Runs(actions, objectives.at[: settled(steps)].set(jnp.nan))
        runs = pytrees.split_axis(runs, windows)
        start = jnp.zeros((STREAMS, fit.filter.network.size))
        return jax.lax.scan(fit_window, (fit, start), (runs, *schedule))[0][0], None

    schedule = rates.reshape(-1, windows), counts.reshape(-1, windows)
    return jax.lax.scan(fit_runs, fit, (random.split(key, len(schedule[0])), *schedule))[0]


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
