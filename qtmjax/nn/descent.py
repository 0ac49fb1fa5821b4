"""Parameters together with the state of their optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from qtmjax.nn.soap import scale_by_matmul_soap, scale_by_soap


class Trainable(NamedTuple):
    params: Any
    moments: optax.OptState


def _rule(optimizer: str) -> optax.GradientTransformationExtraArgs:
    if optimizer == "soap":
        return scale_by_soap()
    if optimizer == "soap-matmul":
        return scale_by_matmul_soap()
    return optax.with_extra_args_support(optax.scale_by_adam())


def trainable(params: Any, optimizer: str) -> Trainable:
    return Trainable(params, _rule(optimizer).init(params))


def descend(state: Trainable, grads: Any, optimizer: str, rate: Any, step: Array) -> Trainable:
    """Take one step down the gradient. `step` counts the steps already taken."""
    direction, moments = _rule(optimizer).update(grads, state.moments, step=step)
    return Trainable(jax.tree.map(lambda p, d: p - rate * d, state.params, direction), moments)


def cosine_decay(progress: Array, final: Any = 0.0) -> Array:
    """Fall from 1 to `final` as `progress` goes from 0 to 1."""
    return final + (1 - final) * jnp.cos(jnp.pi / 2 * progress) ** 2
