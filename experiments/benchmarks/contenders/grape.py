"""GRAPE over a range of periods: L-BFGS-B on every step's control, with the model's gradient.

Each start is a square wave of a random period, with random strokes where the baths are switched.
It is followed from the highest weight to the lowest, and every optimum competes at all the weights.
The steps are our closed forms, which are far faster than a solver's, and all periods share one
compiled program.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from experiments.benchmarks.contenders import Attempts, true_returns
from qtmjax.machines.base import Machine
from qtmjax.problem import Action, prices, scales_of
from qtmjax.steps.actions import Candidate
from qtmjax.support import defaults, pytrees

SHORTEST, LONGEST = 4, defaults.LONGEST_PERIOD
OTTO = 0, 2, 1, 2  # the hot bath, none, the cold bath, none
UNSETTLED = 1e3  # the loss of a cycle that pumps its state without end


def _loss(x: jax.Array, machine: Machine, bath: jax.Array, period: int, mix: jax.Array) -> tuple:
    """Return minus the limit cycle's return, with its objectives and the map of a period."""
    size = machine.state_size

    def step_map(x: jax.Array, bath: jax.Array) -> jax.Array:
        """Act on the state, a constant 1, and the heats so far."""

        def step(state: jax.Array) -> jax.Array:
            later, heat_flux = machine.step(state, Action(machine.control(x), bath))
            return jnp.concatenate([later, jnp.ones(1), heat_flux])

        linear = jnp.column_stack([jax.jacfwd(step)(jnp.zeros(size)), step(jnp.zeros(size))])
        return jnp.hstack([linear, jnp.eye(len(linear))[:, size + 1 :]])

    maps = jax.vmap(step_map)(x, bath)
    idle = jnp.eye(maps.shape[1])
    maps = jnp.where(jnp.arange(LONGEST)[:, None, None] < period, maps, idle)
    whole = jax.lax.scan(lambda earlier, later: (later @ earlier, None), idle, maps)[0]
    moves = whole[:size, :size]
    start = jnp.linalg.solve(jnp.eye(size) - moves, whole[:size, size])
    heats = whole[size + 1 :, : size + 1] @ jnp.append(start, 1)
    objectives = machine.objectives(heats / period) / scales_of(machine)
    return -objectives @ mix, (objectives, moves)


def _square_wave(rng: np.random.Generator, machine: Machine) -> Candidate:
    period = round(SHORTEST * (LONGEST / SHORTEST) ** rng.random())
    ends = rng.dirichlet([4, 2, 4, 2]).cumsum()
    stroke = np.searchsorted(ends, (np.arange(LONGEST) + 0.5) / period % 1)
    levels = rng.uniform(0, 1, 2) * [1, -1]
    bath = np.take(OTTO, stroke) * machine.switchable
    return Candidate(levels[stroke // 2, None], bath, np.int64(period))


def attempts(machine: Machine, weights: Sequence[float], seed: int, iterations: int) -> Attempts:
    jax.config.update("jax_enable_x64", True)
    rng, mixes, steps = np.random.default_rng(seed), prices(np.array(weights)), 0
    gradient = jax.jit(jax.value_and_grad(lambda x, *rest: _loss(x, machine, *rest), has_aux=True))
    best = pytrees.stack([_square_wave(rng, machine)] * len(weights))
    record = np.full(len(weights), -np.inf)

    def loss(free: np.ndarray, cycle: Candidate, mix: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal steps
        steps, cycle.x[: cycle.period, 0] = steps + cycle.period, free
        found = gradient(cycle.x, cycle.bath, cycle.period, mix)
        (value, (objectives, moves)), slope = jax.tree.map(np.asarray, found)
        if not np.isfinite(value) or np.abs(np.linalg.eigvals(moves)).max() >= 1:
            return UNSETTLED, 0 * free
        better = mixes @ objectives > record
        record[better] = (mixes @ objectives)[better]
        for kept, new in zip(best, cycle, strict=True):
            kept[better] = new
        return value, slope[: cycle.period, 0]

    while True:
        cycle = _square_wave(rng, machine)
        free, bounds = cycle.x[: cycle.period, 0].copy(), [(-1, 1)] * cycle.period
        for mix in mixes[np.argsort(weights)[::-1]]:
            options = {"bounds": bounds, "options": {"maxiter": iterations}}
            found = minimize(loss, free, (cycle, mix), "L-BFGS-B", jac=True, **options)
            if found.fun >= 0:  # doing nothing is as good, and will be at every lower weight
                break
            free = found.x
        yield steps, functools.partial(true_returns, machine, best, weights)
