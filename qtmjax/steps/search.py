"""Searching for the best cycles of an affine system at many weights at once.

Gradients improve the controls. Random edits change the period and the baths. An archive keeps
the best cycle of every period at every weight, so that unlike cycles stay alive, and every new
cycle is tried at all the weights. This is MAP-Elites (Mouret and Clune, arXiv:1504.04909), with
the period as the niche.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import random
from jaxtyping import Array, Float

from qtmjax.steps import affine, candidates, efficiency
from qtmjax.steps.candidates import Candidate
from qtmjax.steps.efficiency import Constraint
from qtmjax.steps.limits import NO_LIMITS, Limits
from qtmjax.support import pytrees

Model = Callable[[Array, Array, Array], affine.StepMap]  # of a candidate's parts, step by step
Mixes = Float[Array, "weights outputs"]  # scalarise the outputs, at each weight

UNSETTLED = -1e30  # the outputs of a cycle that has no limit cycle, or is not trusted
FLAT = 1e-8  # a slope that is round-off, where a model's outputs in one step are about 1
EQUALLY_GOOD = 1.5e-3  # the share of its return by which a cycle must beat one of half its period
ABOUT_HALF = 0.6  # a doubled period may have lost or gained a few steps since
DEMOTION = 0.05  # of the return of such a double: enough to rank it below the other good cycles
PROMISING = 0.03  # of its return, by which a model may underrate a cycle of half the period
FRESH_RATE = 0.15  # of an ascent, in scaled controls a step: an immigrant has far to go
CHILD_RATES = [0.01, 0.04, FRESH_RATE]  # a child may need only polish, or may have been shaken
STEEPEST = 3  # times the usual slope: a steeper one moves its control no faster
UNMEASURABLE = 0.05  # of a mean: a run that ends with a larger transient cannot check the cycle


class TrustRegion(NamedTuple):
    """The predictions of a fitted model that are trusted. By default, all."""

    largest: Any = jnp.inf  # the size of each output in one step
    highest: Any = jnp.inf  # the mean of each output
    patience: int = 0  # the steps within which a cycle must settle; 0 for no limit

    def outputs(self, found: affine.LimitCycle) -> affine.Outputs:
        trusted = found.settles & (found.largest <= self.largest).all()
        trusted &= (found.mean <= self.highest).all()
        if self.patience:
            trusted &= jnp.abs(found.transient).sum() <= UNMEASURABLE * jnp.abs(found.mean).sum()
        return jnp.where(trusted, found.mean, UNSETTLED)


EVERYWHERE = TrustRegion()


class Archive(NamedTuple):
    """The best cycle so far for each weight and period."""

    cycles: Candidate
    outputs: Float[Array, "weights longest outputs"]


def empty_archive(weights: int, longest: int, controls: int, outputs: int) -> Archive:
    cycles = candidates.blank((weights, longest), longest, controls)
    return Archive(cycles, jnp.full((weights, longest, outputs), UNSETTLED))


def outputs_of(model: Model, cycle: Candidate, region: TrustRegion = EVERYWHERE) -> affine.Outputs:
    maps = model(*cycle)
    return region.outputs(affine.limit_cycle(maps, cycle.period, region.patience))


def outputs_of_all(
    model: Model, cycles: Candidate, at_once: int, region: TrustRegion = EVERYWHERE
) -> affine.Outputs:
    """Score cycles of any batch shape, in equal groups of at most `at_once`."""
    shape, count = cycles.period.shape, cycles.period.size
    groups = -(-count // at_once)
    index = jnp.arange(-(-count // groups) * groups).clip(max=count - 1).reshape(groups, -1)
    grouped = pytrees.pick(cycles, jnp.unravel_index(index, shape))
    outputs = jax.lax.map(jax.vmap(lambda cycle: outputs_of(model, cycle, region)), grouped)
    return pytrees.merge_axes(outputs)[:count].reshape(*shape, -1)


def _merit(outputs: Array, mix: Array, constraint: Constraint | None) -> Array:
    """A mix of heat fluxes has either sign, so it must not decide the rank of what is unsettled."""
    returns = (outputs * mix).sum(-1)
    ranked = returns if constraint is None else constraint.ranking(returns, outputs)
    return jnp.where(outputs[..., 0] > UNSETTLED, ranked, UNSETTLED)


def ascended(
    model: Model,
    cycle: Candidate,
    mix: Array,
    rate: Array,
    steps: int,
    region: TrustRegion = EVERYWHERE,
    passes: affine.Passes = affine.in_turn,
    limits: Limits = NO_LIMITS,
    constraint: Constraint | None = None,
) -> tuple[Candidate, affine.Outputs]:
    """Improve the controls by projected Adam. Return the best trusted cycle on the way."""
    adam = optax.scale_by_adam(b1=0.8, b2=0.95, eps=FLAT)
    mix = mix / jnp.abs(mix).sum()

    def means(x: Array) -> tuple[Array, affine.Outputs]:
        maps = model(*cycle._replace(x=x))
        found = affine.limit_cycle(maps, cycle.period, region.patience, passes)
        return found.mean, region.outputs(found)

    def ascend(carry: tuple, size: Array) -> tuple[tuple, None]:
        x, moments, best = carry
        mean, slope_of, outputs = jax.vjp(means, x, has_aux=True)
        better = _merit(outputs, mix, constraint) >= _merit(best[1], mix, constraint)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), (x, outputs), best)
        slope = jnp.nan_to_num(slope_of(mix)[0])
        if constraint is not None:
            excess, by_output = jax.value_and_grad(constraint.excess)(mean)
            normal = jnp.nan_to_num(slope_of(by_output)[0])
            weight = efficiency.multiplier(slope, normal, x)
            slope += weight * normal
        direction, moments = adam.update(slope, moments)
        if limits.slew is not None:
            direction = _in_proportion(direction, moments.nu, x, cycle.period)
        wish = x + size * jnp.nan_to_num(direction)
        if constraint is not None:
            wish = efficiency.restored(wish, x, excess, normal, size, weight > 0)
        return (limits.nearest(wish, cycle.period), moments, best), None

    sizes = rate * jnp.cos(jnp.linspace(0, 1.4, steps + 1)) ** 2
    start = cycle.x, adam.init(cycle.x), (cycle.x, jnp.full(len(mix), UNSETTLED, cycle.x.dtype))
    x, outputs = jax.lax.scan(ascend, start, sizes)[0][2]
    return cycle._replace(x=x), outputs


def _in_proportion(direction: Array, squares: Array, x: Array, period: Array) -> Array:
    """Undo Adam's scaling step by step: those of a ramp move together, as their slopes add up."""
    free = (jnp.arange(len(x)) < period)[:, None] & (jnp.abs(x) < 1)
    usual = (squares * free).sum(0) / free.sum(0).clip(1)
    return direction * jnp.sqrt(squares / (usual + FLAT**2)).clip(max=STEEPEST)


