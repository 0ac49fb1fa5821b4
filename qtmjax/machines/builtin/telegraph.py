"""The noise of the heat that two levels draw, as they jump up and down at constant rates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.machines.counting import Noise


class Jumps(NamedTuple):
    """The rates."""

    up: Array
    down: Array


def telegraph_noise(excited: Array, gap: Array, every: Jumps, counted: Jumps, dt: Any) -> Noise:
    """Count ±gap for the `counted` among `every` jump. The covariance k is with the population p.

    With Γ = up + down, and primes on the counted rates,

        dk/dt = -Γ k + gap (up' (1 - p)² + down' p²)
        d(variance)/dt = -2 gap Γ' k + gap² (up' (1 - p) + down' p)
    """
    rate = every.up + every.down
    divisor = jnp.where(rate > 0, rate, 1.0)
    upper, lower = every.up / divisor, every.down / divisor
    excess = excited - upper  # p = upper + excess exp(-Γt)
    ups, downs = counted.up * dt, counted.down * dt

    # The source of k has a constant part, one that decays at Γ, and one that decays at 2Γ.
    steady = ups * lower**2 + downs * upper**2
    slow = 2 * excess * (downs * upper - ups * lower)
    fast = excess**2 * (ups + downs)
    left, mean = jnp.exp(-rate * dt), _mean_decay(rate * dt)
    covariance = steady * mean + (slow + fast * mean) * left
    supplied = steady + (slow + fast * (1 + left) / 2) * mean

    jumps = ups * lower + downs * upper + (downs - ups) * excess * mean
    share = (counted.up + counted.down) / divisor
    return Noise(gap * covariance, gap**2 * (jumps - 2 * share * (supplied - covariance)))


def _mean_decay(x: Array) -> Array:
    """Return (1 - exp(-x)) / x."""
    safe = jnp.where(x > 0, x, 1.0)
    return jnp.where(x > 0, -jnp.expm1(-safe) / safe, 1.0)
