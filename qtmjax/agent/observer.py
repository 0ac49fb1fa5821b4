"""The state observer: how the agent knows where the machine is, and in what units it counts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qtmjax.steps.actions import Actions
from qtmjax.steps.steps import Steps


class Observer(NamedTuple):
    """Standardises a state: the identified one, or none at all for the paper's agent."""

    steps: Steps | None
    centre: Any
    matrix: Any  # from the state to the features
    units: Any  # of the rewards: what counts as 1
    scales: Any  # p0 and sigma0, which define the weight c
    axes: Any = None  # for each feature, the change of the state that raises it by 1
    reading: Any = None  # for an agent that is shown the machine's state: from that, and 1, to ours

    @property
    def objectives(self) -> int:
        return self.units.shape[-1]

    def step(self, states: Array, actions: Actions) -> tuple[Array, Array]:
        """Return the next identified states, and the objectives that the table predicts."""
        assert self.steps is not None
        states, outputs = self.steps.step(states, actions)
        return states, outputs[:, : self.objectives]

    def read(self, machine_states: Array) -> Array:
        return machine_states @ self.reading[:-1] + self.reading[-1:]

    def features(self, state: Array) -> Array:
        return (state - self.centre) @ self.matrix

    def distance(self, state: Array) -> Array:
        """From the explored states, in their standard deviations."""
        return jnp.abs(self.features(state)).max(-1, initial=0)

    def mix(self, prices: Array) -> Float[Array, "*batch objectives"]:
        """Return the coefficients that scalarise the rewards, at these prices of the objectives.

        They add up to 1, so a bonus that is paid in every reward counts once.
        """
        coefficients = prices * self.units / self.scales
        return coefficients / coefficients.sum(-1, keepdims=True)
