"""Exact steps of a linear equation with constant rates, in JAX or in NumPy with leading axes.

The exponential needs only products. It carries exp(A) - 1 through its squarings, so a slow rate
keeps its digits beside a fast one.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtmjax.support.pytrees import library

Rates = Any  # laid out as a step: (state, 1) gives the state's rate of change, and each flux
Product = Callable[[Any, Any], Any]

REACH = 0.5  # the norm at which the series below is exact in double precision
STRIDE = 4  # the series has STRIDE² terms, summed with 2 STRIDE - 2 products
MOST_SQUARINGS = 44  # a loop that JAX can differentiate has a fixed length; past it comes NaN


def moves(rates: Rates) -> Any:
    """Return the rows of the state."""
    return rates[..., : rates.shape[-1] - 1, :]


def fluxes(rates: Rates) -> Any:
    return rates[..., rates.shape[-1] - 1 :, :]


def step(rates: Rates) -> Any:
    """Return the step of `affine` that lasts for a time 1."""
    xp, n, baths = library(rates), rates.shape[-1] - 1, fluxes(rates).shape[-2]
    # The heats are further coordinates. Their unit is arbitrary, and must not set the squarings.
    unit = xp.abs(fluxes(rates)).max((-2, -1), keepdims=True)
    unit = xp.where(unit > 0, unit, 1)
    unit = unit if xp is np else jax.lax.stop_gradient(unit)
    rows = [moves(rates), xp.zeros_like(rates[..., :1, :]), fluxes(rates) / unit]
    square = xp.pad(xp.concatenate(rows, -2), [(0, 0)] * (rates.ndim - 1) + [(0, baths)])
    change = (expm1(square) if xp is np else _expm1_in_jax(square))[..., : n + 1]
    return xp.concatenate([change[..., :n, :], change[..., n + 1 :, :] * unit], -2)


def moments(rates: Rates, counting: np.ndarray) -> np.ndarray:
    """Return the moments of the count Q in such a step: full counting statistics to second order.

    `counting` has the rates at which jumps add to the means of Q times (state, 1), and of Q².
    """
    n = rates.shape[-1] - 1
    generator = np.concatenate([moves(rates), np.zeros_like(rates[:, :1]), counting], 1)
    return np.delete(expm1(generator, _with_counts)[:, n + 1 :], n, axis=1)


def _with_counts(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Multiply: the counts add, so their moments follow Leibniz's rule."""
    m = later.shape[-1]
    first, second = earlier[..., m:-1, :], earlier[..., -1:, :]
    found = later @ earlier[..., :m, :]
    found[..., m:-1, :] += later[..., :m, :] @ first
    found[..., -1:, :] += 2 * later[..., -2:-1, :] @ first + later[..., m - 1 : m, -1:] * second
    return found


def expm1(matrix: np.ndarray, times: Product = operator.matmul) -> np.ndarray:
    """Return exp(matrix) - 1. Rows below the square hold derivatives, which `times` multiplies."""
    square = matrix[..., : matrix.shape[-1], :]
    count = max(0, math.frexp(np.abs(square).sum(-1).max() / REACH)[1])
    change = _series(matrix * 2.0**-count, times)
    for _ in range(count):
        change = _doubled(change, times)
    return change


def _squarings(matrix: Any) -> Any:
    return jnp.frexp(jax.lax.stop_gradient(jnp.abs(matrix).sum(-1).max()) / REACH)[1].clip(0)


@jax.custom_jvp
def _expm1_in_jax(matrix: Any) -> Any:
    count = _squarings(matrix)
    change = _series(matrix * jnp.ldexp(jnp.ones((), matrix.dtype), -count), _in_full)
    return jax.lax.fori_loop(0, count, lambda _, change: _doubled(change, _in_full), change)


@_expm1_in_jax.defjvp
def _(primals: tuple[Any], tangents: tuple[Any]) -> Any:
    def in_a_fixed_loop(matrix: Any) -> Any:
        count = _squarings(matrix)
        halves = jnp.where(jnp.arange(MOST_SQUARINGS) < count, 0.5, 1).astype(matrix.dtype)

        def square(change: Any, half: Any) -> tuple[Any, None]:
            # Not `cond`: once batched inside a derivative's rule, JAX cannot transpose that.
            return jnp.where(half < 1, _doubled(change, _in_full), change), None

        change = jax.lax.scan(square, _series(matrix * halves.prod(), _in_full), halves)[0]
        return jnp.where(count > MOST_SQUARINGS, jnp.nan, change)

    return jax.jvp(in_a_fixed_loop, primals, tangents)


def _in_full(a: Any, b: Any) -> Any:
    return jnp.matmul(a, b, precision="highest")


def _doubled(change: Any, times: Product) -> Any:
    return 2 * change + times(change, change)


def _series(matrix: Any, times: Product) -> Any:
    powers = [matrix]
    while len(powers) < STRIDE:
        powers.append(times(powers[-1], matrix))
    total = None
    for skipped in reversed(range(0, STRIDE**2, STRIDE)):
        terms = sum(p * (1 / math.factorial(skipped + k)) for k, p in enumerate(powers, 1))
        total = terms if total is None else terms + times(powers[-1], total)
    return total
