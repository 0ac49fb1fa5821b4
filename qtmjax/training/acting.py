"""Stepping the environments: in training, and to roll out the deterministic policy."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float

from qtmjax.agent import schedules
from qtmjax.agent.actor import Actor
from qtmjax.agent.replay import Observation, ReplayBuffer, empty_buffer
from qtmjax.settings.tables import Settings
from qtmjax.steps.actions import Actions, choose
from qtmjax.support import pytrees
from qtmjax.training.task import Task

RUNNING_MEAN_STEPS = 300  # several periods of any usual cycle
EXPLORING_SHARE = 0.2  # of the environments
TURNS_IN_A_RUN = 8  # of such an environment, between the policy and its random run
RUNAWAY = 8  # standard deviations of the explored states, beyond the first state


class Environments(NamedTuple):
    """The environments, and what the agent remembers of them."""

    hidden: Float[Array, "environments n"] | None  # the machines' states; absent on a table
    buffer: ReplayBuffer
    running_mean: Float[Array, "environments objectives"]


def new_environments(task: Task, actor: Actor, copies: int, replay: int) -> Environments:
    """Their buffer holds `replay` steps, and the history before the first."""
    observer = task.observer
    hidden, states = jax.tree.map(lambda one: one.repeat(copies, 0), _first_states(task))
    buffer = empty_buffer(task.space, replay + actor.length + 2, states, observer.objectives)
    return Environments(hidden, buffer, jnp.zeros((copies, observer.objectives)))


def _first_states(task: Task) -> tuple[Any, Array]:
    """Return the machine's and the observer's. They come to agree as the machine forgets."""
    observer = task.observer
    hidden: Any = task.machine and task.machine.initial_state()[None]
    return hidden, observer.centre[None] if observer.reading is None else observer.read(hidden)


def observed(envs: Environments, t: Array, length: int) -> Observation:
    each = jnp.arange(len(envs.running_mean))
    return envs.buffer.observe(jnp.full_like(each, t), each, length)


def step(
    task: Task,
    settings: Settings,
    actor: Actor,
    policy: Any,
    envs: Environments,
    t: Array,
    noise: Array,
) -> Environments:
    """Take one step of training: act, and store the transitions."""
    each, seen = jnp.arange(len(envs.running_mean)), observed(envs, t, actor.length)
    c = schedules.weights(settings.schedule, task.c, t / settings.training.steps)
    actions = actor.act(policy, seen, task.prices_at(c)[each % len(task.c)], noise)

    # Values drift where the policy never goes, so some environments take turns with a random run.
    runs: Any = task.random_runs
    its_turn = (t * TURNS_IN_A_RUN // settings.measuring.run_length + each // len(task.c)) % 2 == 0
    explores = its_turn & (each < EXPLORING_SHARE * len(each)) & (not settings.agent.is_the_papers)
    x, bath = pytrees.pick(runs, (t % len(runs.bath), each % runs.bath.shape[1]))
    at_random = Actions(x, bath.astype(int))
    actions = choose(explores | (t < settings.training.random_steps), at_random, actions)
    if task.limits:
        actions = actor.allowed(task.limits.held(*seen.recent), actions)[0]
    return _advance(task, settings.measuring.hold, envs, seen, actions, t)


def _advance(
    task: Task, hold: int, envs: Environments, seen: Observation, actions: Actions, t: Array
) -> Environments:
    """Step the table and the machine, or whichever of them the environments have."""
    observer, box, state = task.observer, task.machine, seen.state
    hidden: Any = envs.hidden
    objectives = jnp.zeros_like(envs.running_mean)
    if observer.steps is not None:
        state, objectives = observer.step(state, actions)
    if box is not None:
        shape = hold, len(state), box.draws
        noise = random.normal(task.key("step", t), (math.prod(shape),))  # flat is faster
        hidden, outputs = jax.lax.scan(
            lambda now, z: box.step(now, actions, z), hidden, noise.reshape(shape)
        )
        objectives = outputs.mean(0)[:, : observer.objectives]
    if observer.reading is not None:
        state = observer.read(hidden)

    # Parametric resonance can pump a machine until it overflows. Such a copy starts again.
    first = _first_states(task)
    pumped = (observer.distance(state) > RUNAWAY + observer.distance(first[1]))[:, None]
    hidden, state = jax.tree.map(lambda a, b: jnp.where(pumped, a, b), first, (hidden, state))
    averaged = jnp.minimum(t + 1, RUNNING_MEAN_STEPS)
    mean = envs.running_mean + (objectives - envs.running_mean) / averaged
    return Environments(
        hidden, envs.buffer.add(t, actions, objectives / observer.units, state), mean
    )


def rollout(
    task: Task, actor: Actor, policy: Any, hold: int, run_length: int, *, median: bool = False
) -> Actions:
    """Return the settled actions of the deterministic policy, weights by steps.

    It takes the likeliest bath, or keeps each for its `median` time under the stochastic policy.
    """
    copies = len(task.c)
    noise = random.normal(task.key("rollout"), (run_length // 2, copies, 1 + task.space.controls))

    def advance(carry: tuple[Environments, Array], t: Array) -> tuple[tuple, Actions]:
        envs, staying = carry
        seen = observed(envs, t, actor.length)
        # The first state is made up, and a deterministic policy may never leave it. So sample.
        starting = t < run_length // 2
        actions = actor.act(policy, seen, task.prices, noise[t % len(noise)], sampling=starting)
        if median:
            at_median, staying = actor.act_at_median(policy, seen, task.prices, staying)
            actions = choose(jnp.full(copies, starting), actions, at_median)
        return (_advance(task, hold, envs, seen, actions, t), staying), actions

    first = new_environments(task, actor, copies, 0), jnp.ones(copies)
    actions = jax.lax.scan(advance, first, jnp.arange(2 * run_length + actor.network.history))[1]
    return jax.tree.map(lambda part: part[-3 * run_length // 2 :].swapaxes(0, 1), actions)
