"""Two ways to value an action: a network of it, or a look one step ahead through the filter.

Values have a last axis for the objectives, P and -Σ. Learning -Σ and adding it, where the paper
subtracts Σ, keeps the weight of the entropy bonus at 1.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from qtmjax.agent.actor import Actor
from qtmjax.agent.layers import spreads
from qtmjax.agent.networks import ActionValue, StateValue, View
from qtmjax.agent.space import Actions

Values = Float[Array, "twins batch baths objectives"]


@dataclasses.dataclass(frozen=True)
class NetworkCritic:
    """Q(s, a) from networks: one for each objective, one for both, or one for their mix."""

    actor: Actor

    @property
    def network(self) -> ActionValue:
        s, outputs = self.actor.settings, 2 if self.actor.settings.critic == "joint" else 1
        baths = self.actor.space.baths
        return ActionValue(s.blocks, s.critic_layers, s.critic_activation, baths, outputs)

    def spreads(self, view: View) -> list[list[Any]]:
        s, x = self.actor.settings, jnp.zeros((1, 1, self.actor.space.controls))
        return [[spreads(self.network, view, x)] * (2 if s.critic == "separate" else 1)] * s.twins

    def _all(self, params: Any, view: View, x: Array) -> Array:
        twins = [[self.network.apply(p, view, x) for p in twin] for twin in params]
        return jnp.stack([jnp.concatenate(twin, -1) for twin in twins])  # type: ignore[arg-type]

    def of_draw(self, params: Any, state: Array, view: View, x: Array) -> Values:
        """Value every bath, each at its own controls."""
        return (self._all(params, view, x) * jnp.eye(x.shape[1])[..., None]).sum(-2)

    def of_actions(
        self, params: Any, view: View, actions: Actions
    ) -> Float[Array, "twins batch objectives"]:
        taken = jnp.arange(self.actor.space.baths) == actions.bath[:, None]
        return (self._all(params, view, actions.x[:, None])[:, :, 0] * taken[..., None]).sum(-2)


@dataclasses.dataclass(frozen=True)
class LookaheadCritic:
    """Q(s, a) = r(s, a) + discount V(s'), with r and s' from the filter. Only V is learned."""

    actor: Actor

    @property
    def network(self) -> StateValue:
        return StateValue(self.actor.settings.critic_layers, self.actor.settings.critic_activation)

    def spreads(self, view: View) -> list[list[Any]]:
        return [[spreads(self.network, view.features, view.weight)]] * self.actor.settings.twins

    def of_states(self, params: Any, features: Array, weight: Array) -> Array:
        return jnp.stack([self.network.apply(twin[0], features, weight) for twin in params])  # type: ignore[misc]

    def of_draw(self, params: Any, state: Array, view: View, x: Array) -> Values:
        memory, (batch, baths, controls) = self.actor.memory, x.shape
        assert memory.filter is not None
        actions = Actions(x.reshape(-1, controls), jnp.tile(jnp.arange(baths), batch))
        after, objectives = memory.filter.step(jnp.repeat(state, baths, axis=0), actions)
        later = self.of_states(
            params, memory.features(after), jnp.repeat(view.weight, baths, axis=0)
        )
        q = objectives / memory.units + self.actor.settings.discount * later
        return q.reshape(-1, batch, baths, 2)


def critic_for(actor: Actor) -> NetworkCritic | LookaheadCritic:
    return LookaheadCritic(actor) if actor.settings.critic == "lookahead" else NetworkCritic(actor)
