"""Relaxation and rotation, written to stay exact and differentiable as their rates go to zero."""

import math

import jax.numpy as jnp
from jaxtyping import Array

_LAG = [(-1) ** k / math.factorial(k + 2) for k in range(11)]
_COS = [(-1) ** k / math.factorial(2 * k) for k in range(9)]
_SINC = [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)]


def relax(value: Array, source: Array, rate: Array, dt: Array) -> tuple[Array, Array]:
    """Solve d(value)/dt = source - rate * value. Return the final value and the mean over dt."""
    x = rate * dt
    small = x < 0.2
    far, near = jnp.where(small, 1.0, x), jnp.where(small, x, 0.0)
    series = _series(_LAG, near)
    kept = jnp.where(small, 1 - near * series, -jnp.expm1(-far) / far)  # (1 - exp(-x)) / x
    lag = jnp.where(small, series, (1 - kept) / far)
    drift = (source - rate * value) * dt
    return value + drift * kept, value + drift * lag


def x_coth_x(x: Array) -> Array:
    small = jnp.abs(x) < 1e-4
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 + x * x / 3, safe / jnp.tanh(safe))


def rotation(angle: Array) -> tuple[Array, Array]:
    """Return the cosine and the sine, by their series at a quarter of the angle.

    On a CPU, `jnp.cos` is a call for each number, and a batch of steps around it runs unvectorised.
    """
    quarter = (angle - math.tau * jnp.round(angle / math.tau)) / 4
    quarter = quarter.clip(-0.8, 0.8)  # of a huge angle, only rounding is left
    cos, sin = _series(_COS, quarter**2), quarter * _series(_SINC, quarter**2)
    for _ in range(2):
        cos, sin = (cos - sin) * (cos + sin), 2 * sin * cos
    return cos, sin


def _series(coefficients: list[float], x: Array) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total
