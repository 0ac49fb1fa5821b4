"""Two ways to value an action: by a Q network, or by one step of the table and a value.

Values have a last axis for the objectives, such as P and -Σ. Learning -Σ and adding it, where the
paper subtracts Σ, keeps the weight of the entropy bonus at 1.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtmjax.agent.actor import Actor
from qtmjax.agent.networks import ActionValue, StateValue, View
from qtmjax.nn.layers import spreads
from qtmjax.settings.agent import AgentSettings
from qtmjax.steps.actions import Actions
from qtmjax.support import pytrees

Values = Float[Array, "twins batch contacts objectives"]

USUAL_NORM = 2.0  # standard deviations of the explored states, which good cycles do reach


@dataclasses.dataclass(frozen=True)
class NetworkCritic:
    """Q(s, a) from networks: one for each objective, one for all, or one for their mix."""

    actor: Actor

    @property
    def network(self) -> ActionValue:
        s, contacts = self.actor.settings, self.actor.space.contacts
        outputs = self.actor.observer.objectives if s.critic == "joint" else 1
        return ActionValue(s.blocks, s.critic_layers, s.critic_activation, contacts, outputs)

    def spreads(self, view: View) -> list[list[Any]]:
        s, x = self.actor.settings, jnp.zeros((1, 1, self.actor.space.controls))
        networks = networks_in_a_twin(s, self.actor.observer.objectives)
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
        taken = jnp.arange(self.actor.space.contacts) == actions.bath[:, None]
        return (self._all(params, view, actions.x[:, None])[:, :, 0] * taken[..., None]).sum(-2)


@dataclasses.dataclass(frozen=True)
class ModelBasedCritic:
    """Q(s, a) = r(s, a) + discount V(s'), with r and s' from the table. Only V is learned.

    This is the one-step model-based value of SVG(1) (Heess et al., arXiv:1510.09142).
    """

    actor: Actor

    @property
    def network(self) -> StateValue:
        s = self.actor.settings
        return StateValue(s.critic_layers, s.critic_activation, self.actor.observer.objectives)

    def spreads(self, view: View) -> list[list[Any]]:
        return [[spreads(self.network, view.features, view.weight)]] * self.actor.settings.twins

    def of_states(self, params: Any, features: Array, weight: Array) -> Array:
        return _for_each_twin(lambda twin: self.network.apply(twin, features, weight), params)

    def with_gradients(self, params: Any, view: View, mix: Array) -> tuple[Array, Array]:
        """Return each twin's values, and the gradient of their mix in the features."""

        def mixed(features: Array, twin: Any) -> tuple[Array, Array]:
            values: Any = self.network.apply(twin, features, view.weight)
            return (values * mix).sum(), values

        of_a_twin = functools.partial(jax.grad(mixed, has_aux=True), view.features)
        gradients, values = _for_each_twin(of_a_twin, params)
        return values, gradients

    def of_draw(self, params: Any, states: Array, view: View, x: Array) -> Values:
        bath = jnp.broadcast_to(jnp.arange(x.shape[1]), x.shape[:2])
        return self.of_options(params, states, view, Actions(x, bath))

    def of_options(self, params: Any, states: Array, view: View, options: Actions) -> Array:
        """Value several actions for each sample, all from one state or each from its own."""
        observer, (batch, count) = self.actor.observer, options.bath.shape
        state = pytrees.merge_axes(jnp.broadcast_to(states, (batch, count, states.shape[-1])))
        weight = jnp.repeat(view.weight, count, axis=0)
        options, held = self.actor.allowed(view.held, options)
        after, objectives = observer.step(state, pytrees.merge_axes(options))
        features, s = observer.clipped_features(after), self.actor.settings
        # Nothing damps the machine on no bath, and the critics' errors grow with the state.
        # So a large state costs there, as an uncertain one does in MOPO (arXiv:2005.13239).
        contacts = self.actor.space.contacts
        uncoupled = (options.bath.ravel() == contacts - 1) * (contacts > 1)
        penalty = s.norm_penalty * uncoupled * ((features**2).sum(-1) - USUAL_NORM**2).clip(0)
        features = self.actor.with_held(features, pytrees.merge_axes(held))
        later = self.of_states(params, features, weight)
        q = objectives / observer.units - penalty[:, None] + s.discount * later
        return q.reshape(-1, batch, count, observer.objectives)


def _for_each_twin(function: Callable[[Any], Any], params: Any) -> Any:
    """Stacked, the twins share their kernels, so there are fewer to compile and to launch."""
    return jax.vmap(function)(jax.tree.map(lambda *each: jnp.stack(each), *params)[0])


def networks_in_a_twin(settings: AgentSettings, objectives: int) -> int:
    return objectives if settings.critic == "separate" else 1


def critic_for(actor: Actor) -> NetworkCritic | ModelBasedCritic:
    return (
        ModelBasedCritic(actor) if actor.settings.critic == "model-based" else NetworkCritic(actor)
    )
