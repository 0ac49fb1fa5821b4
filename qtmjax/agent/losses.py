"""The losses of soft actor-critic, with a hybrid action, two temperatures and many objectives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from qtmjax.agent import sampled_actions
from qtmjax.agent.actor import Actor, Draw
from qtmjax.agent.critics import ModelBasedCritic, critic_for
from qtmjax.agent.networks import Potential
from qtmjax.agent.replay import Transitions
from qtmjax.support import pytrees

UNCHOSEN = 0.1  # the weight that the controls of any bath keep, or a neglected one's never improve
# In rewards, of a value or its gradient, and of a reward. Beyond them, the losses grow linearly.
USUAL_ERROR, USUAL_SWING = 2.0, 5.0


class Batch(NamedTuple):
    transitions: Transitions
    weight: Int[Array, " batch"]  # the index of the weight that each transition is learned at
    prices: Float[Array, "batch objectives"]
    noise: Float[Array, "batch 2 contacts controls"]  # for the policy at s, and at s'
    sampled: Any = None  # actions drawn at random, batch × sampled_actions


class Target(NamedTuple):
    """The TD target of each state."""

    value: Float[Array, "batch objectives"]
    gradient: Any = None  # of the value's mix in the features, where the table tells it


@dataclasses.dataclass(frozen=True)
class Losses:
    """Every loss takes its own parameters and a batch, and returns (loss, details)."""

    actor: Actor
    temperatures: Float[Array, "weights 2"]  # of the controls, and of the bath
    sampled_strength: Any = 1.0  # how much the sampled actions still count

    def mix(self, batch: Batch) -> Array:
        """The coefficients that scalarise the critics' outputs."""
        weighted = self.actor.settings.critic == "weighted"
        return jnp.ones((1, 1)) if weighted else self.actor.observer.mix(batch.prices)

    def soft_value(
        self, policy: Any, critics: Any, batch: Batch, nudges: Any = 0.0, *, target: bool
    ) -> tuple[Array, Draw]:
        """Return V = Σ_d π(d) [min Q(s, u_d, d)] + α_C H_C + α_D H_D, at s or for a `target` at s'.

        `nudges` move the state from which the table steps, for each bath.
        """
        seen = batch.transitions.after if target else batch.transitions.before
        view, states = self.actor.view(seen, batch.prices), seen.state[:, None]
        draw = self.actor.draw(policy, view, batch.noise[:, int(target)])
        critic = critic_for(self.actor)
        q = critic.of_draw(critics, states + nudges, view, draw.x)
        # Where each objective has its own critics, each obeys its own Bellman equation.
        q = (
            q.min(0)
            if target and self.actor.settings.critic == "separate"
            else self._lower(q, batch)
        )
        value = (draw.probability[..., None] * q).sum(1)
        if isinstance(critic, ModelBasedCritic):
            value += UNCHOSEN * sampled_actions.only_gradient(q).sum(1)
            if batch.sampled is not None:
                of_sampled = critic.of_options(critics, states, view, batch.sampled)
                batch = batch._replace(sampled=self.actor.allowed(view.held, batch.sampled)[0])
                gain = self._gain_from_best(batch, self._lower(of_sampled, batch), draw, q, value)
                value += self.sampled_strength * gain
        bonus = (self.temperatures[batch.weight] * draw.entropies).sum(-1, keepdims=True)
        return value + bonus, draw

    def _lower(self, q: Array, batch: Batch) -> Array:
        """Clipped double Q-learning: return the values of the twin whose mix is lower."""
        mixed = (q * self.mix(batch)[:, None]).sum(-1, keepdims=True)
        return jnp.where(mixed[0] <= mixed[-1], q[0], q[-1])

    def _gain_from_best(
        self, batch: Batch, of_sampled: Array, draw: Draw, q: Array, value: Array
    ) -> Array:
        """Raise the value to that of the best sampled action, and pull the policy towards that."""
        mix, rows = self.mix(batch), jnp.arange(len(q))
        best = (of_sampled * mix[:, None]).sum(-1).argmax(1)
        (x, bath), its_value = pytrees.pick((batch.sampled, of_sampled), (rows, best))
        advantage = ((its_value - q[rows, bath]) * mix).sum(-1)
        pull = sampled_actions.pull(draw.unsquashed[rows, bath], x - draw.x[rows, bath], advantage)
        pull *= jax.lax.stop_gradient(draw.probability[rows, bath]) + UNCHOSEN
        gain = jax.lax.stop_gradient(its_value - value)
        return pull[:, None] + jnp.where((gain * mix).sum(-1, keepdims=True) > 0, gain, 0)

    def policy(
        self, policy: Any, batch: Batch, critics: Any, nudges: Any = 0.0
    ) -> tuple[Array, tuple[Array, Draw]]:
        """L_π = -E[V(s)]. Also return V(s) and the policy's draw."""
        value, draw = self.soft_value(policy, critics, batch, nudges, target=False)
        return -(value * self.mix(batch)).sum(-1).mean(), (value, draw)

    def model_based(
        self, policy: Any, batch: Batch, targets: Any, axes: Array
    ) -> tuple[Any, tuple[Target, Array]]:
        """Return the gradient of L_π, then the TD target of V and the entropies.

        The policy's own objective is that target, so one pass gives them all. `axes` has a row for
        each feature: the change of the state that raises it by 1.
        """
        samples, size = batch.transitions.before.state.shape
        nudges = jnp.zeros((samples, self.actor.space.contacts, size))
        gradient = jax.grad(self.policy, (0, 3), has_aux=True)
        (grads, by_bath), (value, draw) = gradient(policy, batch, targets, nudges)
        # L_π is minus a mean over samples, and counts each bath by UNCHOSEN more than V does.
        chosen = draw.probability / (draw.probability + UNCHOSEN)
        of_value = -samples * (chosen[..., None] * by_bath).sum(1) @ axes.T
        return grads, (Target(value, of_value), draw.entropies)

    def td_target(self, policy: Any, targets: Any, batch: Batch, shaping: Any) -> Array:
        """y = r + γ V(s'), over n steps."""
        s = self.actor.settings
        rewards = batch.transitions.rewards * s.discount ** jnp.arange(s.n_step)[:, None]
        reward = rewards.sum(1) + shaping
        if s.critic == "weighted":
            reward = (reward * self.actor.observer.mix(batch.prices)).sum(-1, keepdims=True)
        later = self.soft_value(policy, targets, batch, target=True)[0]
        return reward + s.discount**s.n_step * later

    def critics(self, critics: Any, batch: Batch, target: Target) -> tuple[Array, None]:
        """L_Q = E[(Q - y)²], added over the twins and objectives.

        A model-based policy follows only the gradients of V, so these are fitted too. That is
        Sobolev training (Czarnecki et al., arXiv:1706.04859).
        """
        critic, seen = critic_for(self.actor), batch.transitions.before
        view = self.actor.view(seen, batch.prices)
        if not isinstance(critic, ModelBasedCritic):
            values = critic.of_actions(critics, view, batch.transitions.actions)
            return self._misfit(values - target.value), None
        values, gradients = critic.with_gradients(critics, view, self.mix(batch))
        errors = gradients[..., : target.gradient.shape[1]] - target.gradient
        clipped = self.actor.observer.out_of_distribution(seen.state)[:, None]
        of_gradients = self._misfit(jnp.where(clipped, 0, errors))
        of_values = self._misfit(values - target.value)
        return of_values + self.actor.settings.gradient_weight * of_gradients, None

    def _misfit(self, errors: Float[Array, "twins batch n"]) -> Array:
        robust = self.actor.settings.huber
        squares = 2 * optax.huber_loss(errors, delta=USUAL_ERROR) if robust else errors**2
        return squares.mean(1).sum()

    def potential(self, potential: Any, batch: Batch) -> tuple[Array, Array]:
        """The spread of r + Φ(s') - Φ(s). Also return the added term.

        Heat that flows in and out again swamps the net gain, and Φ takes it out. The term is left
        undiscounted: it then sums to zero over any cycle, and no cycle's score changes.
        """
        before, _, rewards, after = batch.transitions
        stored: Any = [
            Potential(rewards.shape[-1]).apply(potential, self.actor.view(s, batch.prices))
            for s in (before, after)
        ]
        shaping = stored[1] - stored[0]
        shaped = rewards.sum(1) + shaping
        return optax.huber_loss(shaped - shaped.mean(0), delta=USUAL_SWING).mean(), shaping


def bath_penalty(
    recent_baths: Int[Array, "batch length"], contacts: int, size: Any, least: int
) -> Array:
    """The paper's penalty for using a bath fewer than `least` times."""
    counts = (recent_baths[..., None] == jnp.arange(contacts - 1)).sum(1)
    return -size * (1 - counts / least).clip(0).sum(-1)
