"""One update of soft actor-critic (Haarnoja et al., arXiv:1812.05905)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from qtmjax.agent import sampled_actions
from qtmjax.agent.actor import Actor
from qtmjax.agent.critics import critic_for
from qtmjax.agent.losses import Batch, Losses, Target
from qtmjax.agent.networks import Potential
from qtmjax.agent.replay import Observation
from qtmjax.nn.descent import Trainable, cosine_decay, descend, trainable
from qtmjax.nn.layers import drawn, spreads
from qtmjax.nn.linalg import pseudoinverse
from qtmjax.steps.actions import neutral
from qtmjax.support import pytrees

CENTRE_RATE = 0.02  # of following the mean value: about as slow as the target critics
LARGEST_SHIFT = 100  # rewards; a target further from the centre belongs to a runaway state
HOTTEST = 1e3  # a target above the largest possible entropy would raise a temperature without end


class Learned(NamedTuple):
    """All that soft actor-critic learns."""

    policy: Trainable
    critics: Trainable
    targets: Any
    potential: Trainable | None
    temperatures: Trainable  # weights × (controls, bath)
    centre: Float[Array, "weights objectives"]  # the mean value
    average_policy: Any


@dataclasses.dataclass(frozen=True)
class SAC:
    actor: Actor
    axis: str | None = None  # the mesh axis over which a batch is divided
    slices: int = 1  # of a batch, worked through in turn so that each fits a CPU's cache
    axes: Array = dataclasses.field(init=False)  # of the features, found once for all updates

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", pseudoinverse(self.actor.observer.matrix))

    def init(self, key: Array, weights: int) -> Learned:
        s, objectives = self.actor.settings, self.actor.observer.objectives
        recent = neutral(self.actor.space, 1, self.actor.length)
        seen = Observation(self.actor.observer.centre[None], recent)
        view = self.actor.view(seen, jnp.ones((1, objectives)))
        policy, critics = spreads(self.actor.network, view), critic_for(self.actor).spreads(view)
        potential = spreads(Potential(objectives), view) if s.shaping else None
        policy, critics, potential = drawn(key, (policy, critics, potential))
        return Learned(
            policy=trainable(policy, s.optimizer),
            critics=trainable(critics, s.optimizer),
            targets=critics,
            potential=trainable(potential, "adam") if s.shaping else None,
            temperatures=trainable(jnp.ones((weights, 2)) * s.temperature_start, "adam"),
            centre=jnp.zeros((weights, 1 if s.critic == "weighted" else objectives)),
            average_policy=policy,
        )

    def update(
        self, old: Learned, batch: Batch, step: Array, progress: Array, wanted_entropies: Array
    ) -> Learned:
        s, objectives = self.actor.settings, self.actor.observer.objectives
        chex.assert_shape(batch.transitions.rewards, (len(batch.prices), s.n_step, objectives))
        chex.assert_shape(batch.noise, (len(batch.prices), 2, *self.actor.space[::-1]))
        losses = Losses(self.actor, old.temperatures.params, sampled_actions.strength(progress))
        rate = s.learning_rate * cosine_decay(progress, s.final_rate)

        def improve(
            state: Trainable, gradient: Callable, *inputs: Any, rule: str = s.optimizer
        ) -> Any:
            of_a_slice = functools.partial(gradient, state.params)
            grads, details = self._in_slices(of_a_slice, batch, *inputs)
            return descend(state, self._shared(grads), rule, rate, step), details

        grad = functools.partial(jax.grad, has_aux=True)
        # Taking a share of the mean value from each target learns an average reward, as relative
        # value iteration does.
        potential, centre = None, old.centre[batch.weight]
        offset, shaping = s.centring * centre, jnp.zeros((len(centre), objectives))
        if s.critic == "model-based":
            gradient = functools.partial(losses.model_based, targets=old.targets, axes=self.axes)
            policy, ((td_target, value_gradient), entropies) = improve(old.policy, gradient)
            centred = Target(td_target - offset, value_gradient)
            critics, _ = improve(old.critics, grad(losses.critics), centred)
        else:
            if old.potential is not None:
                potential, shaping = improve(old.potential, grad(losses.potential), rule="adam")
            target_of = functools.partial(losses.td_target, old.policy.params, old.targets)
            _, td_target = self._in_slices(lambda *part: (None, target_of(*part)), batch, shaping)
            critics, _ = improve(old.critics, grad(losses.critics), Target(td_target - offset))
            policy_loss = functools.partial(losses.policy, critics=critics.params)
            policy, (_, draw) = improve(old.policy, grad(policy_loss))
            entropies = draw.entropies

        def by_weight(values: Array) -> Array:
            weights = len(old.centre)
            members = batch.weight == jnp.arange(weights)[:, None]
            return self._shared((members[..., None] * values).mean(1) * weights)

        excess = by_weight(entropies - wanted_entropies) * jnp.array(
            [1, self.actor.space.contacts > 1]
        )
        shift = by_weight((td_target - centre).clip(-LARGEST_SHIFT, LARGEST_SHIFT))
        return Learned(
            policy=policy,
            critics=critics,
            targets=optax.incremental_update(critics.params, old.targets, 1 - s.polyak),
            potential=potential,
            temperatures=self._tuned(old.temperatures, excess, step),
            centre=old.centre + CENTRE_RATE * shift,
            average_policy=optax.incremental_update(
                policy.params, old.average_policy, jnp.maximum(1 - s.averaging, 1 / (1 + step))
            ),
        )

    def _tuned(self, temperatures: Trainable, excess: Array, step: Array) -> Trainable:
        """Descend L = α E[H - H̄], whose gradient is the excess entropy."""
        s = self.actor.settings
        alpha, moments = temperatures
        if s.temperature_rule == "sgd":
            alpha = alpha - s.temperature_rate * excess
        else:
            logs = Trainable(jnp.log(alpha), moments)
            log_alpha, moments = descend(logs, excess, "adam", s.temperature_rate, step)
            alpha = jnp.exp(log_alpha).clip(max=HOTTEST)
        return Trainable(
            alpha.clip(jnp.array([s.temperature_floor, s.bath_temperature_floor])), moments
        )

    def _in_slices(self, function: Callable, *batched: Any) -> tuple[Any, Any]:
        """Call `function` slice by slice. Average its first result, and join its second."""
        if self.slices == 1:
            return function(*batched)
        parts = pytrees.split_axis(batched, self.slices)
        shapes = jax.eval_shape(function, *pytrees.pick(parts, 0))[0]

        def add(total: Any, part: Any) -> tuple[Any, Any]:
            mean, each = function(*part)
            return jax.tree.map(lambda a, b: a + b / self.slices, total, mean), each

        total, each = jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), parts)
        return total, pytrees.merge_axes(each)

    def _shared(self, tree: Any) -> Any:
        return tree if self.axis is None else jax.lax.pmean(tree, self.axis)
