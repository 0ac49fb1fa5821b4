"""Stepping the environments: exploring in training, and rolling out the final policy."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.agent import schedules
from qtmjax.agent.actor import Actor
from qtmjax.agent.losses import bath_penalty
from qtmjax.agent.observer import Observer
from qtmjax.agent.replay import Observation
from qtmjax.machines import black_box
from qtmjax.pipeline.settings import Settings
from qtmjax.pipeline.task import Task
from qtmjax.pipeline.workspace import Environments, capacity, new_environments
from qtmjax.steps.limits import Limits
from qtmjax.support import pytrees
from qtmjax.surrogate.actions import WIDE_REACH, Actions, choose, slowed, wander

RUNNING_MEAN_STEPS = 300  # several periods of any usual cycle
SLOWEST_PACE, FASTEST_PACE = 0.02, 0.5  # of exploring: the chance of a new action at each step
CHANGES_IN_A_TURN = 8  # of the random action, before the policy takes over for as long
GOLDEN = 0.618  # its multiples spread evenly, however many environments there are
FULL_SPEED = 0.99  # of the limit on a move, which rounding may miss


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
    ending = None
    if settings.refits:  # the surrogate is fitted to whole episodes, whose first state it knows
        ending = each < episodic(task, settings)
        ending &= (t + 1) % settings.measuring.run_length == 0
    return _advance(task, settings, actor, envs, seen, actions, t, task.key("step", t), ending)


def episodic(task: Task, settings: Settings) -> int:
    """Return how many environments work in episodes. The rest go on, for the learning curves."""
    return max(settings.training.environments - 1, 1) * len(task.c)


def _with_exploration(
    task: Task, settings: Settings, actions: Actions, seen: Observation, t: Array
) -> Actions:
    """Put random actions in the place of some, since values drift where the policy never goes.

    Each exploring environment holds them at its own pace, as in temporally extended ε-greedy
    (Dabney et al., arXiv:2006.01782), and takes turns with the policy.
    """
    s, each = settings.training, jnp.arange(len(actions.bath))
    pace = SLOWEST_PACE * (FASTEST_PACE / SLOWEST_PACE) ** (each * GOLDEN % 1)
    pace = slowed(pace, settings.measuring.run_length)
    its_turn = (t * pace / CHANGES_IN_A_TURN + each * GOLDEN**2) % 2 < 1
    exploring = its_turn & (each < len(each) * s.exploring_share)

    starting = t < s.random_steps
    pace, reach = jnp.where(starting, 1.0, pace), jnp.where(starting, 1.0, WIDE_REACH)
    last = _heading(task.limits, seen.recent)
    at_random = wander(task.key("wander", t), last, task.space.contacts, pace, reach)
    return choose(exploring | starting, at_random, actions)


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
    actor: Actor,
    envs: Environments,
    seen: Observation,
    actions: Actions,
    t: Array,
    key: Array,
    ending: Array | None = None,
) -> Environments:
    """Step the surrogate and the machine, or whichever of them the environments have.

    Where an episode is `ending`, both then start again, in step with each other.
    """
    observer, s, hidden, state = actor.observer, settings.agent, envs.hidden, seen.state
    objectives = jnp.zeros_like(envs.running_mean)
    if observer.surrogate is not None:
        state, objectives = observer.surrogate.step(state, actions)
    if hidden is not None:
        assert task.machine is not None
        hold = settings.measuring.hold
        hidden, objectives = black_box.step(task.machine, hidden, actions, key, hold)
        state = hidden if s.observation == "state" else state
        if ending is not None:
            state = jnp.where(ending[:, None], 0, state)
            hidden = jnp.where(ending[:, None], black_box.start(task.machine, 1), hidden)
    rewards = objectives / observer.units
    if s.bath_minimum:
        baths = jnp.column_stack([observed(envs, t, s.history - 1).recent.bath, actions.bath])
        rewards += bath_penalty(baths, task.space.contacts, s.bath_penalty, s.bath_minimum)[:, None]
    averaged = jnp.minimum(t + 1, RUNNING_MEAN_STEPS)
    mean = envs.running_mean + (objectives - envs.running_mean) / averaged
    return Environments(hidden, envs.buffer.add(t, actions, rewards, state), mean)


def rollout_steps(settings: Settings) -> int:
    return 2 * settings.measuring.run_length + settings.agent.length


def rollout(
    task: Task, settings: Settings, observer: Observer, policy: Any, *, median: bool = False
) -> Actions:
    """Return the settled actions of the deterministic policy, steps by weights.

    It takes the likeliest bath, or keeps each for its `median` time under the stochastic policy.
    Only an agent that is shown the state needs the machine for this.
    """
    actor, copies = Actor(settings.agent, task.space, observer, limits=task.limits), len(task.c)
    on_machine, slots = settings.agent.observation == "state", capacity(task, settings, 0)
    envs = new_environments(task, observer, copies, slots, on_surrogate=not on_machine)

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
        envs = _advance(task, settings, actor, envs, seen, actions, t, task.key("rollout", t))
        return (envs, staying), actions

    actions = jax.lax.scan(step, (envs, jnp.ones(copies)), jnp.arange(rollout_steps(settings)))[1]
    return pytrees.pick(actions, slice(-3 * settings.measuring.run_length // 2, None))