def merits(outputs: Array, mixes: Mixes, constraint: Constraint | None = None) -> Array:
    """Rank cycles at each weight. They have one axis, or a row for each weight."""
    return _merit(outputs, mixes[:, None], constraint and constraint.at(np.s_[:, None]))


def with_cycles(
    archive: Archive,
    cycles: Candidate,
    outputs: Array,
    mixes: Mixes,
    constraint: Constraint | None = None,
) -> Archive:
    """Admit each cycle wherever it beats the incumbent of its period."""
    periods = 1 + jnp.arange(archive.outputs.shape[1])
    found = merits(outputs, mixes, constraint)
    by_period = jnp.where(cycles.period == periods[:, None], found[:, None], -jnp.inf)
    better = by_period.max(-1) > merits(archive.outputs, mixes, constraint)

    def replace(new: Array, old: Array) -> Array:
        return jnp.where(better.reshape(better.shape + (1,) * (old.ndim - 2)), new, old)

    entrants = pytrees.pick(Archive(cycles, outputs), by_period.argmax(-1))
    return jax.tree.map(replace, entrants, archive)


def rescored(archive: Archive, model: Model, region: TrustRegion, at_once: int) -> Archive:
    """Return the archive as a changed model sees it."""
    outputs = outputs_of_all(model, archive.cycles, at_once, region)
    return archive._replace(outputs=jnp.where(archive.outputs > UNSETTLED, outputs, UNSETTLED))


