"""The losses of soft actor-critic, with a hybrid action, two temperatures and two objectives."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from qtmjax.agent.actor import Actor
from qtmjax.agent.critics import LookaheadCritic, critic_for
from qtmjax.agent.networks import Potential
from qtmjax.agent.replay import Observation, Transitions


class Batch(NamedTuple):
    transitions: Transitions
    weight: Int[Array, " batch"]  # the index of the weight that each transition is learned at
    c: Float[Array, " batch"]
    noise: Float[Array, "batch 2 baths controls"]  # for the policy at s, and at s'


@dataclasses.dataclass(frozen=True)
class Losses:
    """Every loss takes its own parameters and a batch, and returns (loss, details)."""

    actor: Actor
    temperatures: Float[Array, "weights 2"]

    def worth(self, batch: Batch) -> Float[Array, "batch 2"]:
        """The worth of each reward, leaning a little towards power.

        Near the optimum that costs only in second order, yet it widens a thin lead over doing
        nothing in first order.
        """
        return self.actor.memory.mix(batch.c + self.actor.settings.lean * (1 - batch.c))

    def mix(self, batch: Batch) -> Array:
        """The worth of each of the critics' outputs."""
        weighted = self.actor.settings.critic == "weighted"
        return jnp.ones((1, 1)) if weighted else self.worth(batch)

    def soft_value(
        self, policy: Any, critics: Any, seen: Observation, batch: Batch, *, target: bool
    ) -> tuple[Array, Array]:
        """Return V = Σ_d π(d) [min Q(s, u_d, d)] + α_C H_C + α_D H_D, and the two entropies."""
        view = self.actor.view(seen, batch.c)
        draw = self.actor.draw(policy, view, batch.noise[:, int(target)])
        q = critic_for(self.actor).of_draw(critics, seen.state, view, draw.x)
        if target and self.actor.settings.critic == "separate":
            q = q.min(0)  # each objective obeys its own Bellman equation
        else:
            worth = (q * self.mix(batch)[:, None]).sum(-1, keepdims=True)
            q = jnp.where(worth[0] <= worth[-1], q[0], q[-1])
        bonus = (self.temperatures[batch.weight] * draw.entropies).sum(-1, keepdims=True)
        return (draw.probability[..., None] * q).sum(1) + bonus, draw.entropies

    def policy(self, policy: Any, batch: Batch, critics: Any) -> tuple[Array, tuple[Array, Array]]:
        """L_π = -E[V(s)]. Also return V(s) and the entropies."""
        before = batch.transitions.before
        value, entropies = self.soft_value(policy, critics, before, batch, target=False)
        return -(value * self.mix(batch)).sum(-1).mean(), (value, entropies)

    def bellman_goal(self, policy: Any, targets: Any, batch: Batch, shaping: Any) -> Array:
        """y = r + γ V(s'), over n steps."""
        s = self.actor.settings
        rewards = batch.transitions.rewards * s.discount ** jnp.arange(s.n_step)[:, None]
        reward = rewards.sum(1) + shaping
        if s.critic == "weighted":
            reward = (reward * self.worth(batch)).sum(-1, keepdims=True)
        later = self.soft_value(policy, targets, batch.transitions.after, batch, target=True)[0]
        return reward + s.discount**s.n_step * later

    def critics(self, critics: Any, batch: Batch, goal: Array) -> tuple[Array, None]:
        """L_Q = E[(Q - y)²], added over the twins and objectives."""
        critic, view = critic_for(self.actor), self.actor.view(batch.transitions.before, batch.c)
        if isinstance(critic, LookaheadCritic):
            error = goal - critic.of_states(critics, view.features, view.weight)
        else:
            error = goal - critic.of_actions(critics, view, batch.transitions.actions)
        robust = self.actor.settings.huber
        squares = 2 * optax.huber_loss(error, delta=2.0) if robust else error**2
        return squares.mean(1).sum(), None

    def potential(self, potential: Any, batch: Batch) -> tuple[Array, Array]:
        """The spread of r + Φ(s') - Φ(s). Also return the added term.

        Heat that flows in and out again swamps the net gain, and Φ takes it out. The term is left
        undiscounted: it then sums to zero over any cycle, and no cycle's score changes.
        """
        before, _, rewards, after = batch.transitions
        stored: Any = [
            Potential().apply(potential, self.actor.view(s, batch.c)) for s in (before, after)
        ]
        shaping = stored[1] - stored[0]
        shaped = rewards.sum(1) + shaping
        return optax.huber_loss(shaped - shaped.mean(0), delta=5.0).mean(), shaping


def bath_penalty(recent_baths: Int[Array, "batch length"], size: Any, least: int) -> Array:
    """The paper's penalty for using the hot or the cold bath fewer than `least` times."""
    counts = (recent_baths[..., None] == jnp.arange(2)).sum(1)
    return -size * (1 - counts / least).clip(0).sum(-1)
