"""Cycles of any period in arrays of one size, and random changes to them."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Float, Int

EDITS = 3  # chances to change a cycle, in one mutation
SHAKES = [0.0, 0.0, 0.05, 0.25]  # of all the controls; half of the children keep their parent's
OVERSHOOT = 1.3  # of the range, before clipping: good cycles often sit at its ends
LEAST_JUMP = 0.05  # that any step counts as, so that a flat stretch is sometimes edited too


class Candidate(NamedTuple):
    """A cycle in scaled controls. Entries past `period` are padding."""

    x: Float[Array, "*batch longest controls"]
    bath: Int[Array, "*batch longest"]
    period: Int[Array, "*batch"]


def blank(shape: tuple[int, ...], longest: int, controls: int) -> Candidate:
    """Return cycles that hold the middle of the range."""
    return Candidate(
        jnp.zeros((*shape, longest, controls)),
        jnp.zeros((*shape, longest), int),
        jnp.ones(shape, int),
    )


def repeated(candidate: Candidate, steps: int) -> tuple[Array, Array]:
    """Return the controls and baths of `steps` steps of one cycle."""
    phase = jnp.arange(steps) % candidate.period
    return candidate.x[phase], candidate.bath[phase]


def bath_sequences(contacts: int) -> np.ndarray:
    """Return rows of baths for a square wave: each half of its first stroke, and its second.

    Most rows have two baths. Some have three, which an absorption machine needs to work at all.
    """
    baths, rng = range(contacts - 1), np.random.default_rng(0)  # the last contact is with none
    pairs = [(a, a, b) for a, b in itertools.combinations(baths, 2)] or [(0, 0, 0)]
    triples = [row for row in itertools.permutations(baths, 3) if row[0] == min(row)]
    some = [triples[i] for i in rng.permutation(len(triples))[: max(2, len(pairs) // 2)]]
    return np.array(pairs + some)


def square_wave(
    levels: Array, baths: Array, first: Array, period: Array, longest: int
) -> Candidate:
    """Hold the first level for `first` steps, and then the second."""
    step = jnp.arange(longest)
    part = (2 * step >= first).astype(int) + (step >= first)
    return Candidate(levels[part // 2], baths.astype(int)[part], period.astype(int))


def two_strokes(key: Array, longest: int, controls: int, contacts: int) -> Candidate:
    """Return a random square wave."""
    dice = random.uniform(key, (3 + 2 * controls,))
    period = jnp.round(2 * (longest / 2) ** jnp.sqrt(dice[0])).astype(int)
    first = jnp.round(period * (0.3 + 0.4 * dice[1]))
    levels, baths = (
        _control(dice[2:-1]).reshape(2, controls),
        any_of(bath_sequences(contacts), dice[-1]),
    )
    return square_wave(levels, baths, first, period, longest)


def mutated(key: Array, parent: Candidate, contacts: int) -> Candidate:
    """Return the cycle after a few random edits, with its controls shaken."""
    keys = random.split(key)
    dice = random.uniform(keys[0], (EDITS + 1, 6 + parent.x.shape[-1]))
    child = jax.lax.scan(
        lambda cycle, row: (_edited(row, cycle, contacts), None), parent, dice[1:]
    )[0]
    shake = any_of(SHAKES, dice[0, 0])
    return child._replace(x=(child.x + shake * random.normal(keys[1], child.x.shape)).clip(-1, 1))


def any_of(options: list[float] | np.ndarray, die: Array) -> Array:
    """Choose by a uniform number. One draw of many compiles far faster than many draws."""
    return jnp.array(options)[(die * len(options)).astype(int)]


def _by_odds(odds: Array, die: Array) -> Array:
    return (odds.cumsum() < die * odds.sum()).sum()


def _control(dice: Array) -> Array:
    """Return random controls, often at an end of the range."""
    return (2 * OVERSHOOT * dice - OVERSHOOT).clip(-1, 1)


def _edited(dice: Array, cycle: Candidate, contacts: int) -> Candidate:
    """Repeat or drop a few steps, stretch the cycle, overwrite a step, or change nothing."""
    x, bath, period = cycle
    step = jnp.arange(len(bath))
    odds = jnp.array([0.17, 0.17, 0.04, 0.12 * (contacts > 1), 0.12, 0.38])
    repeat, drop, stretch, new_bath, new_action, _ = _by_odds(odds, dice[0]) == jnp.arange(6)

    # Edits matter most near a switch of bath or a jump of the control.
    before = (step - 1) % period
    jump = (bath != bath[before]) + jnp.abs(x - x[before]).max(-1) + LEAST_JUMP
    where = _by_odds(jnp.where(step < period, jump, 0), dice[1])
    where = (where + any_of([-2, -1, -1, -1, 0, 0, 0, 1, 2], dice[2])) % period
    x = jnp.where((new_action & (step == where))[:, None], _control(dice[6:]), x)
    bath = jnp.where(
        (new_bath | new_action) & (step == where), (dice[3] * contacts).astype(int), bath
    )

    count = any_of([1, 1, 1, 1, 2, 3, 4, 6], dice[4])
    stretched = jnp.round(period * jnp.exp(dice[5] - 0.5)).astype(int)
    wanted = jnp.where(stretch, stretched, period + count * repeat - count * drop)
    new_period = wanted.clip(1, len(step))
    # Restarting the cycle at the edit turns repeating and dropping into a change of length.
    source = jnp.where(stretch, step * period // new_period, step - (new_period - period))
    source = (where + jnp.where(stretch | drop, source, source.clip(0))) % period
    return Candidate(x[source], bath[source], new_period)
