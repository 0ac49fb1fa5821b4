"""The surrogate: a state-space model, affine in its latent state, that predicts the objectives.

It is identified from actions and heat fluxes alone. Its latent state is what the agent observes,
and its steps are a differentiable stand-in for the machine's.
"""

import dataclasses
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtmjax.nn.layers import MLP, Dense
from qtmjax.problem import MEANS
from qtmjax.steps import affine, pairwise
from qtmjax.support import pytrees
from qtmjax.support.precision import TINY
from qtmjax.surrogate.actions import Actions, encode

LARGEST_STATE = 1e3  # far past any that was fitted; it only keeps a runaway finite
FIRST_SPREAD = 1.5  # of the first layer's weights: a wide one resolves narrow resonances
FIRST_FADING, FIRST_CHANGE = 0.8, 0.1  # the maps start near a plain decay, which is stable


class StepMaps(nn.Module):
    """Give the affine step of the surrogate, for an encoded action."""

    size: int
    width: int
    outputs: int = MEANS

    @nn.compact
    def __call__(self, action: Array) -> affine.StepMap:
        rows, columns = self.size + self.outputs, self.size + 1
        gain = FIRST_SPREAD * action.shape[-1] ** 0.5
        wide = Dense(self.width, gain, bias_spread=FIRST_SPREAD, rows=True)
        hidden = jnp.tanh(wide(action.reshape(-1, action.shape[-1])))
        entries = MLP((self.width,), rows * columns, "tanh", rows=True)(hidden)
        fading = jnp.pad(FIRST_FADING * jnp.eye(self.size), ((0, self.outputs), (0, 1))).ravel()
        return (FIRST_CHANGE * entries + fading).reshape(*action.shape[:-1], rows, columns)


@dataclasses.dataclass(frozen=True)
class Surrogate:
    network: StepMaps
    contacts: int
    params: Any
    spread: Float[Array, " objectives"]  # the unit of each objective that it predicts
    carries_heat: Float[
        Array, " contacts"
    ]  # 0 for a bath on which no heat was found to flow, else 1
    line: Float[Array, " controls"] | None = None  # of its last value, that a slow line keeps

    def __call__(self, x: Array, bath: Array, period: Any = None) -> affine.StepMap:
        """Take controls as the machine feels them or, with a `period`, as a cycle sends them."""
        if period is not None and self.line is not None:
            x = felt_in_a_cycle(x, period, self.line)
        maps: Any = self.network.apply(self.params, encode(Actions(x, bath), self.contacts))
        if self.contacts == 1:
            return maps
        moves = jnp.arange(maps.shape[-2]) < self.network.size
        return maps * jnp.where(moves, 1, self.carries_heat[bath][..., None])[..., None]

    def step(self, state: Array, actions: Actions) -> tuple[Array, Array]:
        """Return the next state, and the objectives that it predicts."""
        state, outputs = advance(state, self(*actions))
        return state, outputs * self.spread

    def mixes(self, prices: Array, scales: Array) -> Float[Array, "weights objectives"]:
        """Return the coefficients that turn the outputs of its maps into each weight's return."""
        return prices * self.spread / scales

    def predict(self, actions: Actions) -> Float[Array, "steps runs objectives"]:
        start = jnp.zeros((actions.bath.shape[1], self.network.size))
        return jax.lax.scan(self.step, start, actions)[1]


pytrees.register(Surrogate, static=("network", "contacts"))


def felt_in_a_cycle(x: Float[Array, "longest controls"], period: Array, kept: Array) -> Array:
    """Return what arrives of a cycle's controls through slow lines, once these have settled."""
    step = jnp.arange(len(x))
    ago = ((step[:, None] - step) % period)[..., None]
    weights = jnp.where((step < period)[:, None], jnp.exp(ago * jnp.log(kept + TINY)), 0)
    return (weights * x).sum(1) / weights.sum(1)


def advance(state: Array, step_map: affine.StepMap) -> tuple[Array, Array]:
    state, outputs = affine.apply(step_map, state)
    return state.clip(-LARGEST_STATE, LARGEST_STATE), outputs


def unrolled(state: Array, step_maps: Array, *, parallel: bool) -> tuple[Array, Array]:
    """Return the state after all the steps, and the outputs of each."""
    if not parallel:
        return jax.lax.scan(advance, state, step_maps)
    before = pairwise.states(step_maps[..., : state.shape[-1], :], state)
    after, outputs = advance(before.clip(-LARGEST_STATE, LARGEST_STATE), step_maps)
    return after[-1], outputs
