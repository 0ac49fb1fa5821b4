"""The replay buffer. It stores each action once, and gathers histories by index."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from qtmjax.problem import MEANS, ActionSpace
from qtmjax.steps.actions import Actions, neutral
from qtmjax.support import pytrees


class Observation(NamedTuple):
    state: Float[Array, "batch size"]  # of the table or the machine; empty for a history
    recent: Actions  # batch × length, oldest first


class Transitions(NamedTuple):
    before: Observation
    actions: Actions
    rewards: Float[Array, "batch objectives"]
    after: Observation


class ReplayBuffer(NamedTuple):
    """Slot t % capacity holds the state before step t, its actions and its rewards."""

    states: Float[Array, "capacity environments size"]
    actions: Actions
    rewards: Float[Array, "capacity environments objectives"]

    def add(self, t: Array, actions: Actions, rewards: Array, next_states: Array) -> "ReplayBuffer":
        capacity = len(self.rewards)
        now = t % capacity
        return ReplayBuffer(
            self.states.at[(t + 1) % capacity].set(next_states),
            Actions(
                self.actions.x.at[now].set(actions.x), self.actions.bath.at[now].set(actions.bath)
            ),
            self.rewards.at[now].set(rewards),
        )

    def observe(self, t: Array, environment: Array, length: int) -> Observation:
        """Return what could be seen before step `t`, with the last `length` actions."""
        capacity = len(self.rewards)
        past = (t[..., None] + jnp.arange(-length, 0)) % capacity
        recent = pytrees.pick(self.actions, (past, environment[:, None]))
        return Observation(self.states[t % capacity, environment], recent)

    def sample(
        self, dice: Float[Array, "2 batch"], now: Array, length: int
    ) -> tuple[Transitions, Array]:
        """Pick transitions of the `now` steps so far, by uniform `dice`. Say whose they are."""
        capacity, environments = self.rewards.shape[:2]
        oldest = jnp.maximum(0, now - capacity + length + 1)
        t = jnp.minimum(oldest + (dice[0] * (now - oldest)).astype(int), now - 1)
        environment = jnp.minimum((dice[1] * environments).astype(int), environments - 1)
        transitions = Transitions(
            self.observe(t, environment, length),
            pytrees.pick(self.actions, (t % capacity, environment)),
            self.rewards[t % capacity, environment],
            self.observe(t + 1, environment, length),
        )
        return transitions, environment


def empty_buffer(
    space: ActionSpace,
    capacity: int,
    states: Float[Array, "environments size"],
    objectives: int = MEANS,
) -> ReplayBuffer:
    shape = capacity, len(states)
    first = lax.optimization_barrier(states)  # or the compiler would work out the whole ring
    slots = jnp.zeros((capacity, *states.shape)).at[0].set(first)
    rewards = jnp.zeros((*shape, objectives))
    return ReplayBuffer(slots, neutral(space, *shape), rewards)
