"""How the agent knows where the machine is, and in what units it counts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qtmjax.probing.filter import Filter

REWARD_UNIT = 0.2  # of the usual size of a reading; the net gain of a good cycle is about this
FAMILIAR = 6.0  # standard deviations; past them, the filter is not to be trusted


class Memory(NamedTuple):
    """A standardised state: the filter's, the machine's own, or none beside the history."""

    filter: Filter | None
    centre: Float[Array, " size"]
    matrix: Float[Array, "size size"]
    units: Float[Array, " objectives"]  # of the rewards: what counts as 1
    scales: Float[Array, " objectives"]  # p0 and sigma0, which define the weight c
    tolerance: Any = 0.0  # the error of a predicted reward that is no surprise

    @property
    def objectives(self) -> int:
        return self.units.shape[-1]

    def features(self, state: Array) -> Array:
        return (state - self.centre) @ self.matrix

    def unfamiliar(self, state: Array) -> Array:
        return jnp.abs(self.features(state)).max(-1, initial=0) > FAMILIAR

    def fenced(self, state: Array) -> tuple[Array, Array]:
        """Return the features, drawn back to the familiar, and the log of how far that took."""
        features = self.features(state)
        beyond = jnp.maximum(jnp.abs(features).max(-1, initial=0) / FAMILIAR, 1)
        return features / beyond[..., None], jnp.log(beyond)

    def mix(self, prices: Array) -> Float[Array, "*batch objectives"]:
        """Return the worth of each reward at these prices of the objectives.

        They add up to 1, so a bonus that is paid in every reward counts once.
        """
        worth = prices * self.units / self.scales
        return worth / worth.sum(-1, keepdims=True)
