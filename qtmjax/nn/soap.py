"""SOAP: Adam in the eigenbasis of a layer's gradients (Vyas et al., arXiv:2409.11321).

Our networks are tiny and must fit smooth functions precisely, which is where preconditioning
pays: docs/results.md has what it is worth.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from qtmjax.nn.linalg import eigh
from qtmjax.support.precision import TINY

REFRESH_EVERY = 32  # updates between eigendecompositions
FLAT = 1e-8  # a gradient that is round-off, as in Adam; all our losses are of order 1
RIDGE = 1e-9  # of the trace, since a dead unit or a zero gradient makes a covariance singular


class Moments(NamedTuple):
    first: Array
    second: Array  # in the eigenbasis
    covariances: tuple[Array, Array]  # of the gradient's rows, and of its columns
    bases: tuple[Array, Array]


def scale_by_soap(b1: float = 0.9, b2: float = 0.99) -> optax.GradientTransformationExtraArgs:
    """Precondition a tree of dense layers.

    `update` takes the count of earlier updates as `step`. Kept in the state, the count would be
    batched under `vmap`, and every update would pay for the eigendecompositions.
    """

    def init(params: Any) -> list[Moments]:
        def moments(matrix: Array) -> Moments:
            rows, columns = (jnp.eye(size) for size in matrix.shape)
            return Moments(0 * matrix, 0 * matrix, (0 * rows, 0 * columns), (rows, columns))

        return [moments(_as_matrix(layer)) for layer in jax.tree.leaves(params, _is_layer)]

    def update(grads: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        layers, tree = jax.tree.flatten(grads, _is_layer)
        matrices = [_as_matrix(layer) for layer in layers]
        covariances = [
            (b2 * old.covariances[0] + g @ g.T, b2 * old.covariances[1] + g.T @ g)
            for g, old in zip(matrices, state, strict=True)
        ]
        bases = jax.lax.cond(
            extra["step"] % REFRESH_EVERY == 0,
            lambda: jax.tree.map(_eigenbasis, covariances),
            lambda: [old.bases for old in state],
        )
        count = extra["step"] + 1
        directions, moments = [], []
        for i, (left, right) in enumerate(bases):
            first = b1 * state[i].first + (1 - b1) * matrices[i]
            second = b2 * state[i].second + (1 - b2) * (left.T @ matrices[i] @ right) ** 2
            size = (1 - b1**count) * (jnp.sqrt(second / (1 - b2**count)) + FLAT)
            direction = left @ (left.T @ first @ right / size) @ right.T
            directions.append(_as_layer(direction, layers[i]))
            moments.append(Moments(first, second, covariances[i], (left, right)))
        return jax.tree.unflatten(tree, directions), moments

    return optax.GradientTransformationExtraArgs(init, update)


def _eigenbasis(covariance: Array) -> Array:
    scaled = covariance / (jnp.trace(covariance) + TINY)
    return eigh(scaled + RIDGE * jnp.eye(len(scaled)))[1]


def _is_layer(node: Any) -> bool:
    return isinstance(node, dict) and "kernel" in node


def _as_matrix(layer: dict[str, Array]) -> Array:
    """Treat the bias as the weight of one more, constant, input."""
    return jnp.vstack([layer[name] for name in ("kernel", "bias") if name in layer])


def _as_layer(matrix: Array, like: dict[str, Array]) -> dict[str, Array]:
    return {"kernel": matrix[:-1], "bias": matrix[-1]} if "bias" in like else {"kernel": matrix}
