"""Exponential relaxation, written to stay exact and differentiable as the rate goes to zero."""

import math

import jax.numpy as jnp
from jaxtyping import Array

_SERIES = [(-1) ** k / math.factorial(k + 2) for k in range(11)]


def relax(value: Array, source: Array, rate: Array, dt: Array) -> tuple[Array, Array]:
    """Solve d(value)/dt = source - rate * value. Return the final value and the mean over dt."""
    x = rate * dt
    small = x < 0.2
    far, near = jnp.where(small, 1.0, x), jnp.where(small, x, 0.0)
    series = jnp.zeros_like(x)
    for coefficient in reversed(_SERIES):
        series = series * near + coefficient
    kept = jnp.where(small, 1 - near * series, -jnp.expm1(-far) / far)  # (1 - exp(-x)) / x
    lag = jnp.where(small, series, (1 - kept) / far)
    drift = (source - rate * value) * dt
    return value + drift * kept, value + drift * lag


def x_coth_x(x: Array) -> Array:
    small = jnp.abs(x) < 1e-4
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 + x * x / 3, safe / jnp.tanh(safe))
