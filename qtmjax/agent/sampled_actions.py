"""Random actions that compete with the policy's own, as in QT-Opt (arXiv:1806.10293).

A narrow resonance has no gradient from afar, so a policy that misses it settles for doing nothing.
"""

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float

from qtmjax.problem import ActionSpace
from qtmjax.steps.actions import WIDE_REACH, Actions

LAST_PROGRESS = 0.7  # of the training; they fade out by then, as their pull blurs the optimum
PULL = 8.0  # times the secant: only a small share of the samples win
LARGEST_ADVANTAGE = 10.0  # in rewards; a larger one is more likely an error of the critic
NEAR = 0.01  # a squared distance, within which the gradient itself does better


def drawn(key: Array, space: ActionSpace, batch: int, count: int) -> Actions:
    dice = random.uniform(key, (batch * count * (1 + space.controls),))  # flat is faster
    dice = dice.reshape(batch, count, 1 + space.controls)
    x = (WIDE_REACH * (2 * dice[..., 1:] - 1)).clip(-1, 1)
    return Actions(x, (dice[..., 0] * space.contacts).astype(int))


def strength(progress: Array) -> Array:
    return jnp.maximum(1 - progress / LAST_PROGRESS, 0)


def pull(unsquashed: Array, gap: Array, advantage: Float[Array, " batch"]) -> Array:
    """Return zeros whose gradient is the secant of Q towards a better control, `gap` away.

    It acts on the control before its tanh, through which a saturated one would feel no pull.
    """
    rise = advantage.clip(0, LARGEST_ADVANTAGE)[:, None]
    secant = rise * gap / ((gap**2).sum(-1, keepdims=True) + NEAR)
    return PULL * (jax.lax.stop_gradient(secant) * only_gradient(unsquashed)).sum(-1)


def only_gradient(value: Array) -> Array:
    return value - jax.lax.stop_gradient(value)
