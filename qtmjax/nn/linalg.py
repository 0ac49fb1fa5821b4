"""Linear algebra that is safe under `vmap` on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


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
