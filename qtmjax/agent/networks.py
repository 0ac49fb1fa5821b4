"""The networks of the policy, the critics, the shaping potential and the filter."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": nn.relu,
    "silu": nn.silu,
    "tanh": jnp.tanh,
}


class View(NamedTuple):
    """What the networks see. A part that the settings leave out has no width."""

    features: Float[Array, "batch features"]  # the filter's state, or the machine's, standardised
    history: Float[Array, "batch length channels"]  # the latest actions, oldest first
    weight: Float[Array, "batch 1"]  # c, centred


def squash(features: Array) -> Array:
    """Bound the inputs, so that a state never visited cannot look arbitrarily good."""
    return features / jnp.sqrt(1 + features**2 / 9)


class MLP(nn.Module):
    layers: tuple[int, ...]
    outputs: int
    activation: str

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for width in self.layers:
            x = ACTIVATIONS[self.activation](nn.Dense(width)(x))
        small = nn.initializers.variance_scaling(0.01, "fan_in", "normal")
        return nn.Dense(self.outputs, kernel_init=small)(x)


class ConvolutionBlock(nn.Module):
    """Halve a series: a convolution of kernel and stride 2 with a ReLU, plus a linear skip.

    Such a convolution is a reshape and one matmul, which XLA differentiates far faster.
    """

    channels: int

    @nn.compact
    def __call__(self, series: Float[Array, "steps channels"]) -> Array:
        width = series.shape[-1]
        pairs = series.reshape(-1, 2 * width)
        skip = series.reshape(-1, 2, width).mean(1)
        if width != self.channels:
            skip = nn.Dense(self.channels, name="skip")(skip)
        return nn.relu(nn.Dense(self.channels, name="convolution")(pairs)) + skip


class Encoder(nn.Module):
    """Turn a view into one vector. Each block halves the history, down to a single step."""

    channels: tuple[int, ...]

    @nn.compact
    def __call__(self, view: View) -> Array:
        # The length is a power of two, so no pair of steps straddles two histories.
        batch, length, width = view.history.shape
        series = view.history.reshape(batch * length, width)
        for channels in self.channels:
            series = ConvolutionBlock(channels)(series)
        summary = series.reshape(batch, series.size // batch)
        return jnp.concatenate([squash(view.features), summary, view.weight], -1)


class Policy(nn.Module):
    """Give log π(bath), and for each bath the mean and log σ of the unsquashed controls."""

    channels: tuple[int, ...]
    layers: tuple[int, ...]
    activation: str
    controls: int
    baths: int

    @nn.compact
    def __call__(self, view: View) -> tuple[Array, Array, Array]:
        inputs = Encoder(self.channels)(view)
        if self.channels:
            inputs = jnp.concatenate([inputs, view.history[:, -1]], -1)
        per_bath = 2 * self.controls + (self.baths > 1)
        out = MLP(self.layers, self.baths * per_bath, self.activation)(inputs)
        out = out.reshape(-1, self.baths, per_bath)
        mean, log_std, logit = jnp.split(out, [self.controls, 2 * self.controls], -1)
        return nn.log_softmax(logit.sum(-1)), mean, log_std.clip(-20, 2)


class ActionValue(nn.Module):
    """Give Q(s, x, bath) for every bath, at each of several controls that share one encoding."""

    channels: tuple[int, ...]
    layers: tuple[int, ...]
    activation: str
    baths: int
    objectives: int

    @nn.compact
    def __call__(
        self, view: View, x: Float[Array, "batch tries controls"]
    ) -> Float[Array, "batch tries baths objectives"]:
        batch, tries, controls = x.shape
        state = jnp.repeat(Encoder(self.channels)(view), tries, axis=0)
        inputs = jnp.concatenate([state, 3**0.5 * x.reshape(-1, controls)], -1)
        q = MLP(self.layers, self.baths * self.objectives, self.activation)(inputs)
        return q.reshape(batch, tries, self.baths, self.objectives)


class StateValue(nn.Module):
    """Give V(s) for each objective. Most of it is stored heat, which is linear in the state."""

    layers: tuple[int, ...]
    activation: str

    @nn.compact
    def __call__(self, features: Array, weight: Array) -> Float[Array, "batch 2"]:
        linear = nn.Dense(2, use_bias=False, kernel_init=nn.initializers.zeros)(features)
        inputs = jnp.concatenate([squash(features), weight], -1)
        return 50 * linear + 5 * MLP(self.layers, 2, self.activation)(inputs)


class Potential(nn.Module):
    """Estimate what is stored in the machine: energy is linear in the state, entropy is not."""

    @nn.compact
    def __call__(self, view: View) -> Float[Array, "batch 2"]:
        last, size = view.history[:, -1], view.features.shape[-1]
        slopes = MLP((16,), 2 * size, "tanh")(last).reshape(len(last), 2, size)
        rest = MLP((32, 32), 2, "silu")(jnp.concatenate([squash(view.features), last], -1))
        return 20 * ((slopes * view.features[:, None]).sum(-1) + rest)


class FilterMaps(nn.Module):
    """Give the affine step of the filter, for an encoded action."""

    size: int
    width: int

    @nn.compact
    def __call__(self, action: Array) -> Float[Array, "*batch size+2 size+1"]:
        # A wide first layer resolves narrow resonances; small maps at the start keep it stable.
        wide = nn.initializers.normal(1.5)
        rows = action.reshape(-1, action.shape[-1])
        hidden = jnp.tanh(nn.Dense(self.width, kernel_init=wide, bias_init=wide)(rows))
        entries = MLP((self.width,), (self.size + 2) * (self.size + 1), "tanh")(hidden)
        fading = jnp.pad(0.8 * jnp.eye(self.size), ((0, 2), (0, 1))).ravel()
        return (0.1 * entries + fading).reshape(*action.shape[:-1], self.size + 2, self.size + 1)
