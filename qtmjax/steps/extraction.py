"""From a nearly periodic rollout to true periods."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.steps import search
from qtmjax.steps.candidates import Candidate
from qtmjax.steps.limits import NO_LIMITS, Limits
from qtmjax.support import pytrees

STARTS_PER_PERIOD = 8  # the closest repeat of a drifting rollout is often not the best


def best_periods(
    rollout: tuple[Array, Array],
    longest: int,
    count: int,
    model: search.Model | None,
    mix: Array,
    at_once: int = STARTS_PER_PERIOD,
    limits: Limits = NO_LIMITS,
) -> tuple[Candidate, Array]:
    """Return `count` stretches of one rollout, of different lengths, that are worth measuring.

    For each length, take the stretches after which the rollout most nearly repeats. A model
    then ranks them by their predicted return; without one, the closest repeat ranks first.
    Also return the aperiodicity of each: the RMS change of the actions over one period.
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
    steps = starts[..., None] + jnp.arange(longest)
    cycles = Candidate(x[steps], bath[steps], jnp.broadcast_to(periods[:, None], starts.shape))
    if limits:  # the end of a stretch need not lead back to its start
        cycles = jax.lax.map(jax.vmap(limits.closed), cycles)
    if model is None:
        merit = closeness
    else:
        merit = (search.outputs_of_all(model, cycles, at_once) * mix).sum(-1)
    order = jax.lax.top_k(search.favour_short(merit.max(1), periods), count)[1]
    found = cycles, jnp.sqrt(-closeness / longest)
    return pytrees.pick(found, (order, merit.argmax(1)[order]))
