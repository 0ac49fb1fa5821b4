"""CMA-ES over periodic controls, on our own batched machines.

It takes the weights in turn, from the highest, for ever. At each it searches coarsely from a random
start, over a few knots or strokes, and then polishes every step of the best cycle so far.
Every cycle that it measures competes at all the weights.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import cma
import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.contenders import Attempts, true_returns
from qtmjax.machines.base import Machine
from qtmjax.machines.black_box import BlackBox
from qtmjax.machines.noisy import Noisy
from qtmjax.problem import natural_units, prices, scales_of
from qtmjax.steps.actions import Actions, Candidate
from qtmjax.support import compiling, defaults, pytrees

LONGEST = defaults.LONGEST_PERIOD
RUN = 4 * LONGEST  # half of ours
SETTLED = 0.02  # the change between a run's last two periods; one that is being pumped cheats
GENERATIONS = 100  # of one search


def _measured(box: BlackBox, cycles: Candidate) -> jax.Array:
    copies = jnp.arange(len(cycles.period))

    def step(states: jax.Array, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        now = Actions(*pytrees.pick(cycles[:2], (copies, time % cycles.period)))
        return box.step(states, now, jnp.zeros((len(copies), box.draws)))

    start = jnp.tile(box.initial_state(), (len(copies), 1))
    readings = jax.lax.scan(step, start, jnp.arange(RUN))[1]
    periods_ago = (jnp.arange(RUN)[::-1, None] // cycles.period)[..., None]
    last, before = (jnp.where(periods_ago == n, readings, 0).sum(0) for n in (0, 1))
    settled = (jnp.abs(last - before) <= SETTLED * jnp.abs(last)).all(-1, keepdims=True)
    return jnp.where(settled, last / cycles.period[:, None], jnp.nan)


def _joined(knots: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Join evenly spaced knots by straight lines."""
    count = knots.shape[1]
    place = phase[..., None] * count
    left, right = (np.take_along_axis(knots, (place.astype(int) + i) % count, 1) for i in (0, 1))
    return left + place % 1 * (right - left)


def _held(strokes: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Hold each stroke for a share of the period, which its first gene sets."""
    ends = np.exp(strokes[..., 0].clip(-9, 9)).cumsum(1)
    stroke = (phase[..., None] % 1 * ends[:, None, -1:] > ends[:, None]).sum(-1, keepdims=True)
    return np.take_along_axis(strokes[..., 1:], stroke, 1)


def _coarse(genes: np.ndarray, machine: Machine, pieces: int, held: bool) -> Candidate:
    """The first gene sets the period. Each piece has the controls, and a score for each bath."""
    period = np.round(LONGEST / 4 * np.exp(genes[:, 0])).clip(2, LONGEST).astype(np.int32)
    values = genes[:, 1:].reshape(len(genes), pieces, -1)
    steps = (_held if held else _joined)(values, (np.arange(LONGEST) + 0.5) / period[:, None])
    x, scores = np.split(steps, [machine.controls], -1)
    bath = scores.argmax(-1) if machine.switchable else np.zeros(x.shape[:2])
    return Candidate(x.clip(-1, 1).astype(np.float32), bath.astype(np.int32), period)


def _fine(genes: np.ndarray, start: Candidate) -> Candidate:
    cycles = pytrees.stack([start] * len(genes))
    cycles.x[:, : start.period] = genes.reshape(len(genes), start.period, -1).clip(-1, 1)
    return cycles


def attempts(
    machine: Machine, weights: Sequence[float], seed: int, pieces: int, held: bool, population: int
) -> Attempts:
    rng, measure = np.random.default_rng(seed), compiling.jit(_measured, "cpu")
    box = pytrees.with_floats(BlackBox.of(Noisy(machine).in_own_units()), np.float32)
    mixes = prices(np.array(weights)) * natural_units(machine) / scales_of(machine)
    genes = 1 + pieces * (held + machine.controls + machine.contacts * machine.switchable)
    coarse = functools.partial(_coarse, machine=machine, pieces=pieces, held=held)
    best = coarse(np.zeros((len(weights), genes)))
    record, generations = np.full(len(weights), -np.inf), itertools.count(1)

    def search(weight: int, start: np.ndarray, spread: float, decode: Callable) -> Iterator[int]:
        options = {"popsize": population, "seed": rng.integers(1, 2**31), "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(start, spread, options | {"CMA_active": False})
        for _ in range(GENERATIONS):
            asked = strategy.ask()
            cycles = decode(np.array(asked))
            returns = np.nan_to_num(mixes @ np.asarray(measure(box, cycles)).T, nan=-1e9)
            strategy.tell(asked, (-returns[weight]).tolist())
            better = returns.max(1) > record
            record[better] = returns.max(1)[better]
            for kept, new in zip(best, cycles, strict=True):
                kept[better] = new[returns.argmax(1)[better]]
            yield next(generations) * population * RUN

    def searches() -> Iterator[int]:
        for weight in itertools.cycle(np.argsort(weights)[::-1]):
            yield from search(weight, rng.normal(0, 0.3, genes), 0.5, coarse)
            start = jax.tree.map(np.array, pytrees.pick(best, weight))
            if start.period > 1:
                fine = functools.partial(_fine, start=start)
                yield from search(weight, start.x[: start.period].ravel(), 0.1, fine)

    for steps in itertools.islice(searches(), 9, None, 10):
        yield steps, functools.partial(true_returns, machine, best, weights)
