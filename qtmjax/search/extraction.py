"""From a nearly periodic rollout to true periods."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.search import evolution
from qtmjax.search.goals import UNSETTLED, favour_short
from qtmjax.steps.actions import Candidate
from qtmjax.steps.limits import NO_LIMITS, Limits
from qtmjax.steps.steps import Steps
from qtmjax.support import pytrees

STARTS_PER_PERIOD = 8  # the closest repeat of a drifting rollout is often not the best
PERIODS_AT_ONCE = 16
DOUBLINGS = 12  # of a period, by when any that an agent makes has settled


def best_periods(
    rollout: tuple[Array, Array],
    longest: int,
    count: int,
    steps: Steps | None,
    mix: Array,
    limits: Limits = NO_LIMITS,
) -> tuple[Candidate, Array, Array | None]:
    """Return `count` stretches of one rollout, of different lengths, that are worth measuring.

    For each length, take the stretches after which the rollout most nearly repeats. A table
    then ranks them by their predicted return; without one, the closest repeat ranks first.
    Also return the aperiodicity of each: the RMS change of the actions over one period. Last
    come the outputs that the table predicts.
    """
    x, bath = rollout
    periods = jnp.arange(1, longest + 1)
    span = len(bath) - longest

    def mismatch(period: Array) -> Array:
        here, later = jnp.arange(span), jnp.arange(span) + period
        distance = ((x[here] - x[later]) ** 2).sum(-1) + (bath[here] != bath[later])
        # Looking this far ahead stops a flat stretch from passing as a short cycle.
        # A convolution would need cuDNN, which no longer runs on a P100 or a V100.
        return jax.lax.reduce_window(distance, 0.0, jax.lax.add, (longest,), (1,), "VALID")

    closeness, starts = jax.lax.top_k(-jax.vmap(mismatch)(periods), STARTS_PER_PERIOD)
    times = starts[..., None] + jnp.arange(longest)
    cycles = Candidate(x[times], bath[times], jnp.broadcast_to(periods[:, None], starts.shape))
    if limits:  # the end of a stretch need not lead back to its start
        cycles = jax.lax.map(jax.vmap(limits.closed), cycles)
    merit, outputs = closeness, None
    if steps is not None:
        score = functools.partial(evolution.outputs_of, steps, doublings=DOUBLINGS)
        outputs = jax.lax.map(jax.vmap(score), cycles, batch_size=PERIODS_AT_ONCE)
        returns = (outputs[..., : len(mix)] * mix[None, None]).sum(-1)
        merit = jnp.where(outputs[..., 0] > UNSETTLED, returns, UNSETTLED)
    order = jax.lax.top_k(favour_short(merit.max(1), periods), count)[1]
    found = cycles, jnp.sqrt(-closeness / longest), outputs
    return pytrees.pick(found, (order, merit.argmax(1)[order]))
