"""The networks of the policy, the critics and the shaping potential."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtmjax.nn.layers import MLP, ConvolutionBlock, Dense
from qtmjax.steps.limits import Held

SQUASHED = 3  # standard deviations, which no input passes
LOG_STD_RANGE = -20, 2  # as is usual for SAC; beyond, the tanh saturates
# Outputs start near 1, while stored heat is worth tens of rewards and the rest of a value a few.
STORED_GAIN, VALUE_GAIN, POTENTIAL_GAIN = 50, 5, 20


class View(NamedTuple):
    """What the networks see. A part that the settings leave out has no width."""

    features: Float[Array, "batch features"]  # the latent state, or the machine's, standardised
    history: Float[Array, "batch length channels"]  # the latest actions, oldest first
    weight: Float[Array, "batch n"]  # c, and b where it is in play; centred
    held: Held | None = None  # under limits; the features then end with it


def squash(features: Array) -> Array:
    """Bound the inputs, so that a state never visited cannot look arbitrarily good."""
    return features / jnp.sqrt(1 + features**2 / SQUASHED**2)


class Encoder(nn.Module):
    """Turn a view into one vector. Each block halves the history, down to a single step."""

    channels: tuple[int, ...]

    @nn.compact
    def __call__(self, view: View) -> Float[Array, "inputs batch"]:
        batch, length, width = view.history.shape
        series = view.history.reshape(batch, length * width).T
        if self.channels:
            # Reversing the bits of the time puts even steps before odd ones, for every block.
            series = view.history.reshape(batch, *[2] * len(self.channels), width).T
            series = series.reshape(width, -1)
        for channels in self.channels:
            series = ConvolutionBlock(channels)(series)
        return jnp.vstack([squash(view.features).T, series, view.weight.T])


class Policy(nn.Module):
    """Give log π(bath), and for each bath the mean and log σ of the unsquashed controls."""

    channels: tuple[int, ...]
    layers: tuple[int, ...]
    activation: str
    controls: int
    contacts: int

    @nn.compact
    def __call__(self, view: View) -> tuple[Array, Array, Array]:
        inputs = Encoder(self.channels)(view)
        if self.channels:
            inputs = jnp.vstack([inputs, view.history[:, -1].T])
        per_bath = 2 * self.controls + (self.contacts > 1)
        out = MLP(self.layers, self.contacts * per_bath, self.activation)(inputs)
        out = out.T.reshape(-1, self.contacts, per_bath)
        mean, log_std, logit = jnp.split(out, [self.controls, 2 * self.controls], -1)
        return nn.log_softmax(logit.sum(-1)), mean, log_std.clip(*LOG_STD_RANGE)


class ActionValue(nn.Module):
    """Give Q(s, x, bath) for every bath, at each of several controls that share one encoding."""

    channels: tuple[int, ...]
    layers: tuple[int, ...]
    activation: str
    contacts: int
    objectives: int

    @nn.compact
    def __call__(
        self, view: View, x: Float[Array, "batch tries controls"]
    ) -> Float[Array, "batch tries contacts objectives"]:
        batch, tries, controls = x.shape
        state = jnp.tile(Encoder(self.channels)(view), tries)
        inputs = jnp.vstack([state, 3**0.5 * x.T.reshape(controls, -1)])
        q = MLP(self.layers, self.contacts * self.objectives, self.activation)(inputs)
        return q.reshape(self.contacts, self.objectives, tries, batch).transpose(3, 2, 0, 1)


class StateValue(nn.Module):
    """Give V(s) for each objective. Most of it is stored heat, which is linear in the state."""

    layers: tuple[int, ...]
    activation: str
    objectives: int

    @nn.compact
    def __call__(self, features: Array, weight: Array) -> Float[Array, "batch objectives"]:
        linear = Dense(self.objectives, gain=0, bias_spread=None)(features.T)
        inputs = jnp.vstack([squash(features).T, weight.T])
        rest = MLP(self.layers, self.objectives, self.activation)(inputs)
        return (STORED_GAIN * linear + VALUE_GAIN * rest).T


class Potential(nn.Module):
    """Estimate what is stored in the machine: energy is linear in the state, entropy is not."""

    objectives: int

    @nn.compact
    def __call__(self, view: View) -> Float[Array, "batch objectives"]:
        last, features = view.history[:, -1].T, view.features.T
        slopes = MLP((16,), self.objectives * len(features), "tanh")(last)
        slopes = slopes.reshape(self.objectives, *features.shape)
        rest = MLP((32, 32), self.objectives, "silu")(jnp.vstack([squash(features), last]))
        return POTENTIAL_GAIN * ((slopes * features).sum(1) + rest).T
