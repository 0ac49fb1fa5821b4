"""Eigendecomposition that is safe under `vmap` on a CPU."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def eigh(matrix: Array) -> tuple[Array, Array]:
    """On a CPU, take batched matrices one at a time.

    JAX would hand the batch to its thread pool and wait. When every thread of the pool waits like
    that, as with one run on each core, the process hangs.
    """

    def both(matrix: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(matrix)
        return values, vectors

    one_by_one = jax.custom_batching.sequential_vmap(both)
    return jax.lax.platform_dependent(matrix, cpu=one_by_one, default=both)