def reassigned(archive: Archive, mixes: Mixes, constraint: Constraint | None = None) -> Archive:
    """Give each weight the best cycle of each period, from whichever weight holds it."""
    found = jax.vmap(lambda held: merits(held, mixes, constraint))(archive.outputs)
    return pytrees.pick(archive, (found.argmax(0), jnp.arange(found.shape[-1])))


def favour_short(returns: Float[Array, "*batch cycles"], period: Array) -> Array:
    """Rank a cycle well down if one of about half its period, or less, is equally good."""
    shorter = period[..., None, :] <= ABOUT_HALF * period[..., None]
    as_good = returns[..., None, :] >= (returns - EQUALLY_GOOD * jnp.abs(returns))[..., None]
    return returns - DEMOTION * jnp.abs(returns) * (shorter & as_good).any(-1)


def leaders(
    archive: Archive, mixes: Mixes, count: int, constraint: Constraint | None = None
) -> Candidate:
    """Return the best `count` cycles at each weight, all of different periods.

    The shortest that has about half the period of the first, and is nearly as good, comes second.
    """
    period = archive.cycles.period
    found = favour_short(merits(archive.outputs, mixes, constraint), period)
    best, first = found.max(1, keepdims=True), found.argmax(1, keepdims=True)
    simpler = period <= ABOUT_HALF * (first + 1)
    simpler &= found >= best - PROMISING * jnp.abs(best)
    found = jnp.where(simpler & (simpler.cumsum(1) == 1), jnp.nextafter(best, -jnp.inf), found)
    order = jax.lax.top_k(found, count)[1]
    return pytrees.pick(archive.cycles, (jnp.arange(len(mixes))[:, None], order))


def generation(
    key: Array,
    archive: Archive,
    model: Model,
    mixes: Mixes,
    *,
    contacts: int,
    population: int,
    ascent_steps: int,
    immigrants: Array | float,
    region: TrustRegion = EVERYWHERE,
    passes: affine.Passes = affine.in_turn,
    limits: Limits = NO_LIMITS,
    constraint: Constraint | None = None,
) -> Archive:
    """Breed, ascend and archive a population, of which a share are random `immigrants`."""
    weights, longest, _, controls = archive.cycles.x.shape
    chex.assert_shape(mixes, (weights, archive.outputs.shape[-1]))
    ranked = leaders(archive, mixes, longest, constraint)

    def offspring(key: Array) -> tuple[Candidate, Array]:
        keys = random.split(key, 3)
        dice = random.uniform(keys[0], (5,))
        weight = (dice[0] * weights).astype(int)
        neighbour = (weight + candidates.any_of([-1, 0, 1], dice[1])).clip(0, weights - 1)
        rank = (longest ** dice[2] ** 1.5).astype(int) - 1
        child = candidates.mutated(keys[1], pytrees.pick(ranked, (neighbour, rank)), contacts)
        fresh = candidates.two_strokes(keys[2], longest, controls, contacts)
        afresh = dice[3] < immigrants
        child = limits.closed(jax.tree.map(lambda a, b: jnp.where(afresh, a, b), fresh, child))
        rate = jnp.where(afresh, FRESH_RATE, candidates.any_of(CHILD_RATES, dice[4]))
        own = constraint and constraint.at(weight)
        return ascended(
            model, child, mixes[weight], rate, ascent_steps, region, passes, limits, own
        )

    cycles, outputs = jax.vmap(offspring)(random.split(key, population))
    return with_cycles(archive, cycles, outputs, mixes, constraint)
