"""Two ways to value an action: a network of it, or a look one step ahead through the filter.

Values have a last axis for the objectives, such as P and -Σ. Learning -Σ and adding it, where the
paper subtracts Σ, keeps the weight of the entropy bonus at 1.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtmjax.agent.actor import Actor
from qtmjax.agent.networks import ActionValue, StateValue, View
from qtmjax.agent.settings import AgentSettings
from qtmjax.nn.layers import spreads
from qtmjax.probing.actions import Actions
from qtmjax.support import pytrees

Values = Float[Array, "twins batch baths objectives"]

STRAYING = 20.0  # rewards lost in a step, for each factor e by which the state is unfamiliar
HOARDING = 2.0  # and for each unit of its squared size beyond the usual, while no bath is coupled
USUAL_SIZE = 4.0  # two standard deviations of the explored states, which good cycles do reach


@dataclasses.dataclass(frozen=True)
class NetworkCritic:
    """Q(s, a) from networks: one for each objective, one for all, or one for their mix."""

    actor: Actor

    @property
    def network(self) -> ActionValue:
        s, baths = self.actor.settings, self.actor.space.baths
        outputs = self.actor.memory.objectives if s.critic == "joint" else 1
        return ActionValue(s.blocks, s.critic_layers, s.critic_activation, baths, outputs)

    def spreads(self, view: View) -> list[list[Any]]:
        s, x = self.actor.settings, jnp.zeros((1, 1, self.actor.space.controls))
        networks = networks_in_a_twin(s, self.actor.memory.objectives)
        return [[spreads(self.network, view, x)] * networks] * s.twins

    def _all(self, params: Any, view: View, x: Array) -> Array:
        twins = [[self.network.apply(p, view, x) for p in twin] for twin in params]
        return jnp.stack([jnp.concatenate(twin, -1) for twin in twins])  # type: ignore[arg-type]

    def of_draw(self, params: Any, states: Array, view: View, x: Array) -> Values:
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
        s = self.actor.settings
        return StateValue(s.critic_layers, s.critic_activation, self.actor.memory.objectives)

    def spreads(self, view: View) -> list[list[Any]]:
        return [[spreads(self.network, view.features, view.weight)]] * self.actor.settings.twins

    def of_states(self, params: Any, features: Array, weight: Array) -> Array:
        return jnp.stack([self.network.apply(twin[0], features, weight) for twin in params])  # type: ignore[misc]

    def with_slopes(self, params: Any, view: View, mix: Array) -> tuple[Array, Array]:
        """Return each twin's values, and the slopes of their mix along the features."""

        def worth(features: Array, twin: Any) -> tuple[Array, Array]:
            values = self.of_states([twin], features, view.weight)[0]
            return (values * mix).sum(), values

        twins = [jax.grad(worth, has_aux=True)(view.features, twin) for twin in params]
        slopes, values = map(jnp.stack, zip(*twins, strict=True))
        return values, slopes

    def of_draw(self, params: Any, states: Array, view: View, x: Array) -> Values:
        bath = jnp.broadcast_to(jnp.arange(x.shape[1]), x.shape[:2])
        return self.of_options(params, states, view, Actions(x, bath))

    def of_options(self, params: Any, states: Array, view: View, options: Actions) -> Array:
        """Value several actions for each sample, all from one state or each from its own."""
        memory, (batch, count) = self.actor.memory, options.bath.shape
        assert memory.filter is not None
        state = pytrees.merge_axes(jnp.broadcast_to(states, (batch, count, states.shape[-1])))
        weight = jnp.repeat(view.weight, count, axis=0)
        options, held = self.actor.allowed(view.held, options)
        after, objectives = memory.filter.step(state, pytrees.merge_axes(options))
        features, beyond = memory.fenced(after)
        # Without contact the readings say nothing, so errors of the filter grow with the state.
        unheard = 1 - memory.filter.audible[options.bath.ravel()]
        hoarded = unheard * ((features**2).sum(-1) - USUAL_SIZE).clip(0)
        rewards = objectives / memory.units - (STRAYING * beyond + HOARDING * hoarded)[:, None]
        features = self.actor.with_held(features, pytrees.merge_axes(held))
        q = rewards + self.actor.settings.discount * self.of_states(params, features, weight)
        return q.reshape(-1, batch, count, memory.objectives)


def networks_in_a_twin(settings: AgentSettings, objectives: int) -> int:
    return objectives if settings.critic == "separate" else 1


def critic_for(actor: Actor) -> NetworkCritic | LookaheadCritic:
    return LookaheadCritic(actor) if actor.settings.critic == "lookahead" else NetworkCritic(actor)
