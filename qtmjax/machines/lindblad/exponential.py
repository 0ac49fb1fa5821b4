"""The matrix exponential from products alone, in NumPy or in JAX.

It carries exp(A) - 1 through the squarings, so a slow rate keeps its digits beside a fast one.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

REACH = 0.5  # the norm at which the series below is exact in double precision
STRIDE = 4  # the series has STRIDE² terms, summed with 2 STRIDE - 2 products
MOST_SQUARINGS = 44  # a loop that JAX can differentiate has a fixed length; past it comes NaN


def expm1(matrix: Any) -> Any:
    """Return exp(matrix) - 1. NumPy arrays may have leading axes."""
    if isinstance(matrix, np.ndarray):
        count = max(0, math.frexp(np.abs(matrix).sum(-1).max() / REACH)[1])
        change = _series(matrix * 2.0**-count)
        for _ in range(count):
            change = _doubled(change)
        return change
    return _traced(matrix)


def _squarings(matrix: Any) -> Any:
    return jnp.frexp(jax.lax.stop_gradient(jnp.abs(matrix).sum(-1).max()) / REACH)[1].clip(0)


@jax.custom_jvp
def _traced(matrix: Any) -> Any:
    count = _squarings(matrix)
    change = _series(matrix * jnp.ldexp(jnp.ones((), matrix.dtype), -count))
    return jax.lax.fori_loop(0, count, lambda _, change: _doubled(change), change)


@_traced.defjvp
def _(primals: tuple[Any], tangents: tuple[Any]) -> Any:
    with jax.default_matmul_precision("highest"):  # this rule may run outside the caller's scope
        return jax.jvp(_in_a_fixed_loop, primals, tangents)


def _in_a_fixed_loop(matrix: Any) -> Any:
    count = _squarings(matrix)
    halves = jnp.where(jnp.arange(MOST_SQUARINGS) < count, 0.5, 1).astype(matrix.dtype)

    def square(change: Any, half: Any) -> tuple[Any, None]:
        # Not `cond`: once batched inside a derivative's rule, JAX cannot transpose that.
        return jnp.where(half < 1, _doubled(change), change), None

    change = jax.lax.scan(square, _series(matrix * halves.prod()), halves)[0]
    return jnp.where(count > MOST_SQUARINGS, jnp.nan, change)


def _doubled(change: Any) -> Any:
    return 2 * change + change @ change


def _series(matrix: Any) -> Any:
    powers = [matrix]
    while len(powers) < STRIDE:
        powers.append(powers[-1] @ matrix)
    total = None
    for skipped in reversed(range(0, STRIDE**2, STRIDE)):
        terms = sum(p * (1 / math.factorial(skipped + k)) for k, p in enumerate(powers, 1))
        total = terms if total is None else terms + powers[-1] @ total
    return total
