"""Searching for the best cycles of an affine system at many weights at once.

Gradients improve the controls. Random edits change the period and the baths. An archive keeps
the best cycle of every period at every weight, so that unlike cycles stay alive, and every new
cycle is tried at all the weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import random
from jaxtyping import Array, Float

from qtmjax import pytrees
from qtmjax.periodic import affine, candidates
from qtmjax.periodic.candidates import Candidate

Model = Callable[[Array, Array], affine.StepMap]  # of scaled controls and baths, step by step
Mixes = Float[Array, "weights 2"]  # the worth of each output, at each weight

UNSETTLED = -1e30  # the outputs of a cycle that has no limit cycle


class Archive(NamedTuple):
    """The best cycle so far for each weight and period."""

    cycles: Candidate
    outputs: Float[Array, "weights longest 2"]


def empty_archive(weights: int, longest: int, controls: int) -> Archive:
    cycles = candidates.blank((weights, longest), longest, controls)
    return Archive(cycles, jnp.full((weights, longest, 2), UNSETTLED))


def outputs_of(model: Model, cycle: Candidate) -> affine.Outputs:
    mean, settles = affine.limit_cycle_mean(model(cycle.x, cycle.bath), cycle.period)
    return jnp.where(settles, mean, UNSETTLED)


def climbed(model: Model, cycle: Candidate, mix: Array, rate: Array, steps: int) -> Candidate:
    """Improve the controls of one cycle by projected Adam."""
    adam = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-6)
    mix = mix / jnp.abs(mix).sum()

    def worth(x: Array) -> Array:
        return (affine.limit_cycle_mean(model(x, cycle.bath), cycle.period)[0] * mix).sum()

    def ascend(carry: tuple[Array, optax.OptState], size: Array) -> tuple[tuple, None]:
        x, moments = carry
        direction, moments = adam.update(jnp.nan_to_num(jax.grad(worth)(x)), moments)
        return ((x + size * jnp.nan_to_num(direction)).clip(-1, 1), moments), None

    sizes = rate * jnp.cos(jnp.linspace(0, 1.4, steps)) ** 2
    return cycle._replace(x=jax.lax.scan(ascend, (cycle.x, adam.init(cycle.x)), sizes)[0][0])


def with_cycles(archive: Archive, cycles: Candidate, outputs: Array, mixes: Mixes) -> Archive:
    """Admit each cycle wherever it beats the holder of its period."""
    periods = 1 + jnp.arange(archive.outputs.shape[1])
    worth = (mixes[:, None] * outputs).sum(-1)
    by_period = jnp.where(cycles.period == periods[:, None], worth[:, None], -jnp.inf)
    better = by_period.max(-1) > _worth(archive, mixes)

    def replace(new: Array, old: Array) -> Array:
        return jnp.where(better.reshape(better.shape + (1,) * (old.ndim - 2)), new, old)

    challengers = pytrees.pick(Archive(cycles, outputs), by_period.argmax(-1))
    return jax.tree.map(replace, challengers, archive)


def rescored(archive: Archive, model: Model) -> Archive:
    """Return the archive as a changed model sees it."""
    outputs = jax.lax.map(jax.vmap(lambda cycle: outputs_of(model, cycle)), archive.cycles)
    return archive._replace(outputs=jnp.where(archive.outputs > UNSETTLED, outputs, UNSETTLED))


def favour_short(worth: Array, period: Array) -> Array:
    """Let the shorter of two nearly equal cycles win, such as a cycle and its double."""
    return worth - (1e-5 * jnp.abs(worth) + 1e-9) * period


def leaders(archive: Archive, mixes: Mixes, count: int) -> Candidate:
    """Return the best `count` cycles at each weight, all of different periods."""
    order = jax.lax.top_k(favour_short(_worth(archive, mixes), archive.cycles.period), count)[1]
    return pytrees.pick(archive.cycles, (jnp.arange(len(mixes))[:, None], order))


def generation(
    key: Array,
    archive: Archive,
    model: Model,
    mixes: Mixes,
    *,
    baths: int,
    population: int,
    climb_steps: int,
    newcomers: Array | float,
) -> Archive:
    """Breed, climb and archive a population, of which a share `newcomers` starts afresh."""
    weights, longest, _, controls = archive.cycles.x.shape
    ranked = leaders(archive, mixes, longest)

    def offspring(key: Array) -> tuple[Candidate, Array]:
        keys = random.split(key, 3)
        dice = random.uniform(keys[0], (5,))
        weight = (dice[0] * weights).astype(int)
        neighbour = (weight + candidates.any_of([-1, 0, 1], dice[1])).clip(0, weights - 1)
        rank = (longest ** dice[2] ** 1.5).astype(int) - 1
        child = candidates.mutated(keys[1], pytrees.pick(ranked, (neighbour, rank)), baths)
        fresh = candidates.two_strokes(keys[2], longest, controls, baths)
        afresh = dice[3] < newcomers
        child = jax.tree.map(lambda a, b: jnp.where(afresh, a, b), fresh, child)
        rate = jnp.where(afresh, 0.15, candidates.any_of([0.01, 0.04, 0.15], dice[4]))
        child = climbed(model, child, mixes[weight], rate, climb_steps)
        return child, outputs_of(model, child)

    return with_cycles(archive, *jax.vmap(offspring)(random.split(key, population)), mixes)


def _worth(archive: Archive, mixes: Mixes) -> Float[Array, "weights longest"]:
    return (archive.outputs * mixes[:, None]).sum(-1)
