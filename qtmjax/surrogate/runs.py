"""Runs of actions with what was read during them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qtmjax.support import pytrees
from qtmjax.support.precision import TINY
from qtmjax.surrogate.actions import Actions

CALM = 1.5  # times the median peak of a run's readings; a higher one was pumped


class Runs(NamedTuple):
    """Actions and the objectives measured with them. A missing reading is NaN."""

    actions: Actions
    objectives: Float[Array, "steps runs objectives"]


def settled(steps: int) -> int:
    """Return the step from which a run no longer shows how it started."""
    return steps // 8


def spread(objectives: Float[Array, "steps runs objectives"]) -> Float[Array, " objectives"]:
    """Return the usual size of each objective. Runs that ran away must not set it."""
    sizes = jnp.abs(objectives[settled(len(objectives)) :])
    usual = 2 * jnp.nanmedian(sizes.mean(0, where=jnp.isfinite(sizes)), axis=0)
    return jnp.where(usual > TINY, usual, 1.0)


def calm(runs: Runs, count: int) -> Actions:
    """Return the actions of `count` runs, leaving out any that pumped the machine far."""
    peaks = jnp.abs(runs.objectives / spread(runs.objectives))
    peaks = peaks.max((0, 2), where=~jnp.isnan(peaks), initial=0)
    kept = peaks <= CALM * jnp.median(peaks)
    order = jnp.argsort(~kept, stable=True)[jnp.arange(count) % kept.sum().clip(1)]
    return pytrees.pick(runs.actions, (slice(None), order))
