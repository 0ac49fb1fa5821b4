"""The training loop: act, remember, update. It runs on the device, in one compiled call."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import random
from jaxtyping import Array, Float

from qtmjax.agent import sampled_actions, schedules
from qtmjax.agent.actor import Actor
from qtmjax.agent.losses import Batch
from qtmjax.agent.sac import SAC, Learned
from qtmjax.problem import prices
from qtmjax.settings.tables import Settings
from qtmjax.support import pytrees
from qtmjax.training import acting
from qtmjax.training.acting import Environments
from qtmjax.training.task import Task

BATCH_AXIS = "batch"
SAMPLED_STEPS = 96  # of actions in each report: more than a period


class Division(NamedTuple):
    """How each batch is divided: among devices, and into slices on each. Neither changes it."""

    devices: int = 1
    slices: int = 1


class State(NamedTuple):
    """All that changes as one task trains."""

    learned: Learned
    envs: Environments


class Report(NamedTuple):
    """The state of training after a chunk, for each weight."""

    c: Float[Array, " weights"]
    objectives: Float[Array, "weights objectives"]  # running means, over their scales
    temperatures: Float[Array, "weights 2"]  # NaN once the agent has diverged
    x: Float[Array, "weights steps controls"]
    bath: Array

    @property
    def diverged(self) -> Any:
        """Whether each task's networks are no longer finite."""
        return ~np.isfinite(self.temperatures).all((-2, -1))

    def returns(self, b: np.ndarray | None) -> np.ndarray:
        """Return the running return at each weight, given the tasks' prices of fluctuations."""
        b = None if b is None else np.broadcast_to(b, self.c.shape)
        return (prices(self.c, b, self.objectives.shape[-1]) * np.asarray(self.objectives)).sum(-1)


def _update(
    task: Task,
    settings: Settings,
    sac: SAC,
    learned: Learned,
    envs: Environments,
    now: Array,
    step: Array,
) -> Learned:
    """Draw a batch from the `now` steps so far, and learn from it."""
    s, key = settings.agent, task.key("replay", step)
    shards = jax.lax.axis_size(sac.axis) if sac.axis else 1
    size = -(-s.batch // shards) * shards
    transitions, environment = envs.buffer.sample(key, now, size, sac.actor.length, s.n_step)
    index = environment % len(task.c)
    progress = now / settings.training.steps
    c = schedules.weights(settings.schedule, task.c, progress)
    shape = size, 2, task.space.contacts, task.space.controls
    noise = random.normal(task.key("draw", step), (math.prod(shape),))  # flat is faster
    sampled = None
    if s.sampled_actions and s.critic == "model-based":
        sampled = sampled_actions.drawn(
            task.key("sample", step), task.space, size, s.sampled_actions
        )
    batch = Batch(transitions, index, task.prices_at(c)[index], noise.reshape(shape), sampled)
    if sac.axis:  # every device draws the same batch, and works on its own share
        batch = pytrees.pick(pytrees.split_axis(batch, shards), jax.lax.axis_index(sac.axis))
    wanted = schedules.entropies(settings.schedule, task.space.controls, progress)
    wanted /= np.array([1, task.limits.dwell])  # the bath is a choice only now and then
    return sac.update(learned, batch, step, progress, wanted)


def start(task: Task, settings: Settings) -> State:
    t, actor = settings.training, Actor(settings.agent, task.space, task.observer, 0, task.limits)
    copies, on_machine = t.environments * len(task.c), not t.on_surrogate
    envs = acting.new_environments(task, settings, copies, t.replay, on_machine=on_machine)
    return State(SAC(actor).init(task.key("agent"), len(task.c)), envs)


def train(
    task: Task,
    settings: Settings,
    state: State,
    first: Array,
    steps: Array | int,
    learning: Array | int,
    *,
    division: Division,
) -> tuple[State, Report]:
    """Take `steps` from the `first`, in blocks. If `learning`, each ends with as many updates."""
    stretch = task.stretch * (settings.schedule.entropy_of == "u")
    actor = Actor(settings.agent, task.space, task.observer, stretch, task.limits)
    sac = SAC(actor, BATCH_AXIS if division.devices > 1 else None, division.slices)
    length, end = settings.training.update_every, first + steps
    first_update = jnp.asarray(settings.training.first_update, int)
    whole_blocks = length == 1 or (isinstance(steps, int) and steps % length == 0)

    def block(i: Array, carry: tuple[Learned, Environments]) -> tuple[Learned, Environments]:
        (learned, envs), begun = carry, first + i * length
        count = length if whole_blocks else jnp.minimum(length, end - begun)

        def explore(t: Array, envs: Environments) -> Environments:
            policy = learned.policy.params
            return acting.step_environments(task, settings, actor, policy, envs, begun + t)

        def update(t: Array, old: Learned) -> Learned:
            return _update(task, settings, sac, old, envs, begun + count, begun + t - first_update)

        envs = jax.lax.fori_loop(0, count, explore, envs)
        return jax.lax.fori_loop(0, count * learning, update, learned), envs

    blocks = -(-steps // length)
    learned, envs = jax.lax.fori_loop(0, blocks, block, (state.learned, state.envs))

    weights = len(task.c)
    sampled = min(SAMPLED_STEPS, len(envs.buffer.rewards))
    finite = jnp.isfinite(optax.tree.norm((learned.policy.params, learned.critics.params)))
    report = Report(
        schedules.weights(settings.schedule, task.c, end / settings.training.steps),
        envs.running_mean[-weights:] / task.observer.scales,
        jnp.where(finite, learned.temperatures.params, jnp.nan),
        *pytrees.pick(acting.observed(envs, end, sampled).recent, slice(-weights, None)),
    )
    return State(learned, envs), report
