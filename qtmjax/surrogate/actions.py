"""Actions behind the wall: controls `x` scaled to [-1, 1], and the index of a bath."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, Int

from qtmjax.problem import ActionSpace
from qtmjax.steps.limits import NO_LIMITS, Limits

WIDE_REACH = 1.1  # good cycles often sit at the ends of the range, so some draws must too
SLOWEST_EXPLORING = 0.06  # the chance of a new action at each step: holds longer than a memory
USUAL_RUN = 512  # steps; a longer run is for a machine with a longer memory
KEEPS_ITS_PACE = 4  # one run in so many, since even such a machine may work best when driven fast


class Actions(NamedTuple):
    x: Float[Array, "*batch controls"]
    bath: Int[Array, "*batch"]


def neutral(space: ActionSpace, *shape: int) -> Actions:
    """Return the middle of the range, on the first bath."""
    return Actions(jnp.zeros((*shape, space.controls)), jnp.zeros(shape, int))


def encode(actions: Actions, contacts: int) -> Float[Array, "*batch channels"]:
    """Return the controls at unit variance, followed by the bath, one-hot, if it is a choice."""
    one_hot = jax.nn.one_hot(actions.bath, contacts if contacts > 1 else 0)
    return jnp.concatenate([3**0.5 * actions.x, one_hot], -1)


def assert_fit(actions: Actions, space: ActionSpace) -> None:
    chex.assert_shape(actions.x, (*actions.bath.shape, space.controls))


def choose(mask: Array, chosen: Actions, otherwise: Actions) -> Actions:
    x = jnp.where(mask[..., None], chosen.x, otherwise.x)
    return Actions(x, jnp.where(mask, chosen.bath, otherwise.bath))


def wander(key: Array, last: Actions, contacts: int, pace: Array, reach: Array | float) -> Actions:
    """Keep each part of the last action or, with probability `pace`, draw it again.

    A `reach` above 1 piles some draws on the ends of the range.
    """
    dice = random.uniform(key, (*last.bath.shape, 3 + last.x.shape[-1]))
    x, bath = (reach * (2 * dice[..., 3:] - 1)).clip(-1, 1), (contacts * dice[..., 2]).astype(int)
    new_x, new_bath = dice[..., 0] < pace, dice[..., 1] < pace
    return Actions(jnp.where(new_x[..., None], x, last.x), jnp.where(new_bath, bath, last.bath))


def slowed(paces: Array, run_length: int) -> Array:
    """Slow most paces down for a long memory. Jumps that outrun the damping pump a machine."""
    keeps = jnp.arange(len(paces)) % KEEPS_ITS_PACE == KEEPS_ITS_PACE - 1
    return paces if run_length <= USUAL_RUN else jnp.where(keeps, 1, USUAL_RUN / run_length) * paces


def exploration(
    key: Array, space: ActionSpace, runs: int, steps: int, limits: Limits = NO_LIMITS
) -> Actions:
    """Return random runs of every pace, from long holds to a fresh action at each step."""
    slowest: Array | float = SLOWEST_EXPLORING
    if limits.slew is not None:  # or hardly a run would reach the ends of the range
        slowest = jnp.minimum(slowest, limits.slew.min() / 4)
    pace = slowed(jnp.geomspace(slowest, 1.0, runs), steps)

    def step(last: Actions, key: Array) -> tuple[Actions, Actions]:
        actions = wander(key, last, space.contacts, pace, WIDE_REACH)
        return actions, actions

    wishes = jax.lax.scan(step, neutral(space, runs), random.split(key, steps))[1]
    return Actions(*limits.followed(*wishes))
