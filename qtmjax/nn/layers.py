"""The layers of all the networks, and their first weights.

A layer holds each sample in a column, as W x does on paper. A CPU then vectorises along the batch,
and the gradient of a weight needs no transposed copy of it.
"""

import functools
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import random
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": nn.relu,
    "silu": nn.silu,
    "tanh": jnp.tanh,
}
OUTPUT_GAIN = 0.1  # a network starts near 0, so that its first values and actions are mild


def spreads(network: nn.Module, *inputs: Any) -> Any:
    """Return the standard deviation with which each parameter should start."""
    return network.init(random.key(0), *inputs)


def drawn(key: Array, spreads: Any) -> Any:
    """Return random parameters. One draw for all compiles far faster than one for each layer."""
    flat, unravel = ravel_pytree(spreads)
    return unravel(flat * random.normal(key, flat.shape))


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _product(kernel: Array, x: Array, precision: str | None = None) -> Array:
    """Wᵀ x. Left to itself, JAX would transpose the batch in the gradient, and not W."""
    return jnp.matmul(kernel.T, x, precision=precision)


def _slopes(precision: str | None, saved: tuple[Array, Array], slope: Array) -> tuple[Array, Array]:
    kernel, x = saved
    matmul = functools.partial(jnp.matmul, precision=precision)
    return matmul(x, slope.T), matmul(kernel, slope)


_product.defvjp(lambda kernel, x, precision: (_product(kernel, x, precision), (kernel, x)), _slopes)


class Dense(nn.Module):
    outputs: int
    gain: float = 1.0  # on LeCun's spread of the weights
    bias_spread: float | None = 0.0  # None for no bias
    rows: bool = False  # samples in rows after all, for outputs too many to transpose

    def __call__(self, x: Array) -> Array:
        kernel, bias = self.weights(x.shape[self.rows])
        return x @ kernel + bias.T if self.rows else _product(kernel, x) + bias

    @nn.compact
    def weights(self, inputs: int) -> tuple[Array, Array]:
        spread = nn.initializers.constant(self.gain / inputs**0.5)
        kernel = self.param("kernel", spread, (inputs, self.outputs))
        if self.bias_spread is None:
            return kernel, jnp.zeros((1, 1))
        bias = self.param("bias", nn.initializers.constant(self.bias_spread), self.outputs)
        return kernel, bias[:, None]


class MLP(nn.Module):
    layers: tuple[int, ...]
    outputs: int
    activation: str
    rows: bool = False

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for width in self.layers:
            x = ACTIVATIONS[self.activation](Dense(width, rows=self.rows)(x))
        return Dense(self.outputs, gain=OUTPUT_GAIN, rows=self.rows)(x)


class ConvolutionBlock(nn.Module):
    """Halve a series: a convolution of kernel and stride 2 with a ReLU, plus a linear skip.

    With the even steps in the first half of the columns and the odd ones in the second, such a
    convolution is a reshape and one matmul, which XLA differentiates far faster. These products
    are most of the paper's work, and a history needs few bits, so an accelerator may round them.
    """

    channels: int

    @nn.compact
    def __call__(self, series: Float[Array, "channels steps"]) -> Array:
        width = len(series)
        pairs = series.reshape(2 * width, -1)  # each channel's even row, then its odd one
        kernel, bias = Dense(self.channels, name="convolution").weights(2 * width)
        kernel = kernel.reshape(2, width, -1).swapaxes(0, 1).reshape(kernel.shape)
        convolved = nn.relu(_product(kernel, pairs, "default") + bias)
        if width == self.channels:
            return convolved + series.reshape(width, 2, -1).mean(1)
        kernel, bias = Dense(self.channels, name="skip").weights(width)
        return convolved + _product(jnp.repeat(kernel / 2, 2, axis=0), pairs, "default") + bias
