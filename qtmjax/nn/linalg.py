"""Linear algebra that is safe under `vmap` on a CPU, or that calls no solver at all."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.support.precision import TINY

DOUBLINGS = 24  # enough to invert a direction a thousand times weaker than the strongest


def one_by_one(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """On a CPU, take the members of any batch one at a time.

    JAX would hand a batch of matrices to its thread pool and wait. When every thread of the pool
    waits like that, as with one task on each core, the process hangs.
    """
    in_turn = jax.custom_batching.sequential_vmap(lambda array: function(array))
    return functools.partial(jax.lax.platform_dependent, cpu=in_turn, default=function)


@one_by_one
def eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def pseudoinverse(matrix: Array) -> Array:
    """Invert by matmuls alone, as Newton and Schulz do. Very weak directions are left out."""
    start = matrix.T / ((matrix**2).sum() + TINY)
    return jax.lax.fori_loop(0, DOUBLINGS, lambda _, x: 2 * x - x @ matrix @ x, start)
