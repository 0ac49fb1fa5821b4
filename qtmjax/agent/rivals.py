"""Trying random actions against the policy's own, which a gradient alone would never reach.

A narrow resonance has no slope from afar, so a policy that misses it settles for doing nothing.
"""

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float

from qtmjax.probing.actions import Actions
from qtmjax.terms import ActionSpace

LAST_PROGRESS = 0.7  # rivals fade out by then, as their pull blurs the optimum
PULL = 8.0  # times the secant: only a small share of the rivals win
LARGEST_LEAD = 10.0  # in rewards; a larger one is more likely an error of the critic
NEAR = 0.01  # a squared distance, within which the gradient itself does better
REACH = 1.05  # of the range, so that a few rivals lie on its ends


def drawn(key: Array, space: ActionSpace, batch: int, count: int) -> Actions:
    dice = random.uniform(key, (batch * count * (1 + space.controls),))  # flat is faster
    dice = dice.reshape(batch, count, 1 + space.controls)
    return Actions(
        (2 * REACH * dice[..., 1:] - REACH).clip(-1, 1), (dice[..., 0] * space.baths).astype(int)
    )


def strength(progress: Array) -> Array:
    return jnp.maximum(1 - progress / LAST_PROGRESS, 0)


def pull(own_x: Array, rival_x: Array, lead: Float[Array, " batch"]) -> Float[Array, " batch"]:
    """Return zeros whose gradient in `own_x` is the secant of Q towards a rival that leads."""
    gap = rival_x - own_x
    secant = lead.clip(0, LARGEST_LEAD)[:, None] * gap / ((gap**2).sum(-1, keepdims=True) + NEAR)
    return PULL * (jax.lax.stop_gradient(secant) * only_gradient(own_x)).sum(-1)


def only_gradient(value: Array) -> Array:
    return value - jax.lax.stop_gradient(value)
