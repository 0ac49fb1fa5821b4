"""Exact steps of a linear equation with constant rates, in JAX or in NumPy with leading axes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.machines.linear.exponential import expm1
from qtmjax.steps.affine import StepMap

Rates = Any  # laid out as a step map: (state, 1) gives the state's rate of change, and each flux

OVERHEAD, PRODUCTS_PER_MICROSECOND = 20, 4000  # of one step in a batch, on a CPU core


def library(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def moves(rates: Rates) -> Any:
    """Return the rows of the state."""
    return rates[..., : rates.shape[-1] - 1, :]


def fluxes(rates: Rates) -> Any:
    return rates[..., rates.shape[-1] - 1 :, :]


def increment(rates: Rates) -> Any:
    """Return the step map over a time 1, less the map that changes nothing."""
    xp, n, baths = library(rates), rates.shape[-1] - 1, fluxes(rates).shape[-2]
    # The heats are further coordinates. Their unit is arbitrary, and must not set the squarings.
    unit = xp.abs(fluxes(rates)).max((-2, -1), keepdims=True)
    unit = xp.where(unit > 0, unit, 1)
    unit = unit if xp is np else jax.lax.stop_gradient(unit)
    rows = [moves(rates), xp.zeros_like(rates[..., :1, :]), fluxes(rates) / unit]
    square = xp.pad(xp.concatenate(rows, -2), [(0, 0)] * (rates.ndim - 1) + [(0, baths)])
    change = expm1(square)[..., : n + 1]
    return xp.concatenate([change[..., :n, :], change[..., n + 1 :, :] * unit], -2)


def unchanged(size: int, baths: int) -> np.ndarray:
    """Return the step map that keeps a state of this size, and draws no heat."""
    return np.pad(np.eye(size), ((0, baths), (0, 1)))


def per_time(heat: Array, dt: Any) -> Array:
    """Take a heat in units of 1 / dt back to a flux. A step of no duration draws none."""
    dt = jnp.where(dt > 0, dt, 1).astype(heat.dtype)
    return jax.lax.optimization_barrier(heat / dt) / dt


def step_map(rates: Rates, dt: Any) -> StepMap:
    """Return the map of a step, from its rates in units of `dt`.

    Products of energies can leave the range of float32, so the time must go in first.
    """
    with jax.default_matmul_precision("highest"):
        change = increment(rates)
    n = change.shape[1] - 1
    kept = jnp.eye(n, n + 1, dtype=change.dtype)
    return jnp.vstack([moves(change) + kept, per_time(fluxes(change), dt)])


def cost(products: float) -> float:
    """Return roughly the microseconds of a step with so many products, in float32."""
    return OVERHEAD + products / PRODUCTS_PER_MICROSECOND
