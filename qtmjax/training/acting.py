"""Stepping the environments: exploring in training, and rolling out the final policy."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Float

from qtmjax.agent import schedules
from qtmjax.agent.actor import Actor
from qtmjax.agent.losses import bath_penalty
from qtmjax.agent.replay import Observation, ReplayBuffer, empty_buffer
from qtmjax.settings.tables import Settings
from qtmjax.steps.actions import WIDE_REACH, Actions, choose
from qtmjax.steps.exploration import GOLDEN, paces
from qtmjax.steps.limits import Limits
from qtmjax.support import pytrees
from qtmjax.training.task import Task

RUNNING_MEAN_STEPS = 300  # several periods of any usual cycle
SLOWEST_PACE, FASTEST_PACE = 0.02, 0.5  # of exploring: the chance of a new action at each step
CHANGES_IN_A_TURN = 8  # of the random action, before the policy takes over for as long
FULL_SPEED = 0.99  # of the limit on a move, which rounding may miss


class Environments(NamedTuple):
    """The environments, and what the agent remembers of them."""

    hidden: Float[Array, "environments n"] | None  # the machines' states; absent on a table
    buffer: ReplayBuffer
    running_mean: Float[Array, "environments objectives"]


def new_environments(
    task: Task, settings: Settings, copies: int, replay: int, *, on_machine: bool
) -> Environments:
    """Their buffer holds `replay` steps, and the history before the first."""
    observer, hidden = task.observer, None
    if on_machine:
        assert task.machine is not None
        hidden = jnp.tile(task.machine.initial_state(), (copies, 1))
    states: Any = jnp.tile(observer.steps.start if observer.steps else observer.centre, (copies, 1))
    states = hidden if settings.agent.observation == "state" else states
    slots = replay + max(settings.agent.history, task.limits.lookback) + 2
    buffer = empty_buffer(task.space, slots, states, observer.objectives)
    return Environments(hidden, buffer, jnp.zeros((copies, observer.objectives)))


def observed(envs: Environments, t: Array, length: int) -> Observation:
    each = jnp.arange(len(envs.running_mean))
    return envs.buffer.observe(jnp.full_like(each, t), each, length)


def step_environments(
    task: Task, settings: Settings, actor: Actor, policy: Any, envs: Environments, t: Array
) -> Environments:
    """Take one step of training: act, and store the transitions."""
    each, seen = jnp.arange(len(envs.running_mean)), observed(envs, t, actor.length)
    c = schedules.weights(settings.schedule, task.c, t / settings.training.steps)
    actions = actor.act(policy, seen, task.prices_at(c)[each % len(task.c)], task.key("act", t))
    actions = actor.shielded(_with_exploration(task, settings, actions, seen, t), seen)
    return _advance(task, settings, envs, seen, actions, t, task.key("step", t))


def _with_exploration(
    task: Task, settings: Settings, actions: Actions, seen: Observation, t: Array
) -> Actions:
    """Put random actions in the place of some, since values drift where the policy never goes.

    Each exploring environment holds them at its own pace, as in temporally extended ε-greedy
    (Dabney et al., arXiv:2006.01782), and takes turns with the policy.
    """
    s, each = settings.training, np.arange(len(actions.bath))
    pace: Any = paces(SLOWEST_PACE, FASTEST_PACE, len(each), settings.measuring.run_length)
    its_turn = (t * pace / CHANGES_IN_A_TURN + each * GOLDEN**2) % 2 < 1
    exploring = its_turn & (each < len(each) * s.exploring_share)

    starting = t < s.random_steps
    pace, reach = jnp.where(starting, 1.0, pace), jnp.where(starting, 1.0, WIDE_REACH)
    last = _heading(task.limits, seen.recent)
    at_random = _wander(task.key("wander", t), last, task.space.contacts, pace, reach)
    return choose(exploring | starting, at_random, actions)


def _wander(key: Array, last: Actions, contacts: int, pace: Array, reach: Array) -> Actions:
    """Keep each part of the last action or, with probability `pace`, draw it again.

    A `reach` above 1 piles some draws on the ends of the range.
    """
    dice = random.uniform(key, (*last.bath.shape, 3 + last.x.shape[-1]))
    x, bath = (reach * (2 * dice[..., 3:] - 1)).clip(-1, 1), (contacts * dice[..., 2]).astype(int)
    new_x, new_bath = dice[..., 0] < pace, dice[..., 1] < pace
    return Actions(jnp.where(new_x[..., None], x, last.x), jnp.where(new_bath, bath, last.bath))


def _heading(limits: Limits, recent: Actions) -> Actions:
    """Return the last action or, where a control moves as fast as it may, the end ahead of it."""
    last = pytrees.pick(recent, (slice(None), -1))
    if limits.slew is None:
        return last
    move = last.x - recent.x[:, -2]
    return last._replace(
        x=jnp.where(jnp.abs(move) > FULL_SPEED * limits.slew, jnp.sign(move), last.x)
    )


def _advance(
    task: Task,
    settings: Settings,
    envs: Environments,
    seen: Observation,
    actions: Actions,
    t: Array,
    key: Array,
) -> Environments:
    """Step the table and the machine, or whichever of them the environments have."""
    observer, s, hidden, state = task.observer, settings.agent, envs.hidden, seen.state
    objectives = jnp.zeros_like(envs.running_mean)
    if observer.steps is not None:
        state, objectives = observer.step(state, actions)
    if hidden is not None:
        box: Any = task.machine
        shape = settings.measuring.hold, len(hidden), box.draws
        noise = random.normal(key, (math.prod(shape),)).reshape(shape)  # flat is faster
        hidden, outputs = jax.lax.scan(lambda now, z: box.step(now, actions, z), hidden, noise)
        objectives = outputs.mean(0)[:, : observer.objectives]
        state = hidden if s.observation == "state" else state
    rewards = objectives / observer.units
    if s.bath_minimum:
        baths = jnp.column_stack([observed(envs, t, s.history - 1).recent.bath, actions.bath])
        rewards += bath_penalty(baths, task.space.contacts, s.bath_penalty, s.bath_minimum)[:, None]
    averaged = jnp.minimum(t + 1, RUNNING_MEAN_STEPS)
    mean = envs.running_mean + (objectives - envs.running_mean) / averaged
    return Environments(hidden, envs.buffer.add(t, actions, rewards, state), mean)


def rollout_steps(settings: Settings) -> int:
    return 2 * settings.measuring.run_length + settings.agent.length


def rollout(task: Task, settings: Settings, policy: Any, *, median: bool = False) -> Actions:
    """Return the settled actions of the deterministic policy, steps by weights.

    It takes the likeliest bath, or keeps each for its `median` time under the stochastic policy.
    Only an agent that is shown the state needs the machine for this.
    """
    actor, copies = (
        Actor(settings.agent, task.space, task.observer, limits=task.limits),
        len(task.c),
    )
    on_machine = settings.agent.observation == "state"
    envs = new_environments(task, settings, copies, 0, on_machine=on_machine)

    def step(carry: tuple[Environments, Array], t: Array) -> tuple[tuple, Actions]:
        envs, staying = carry
        seen = observed(envs, t, actor.length)
        # The first state is made up, and a deterministic policy may never leave it. So sample.
        starting = t < settings.measuring.run_length // 2
        actions = actor.act(policy, seen, task.prices, task.key("act", t), sampling=starting)
        if median:
            at_median, staying = actor.act_at_median(policy, seen, task.prices, staying)
            actions = choose(jnp.full(copies, starting), actions, at_median)
        actions = actor.shielded(actions, seen)
        envs = _advance(task, settings, envs, seen, actions, t, task.key("rollout", t))
        return (envs, staying), actions

    actions = jax.lax.scan(step, (envs, jnp.ones(copies)), jnp.arange(rollout_steps(settings)))[1]
    return pytrees.pick(actions, slice(-3 * settings.measuring.run_length // 2, None))
