"""Ascending along a least efficiency, by gradient projection."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.support.precision import TINY

MARGIN = 2e-5  # of the efficiency, by which an ascent aims above it, to end above its round-off
REACH = 4  # times the step of an ascent, by which a control may be moved back to the constraint
BISECTIONS = 14


def multiplier(slope: Array, normal: Array, x: Array) -> Array:
    """Return the Lagrange multiplier: the weight on the efficiency that leaves no slope across it.

    `slope` is that of the return and `normal` that of the efficiency. Controls at an end stay out.
    """
    free = normal * (jnp.abs(x) < 1)
    return (-(slope * free).sum() / ((free**2).sum() + TINY)).clip(0)


def restored(
    wish: Array, x: Array, excess: Array, normal: Array, size: Array, held: Array
) -> Array:
    """Move the `wish` for the next controls along the normal, until it meets the efficiency.

    That is linearised at `x`. If `held`, the constraint binds, and an excess is given up too.
    With the multiplier this is gradient projection: Rosen, J. SIAM 9, 514 (1961).
    """
    along = REACH * size * normal / (jnp.abs(normal).max() + TINY)

    def halve(i: Array, t: Array) -> Array:
        expected = excess + (((wish + t * along).clip(-1, 1) - x) * normal).sum()
        return t + jnp.where(expected < MARGIN, 0.5, -0.5) * 0.5**i

    t = jax.lax.fori_loop(0, BISECTIONS, halve, jnp.zeros(()))
    return wish + jnp.where(held, t, t.clip(0)) * along
