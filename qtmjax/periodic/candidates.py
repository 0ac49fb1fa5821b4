"""Cycles of any period in arrays of one size, and random changes to them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, Int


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


def two_strokes(key: Array, longest: int, controls: int, baths: int) -> Candidate:
    """Return a random square wave, on the first bath and then on the second."""
    keys = random.split(key, 3)
    period = jnp.round(2 * (longest / 2) ** jnp.sqrt(random.uniform(keys[0]))).astype(int)
    switch = jnp.round(period * random.uniform(keys[1], minval=0.3, maxval=0.7))
    stroke = (jnp.arange(longest) >= switch).astype(int)
    levels = random.uniform(keys[2], (2, controls), minval=-1.2, maxval=1.2).clip(-1, 1)
    return Candidate(levels[stroke], stroke % baths, period)


def mutated(key: Array, parent: Candidate, baths: int) -> Candidate:
    """Return the cycle after a few random edits, with its controls shaken."""
    keys = random.split(key, 3)
    child = jax.lax.scan(
        lambda child, key: (_edited(key, child, baths), None), parent, random.split(keys[0], 3)
    )[0]
    shake = random.choice(keys[1], jnp.array([0.0, 0.0, 0.05, 0.25]))
    return child._replace(x=(child.x + shake * random.normal(keys[2], child.x.shape)).clip(-1, 1))


def _edited(key: Array, cycle: Candidate, baths: int) -> Candidate:
    """Repeat or drop a few steps, stretch the cycle, overwrite a step, or change nothing."""
    keys = random.split(key, 7)
    x, bath, period = cycle
    step = jnp.arange(len(bath))
    odds = jnp.array([0.17, 0.17, 0.04, 0.2 * (baths > 1), 0.07, 0.35])
    repeat, drop, stretch, new_bath, new_control, _ = (
        random.choice(keys[0], 6, p=odds) == jnp.r_[:6]
    )

    # Edits matter most beside a switch of bath or a jump of the control.
    before = (step - 1) % period
    jump = (bath != bath[before]) + jnp.abs(x - x[before]).max(-1) + 0.05
    where = random.categorical(keys[1], jnp.where(step < period, jnp.log(jump), -jnp.inf))
    where = (where - random.bernoulli(keys[2])) % period
    x = jnp.where(
        (new_control & (step == where))[:, None], random.uniform(keys[3], x.shape) * 2 - 1, x
    )
    bath = jnp.where(new_bath & (step == where), random.randint(keys[4], (), 0, baths), bath)

    count = random.choice(keys[5], jnp.array([1, 1, 1, 1, 2, 3, 4, 6]))
    stretched = jnp.round(period * jnp.exp(0.3 * random.normal(keys[6]))).astype(int)
    wanted = jnp.where(stretch, stretched, period + count * repeat - count * drop)
    new_period = wanted.clip(1, len(step))
    # Restarting the cycle at the edit turns repeating and dropping into a change of length.
    source = jnp.where(stretch, step * period // new_period, step - (new_period - period))
    source = (where + jnp.where(stretch | drop, source, source.clip(0))) % period
    return Candidate(x[source], bath[source], new_period)
