"""The matrix exponential from products alone, in NumPy or in JAX.

It carries exp(A) - 1 through the squarings, so a slow rate keeps its digits beside a fast one.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Product = Callable[[Any, Any], Any]

REACH = 0.5  # the norm at which the series below is exact in double precision
STRIDE = 4  # the series has STRIDE² terms, summed with 2 STRIDE - 2 products
MOST_SQUARINGS = 44  # a loop that JAX can differentiate has a fixed length; past it comes NaN


def expm1(matrix: Any, times: Product = operator.matmul) -> Any:
    """Return exp(matrix) - 1.

    NumPy arrays may have leading axes. They may also have rows below the square that hold its
    derivatives, if `times` multiplies those too.
    """
    if isinstance(matrix, np.ndarray):
        square = matrix[..., : matrix.shape[-1], :]
        count = max(0, math.frexp(np.abs(square).sum(-1).max() / REACH)[1])
        change = _series(matrix * 2.0**-count, times)
        for _ in range(count):
            change = _doubled(change, times)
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


def _doubled(change: Any, times: Product = operator.matmul) -> Any:
    return 2 * change + times(change, change)


def _series(matrix: Any, times: Product = operator.matmul) -> Any:
    powers = [matrix]
    while len(powers) < STRIDE:
        powers.append(times(powers[-1], matrix))
    total = None
    for skipped in reversed(range(0, STRIDE**2, STRIDE)):
        terms = sum(p * (1 / math.factorial(skipped + k)) for k, p in enumerate(powers, 1))
        total = terms if total is None else terms + times(powers[-1], total)
    return total
