"""Stepping the environments: exploring in training, and rolling out the final policy."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array

from qtmjax.agent import schedules
from qtmjax.agent.actor import Actor
from qtmjax.agent.losses import bath_penalty
from qtmjax.agent.memory import Memory
from qtmjax.agent.replay import Observation
from qtmjax.machines import black_box
from qtmjax.periodic.limits import Limits
from qtmjax.probing.actions import WIDE_REACH, Actions, choose, slowed, wander
from qtmjax.support import pytrees
from qtmjax.terms import prices
from qtmjax.training.settings import Settings
from qtmjax.training.task import Task
from qtmjax.training.workspace import World, capacity, new_world

RUNNING_MEAN_STEPS = 300  # several periods of any usual cycle
SLOWEST_PACE, FASTEST_PACE = 0.02, 0.5  # of roaming: the chance of a new action at each step
ROAMING_CHANGES = 8  # of the action, in one spell of roaming
GOLDEN = 0.618  # its multiples spread evenly, however many environments there are
FULL_SPEED = 0.99  # of the limit on a move, which rounding may miss
FORGIVEN = 0.1  # of a reward: so small an error of the filter is no surprise
ALARMING = 5.0  # a surprise, in rewards, as large as a usual reading
LARGEST_SURPRISE = 50.0  # already worse than any cycle is good; more would only swamp the critics


def observed(world: World, t: Array, length: int) -> Observation:
    environments = jnp.arange(len(world.running_mean))
    return world.ring.observe(jnp.full_like(environments, t), environments, length)


def _advance(
    task: Task,
    actor: Actor,
    world: World,
    seen: Observation,
    actions: Actions,
    t: Array,
    key: Array,
    hold: int,
    ending: Array | None = None,
) -> World:
    """Take one step in every environment: on the machine or, in a rehearsal, on the filter.

    Where an episode is `ending`, machine and filter then start again, in step with each other.
    """
    memory, settings, hidden, state = actor.memory, actor.settings, world.hidden, seen.state
    objectives = jnp.zeros_like(world.running_mean)
    if memory.filter is not None:
        state, objectives = memory.filter.step(state, actions)
    predicted = objectives
    if hidden is not None:
        assert task.machine is not None
        hidden, objectives = black_box.step(task.machine, hidden, actions, key, hold)
        state = hidden if settings.memory == "state" else state
        if ending is not None:
            state = jnp.where(ending[:, None], 0, state)
            hidden = jnp.where(ending[:, None], black_box.start(task.machine, 1), hidden)
    rewards = objectives / memory.units
    error = jnp.abs(rewards - predicted / memory.units) - FORGIVEN * jnp.abs(rewards)
    surprises = error.mean(-1) - memory.tolerance
    surprises = jnp.nan_to_num(surprises, nan=jnp.inf).clip(0, LARGEST_SURPRISE)
    surprises *= memory.filter is not None
    if settings.bath_minimum:
        earlier = observed(world, t, settings.history - 1).recent.bath
        baths = jnp.column_stack([earlier, actions.bath])
        rewards += bath_penalty(baths, settings.bath_penalty, settings.bath_minimum)[:, None]
    mean = world.running_mean + (objectives - world.running_mean) / jnp.minimum(
        t + 1, RUNNING_MEAN_STEPS
    )
    return World(hidden, world.ring.add(t, actions, rewards, state, surprises), mean, surprises)


def step_environments(
    task: Task, settings: Settings, actor: Actor, policy: Any, world: World, t: Array
) -> World:
    """Act by the stochastic policy, or at random where the settings say so."""
    s = settings.training
    progress, environment = t / s.steps, jnp.arange(len(world.running_mean))
    c = schedules.weights(settings.schedule, task.c, progress)
    own_prices = prices(c, task.b)[environment % len(task.c)]
    seen = observed(world, t, actor.length)
    # Values drift wherever the policy no longer goes, so some environments keep roaming: each at
    # its own pace, and in turn with the policy, which has to find its way back.
    pace = SLOWEST_PACE * (FASTEST_PACE / SLOWEST_PACE) ** (environment * GOLDEN % 1)
    pace = slowed(pace, settings.measuring.run_length)
    roaming = (t * pace / ROAMING_CHANGES + environment * GOLDEN**2) % 2 < 1
    roaming &= environment < len(environment) * s.roaming
    starting = t < s.random_steps
    last = _heading(task.limits, seen.recent)
    pace, reach = jnp.where(starting, 1.0, pace), jnp.where(starting, 1.0, WIDE_REACH)
    at_random = wander(task.key("wander", t), last, task.space.baths, pace, reach)
    actions = choose(
        roaming | starting, at_random, actor.act(policy, seen, own_prices, task.key("act", t))
    )
    # The filter can lose sight of a machine that is pumped, and the readings do not.
    alarm = world.surprises > ALARMING
    actions, hold = actor.guarded(actions, seen, alarm), settings.measuring.hold
    ending = None
    if settings.refits:  # a stretch from the middle would ask the filter for a state it never saw
        ending = environment < episodic(task, settings)
        ending &= (t + 1) % settings.measuring.run_length == 0
    world = _advance(task, actor, world, seen, actions, t, task.key("step", t), hold, ending)
    if s.rehearse:
        return _restarted(world, t + 1, s.restarts, len(task.c), task.key("restart", t))
    return world


def _heading(limits: Limits, recent: Actions) -> Actions:
    """Return the last action or, where a control moves as fast as it may, the end ahead of it."""
    last = pytrees.pick(recent, (slice(None), -1))
    if limits.slew is None:
        return last
    move = last.x - recent.x[:, -2]
    return last._replace(
        x=jnp.where(jnp.abs(move) > FULL_SPEED * limits.slew, jnp.sign(move), last.x)
    )


def episodic(task: Task, settings: Settings) -> int:
    """Return how many environments work in episodes. The rest go on, for the learning curves."""
    return max(settings.training.environments - 1, 1) * len(task.c)


def _restarted(world: World, t: Array, chance: float, weights: int, key: Array) -> World:
    """Move some environments to another's state, so that idle ones do not flood the replay.

    The last environment of each weight stays undisturbed, for the learning curves.
    """
    ring, environment = world.ring, jnp.arange(len(world.running_mean))
    luck, other = random.uniform(key, (2, len(environment)))
    moved = (luck < chance) & (environment < len(environment) - weights)
    source = jnp.where(moved, (other * len(environment)).astype(int), environment)
    slot = t % len(ring.states)
    return world._replace(
        ring=ring._replace(states=ring.states.at[slot].set(ring.states[slot, source]))
    )


def rollout_steps(settings: Settings) -> int:
    return 2 * settings.measuring.run_length + settings.agent.length


def rollout(
    task: Task, settings: Settings, memory: Memory, policy: Any, *, median: bool = False
) -> Actions:
    """Return the settled actions of the deterministic policy, steps by weights.

    It takes the likeliest bath, or keeps each for its `median` time under the stochastic policy.
    An agent that remembers only its own actions needs no machine for this.
    """
    actor, copies = Actor(settings.agent, task.space, memory, limits=task.limits), len(task.c)
    sees_state = settings.agent.memory == "state"
    world = new_world(task, memory, copies, capacity(task, settings, 0), rehearse=not sees_state)

    def step(carry: tuple[World, Array], t: Array) -> tuple[tuple[World, Array], Actions]:
        world, staying = carry
        seen = observed(world, t, actor.length)
        if median:
            actions, staying = actor.act_at_median(policy, seen, task.prices, staying)
        else:
            actions = actor.act(policy, seen, task.prices)
        if settings.agent.memory == "history":
            # The first history is made up, and a policy that never met it may stay there for ever.
            starting = jnp.full(copies, t < settings.measuring.run_length // 2)
            sampled = actor.act(policy, seen, task.prices, task.key("act", t))
            actions = choose(starting, sampled, actions)
        actions = actor.guarded(actions, seen)
        key, hold = task.key("rollout", t), settings.measuring.hold
        return (_advance(task, actor, world, seen, actions, t, key, hold), staying), actions

    actions = jax.lax.scan(step, (world, jnp.ones(copies)), jnp.arange(rollout_steps(settings)))[1]
    return pytrees.pick(actions, slice(-3 * settings.measuring.run_length // 2, None))
