"""The training loop: act, remember, update. It runs on the device, in one compiled call."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Float

from qtmjax.agent import rivals, schedules
from qtmjax.agent.actor import Actor
from qtmjax.agent.losses import Batch
from qtmjax.agent.memory import REWARD_UNIT
from qtmjax.agent.sac import SAC, Learned
from qtmjax.probing.runs import Runs
from qtmjax.support import pytrees
from qtmjax.terms import prices
from qtmjax.training import acting
from qtmjax.training.settings import Settings
from qtmjax.training.task import Task
from qtmjax.training.workspace import Workspace, World

BATCH_AXIS = "batch"
SAMPLED_STEPS = 96  # of actions in each report: more than a period


class Division(NamedTuple):
    """How each batch is divided: among devices, and into slices on each. Neither changes it."""

    devices: int = 1
    slices: int = 1


class Report(NamedTuple):
    """The state of training after a chunk, for each weight."""

    c: Float[Array, " weights"]
    objectives: Float[Array, "weights objectives"]  # running means, over their scales
    temperatures: Float[Array, "weights 2"]
    x: Float[Array, "weights steps controls"]
    bath: Array

    def returns(self, b: np.ndarray | None) -> np.ndarray:
        """Return the running return at each weight, given the tasks' prices of fluctuations."""
        b = None if b is None else np.broadcast_to(b, self.c.shape)
        return (prices(self.c, b) * np.asarray(self.objectives)).sum(-1)


def _update(
    task: Task,
    settings: Settings,
    sac: SAC,
    learned: Learned,
    world: World,
    now: Array,
    step: Array,
) -> Learned:
    """Draw a batch from the `now` steps so far, and learn from it."""
    s, key = settings.agent, task.key("replay", step)
    shards = jax.lax.axis_size(sac.axis) if sac.axis else 1
    size = -(-s.batch // shards) * shards
    transitions, environment = world.ring.sample(key, now, size, sac.actor.length, s.n_step)
    # What was found at one weight teaches the others too.
    other = (jnp.arange(size) + step) % len(task.c)
    index = jnp.where(jnp.arange(size) < s.relabel * size, other, environment % len(task.c))
    progress = now / settings.training.steps
    c = schedules.weights(settings.schedule, task.c, progress)
    shape = size, 2, task.space.baths, task.space.controls
    noise = random.normal(task.key("draw", step), (math.prod(shape),))  # flat is faster
    contest = s.rivals and s.critic == "lookahead"
    others = rivals.drawn(task.key("rivals", step), task.space, size, s.rivals) if contest else None
    batch = Batch(transitions, index, prices(c, task.b)[index], noise.reshape(shape), others)
    if sac.axis:  # every device draws the same batch, and works on its own share
        batch = pytrees.pick(pytrees.split_axis(batch, shards), jax.lax.axis_index(sac.axis))
    wanted = schedules.entropies(settings.schedule, task.space.controls, progress)
    wanted /= np.array([1, task.limits.dwell])  # the bath is a choice only now and then
    return sac.update(learned, batch, step, progress, wanted)


def train(
    task: Task,
    settings: Settings,
    work: Workspace,
    first: Array,
    steps: Array | int,
    learning: Array | int,
    *,
    division: Division,
) -> tuple[Workspace, Report]:
    """Take `steps` from the `first`, in blocks. If `learning`, each ends with as many updates."""
    if work.fit is not None:
        tolerance = work.fit.tolerance / REWARD_UNIT
        work = work._replace(
            memory=work.memory._replace(filter=work.fit.filter, tolerance=tolerance)
        )
    stretch = task.stretch * (settings.schedule.entropy_of == "u")
    actor = Actor(settings.agent, task.space, work.memory, stretch, task.limits)
    sac = SAC(actor, BATCH_AXIS if division.devices > 1 else None, division.slices)
    length, end = settings.training.update_every, first + steps
    first_update = jnp.asarray(settings.training.first_update, int)
    whole_blocks = length == 1 or (isinstance(steps, int) and steps % length == 0)

    def block(i: Array, carry: tuple[Learned, World]) -> tuple[Learned, World]:
        (learned, world), start = carry, first + i * length
        count = length if whole_blocks else jnp.minimum(length, end - start)

        def explore(t: Array, world: World) -> World:
            policy = learned.policy.params
            return acting.step_environments(task, settings, actor, policy, world, start + t)

        def update(t: Array, old: Learned) -> Learned:
            return _update(task, settings, sac, old, world, start + count, start + t - first_update)

        world = jax.lax.fori_loop(0, count, explore, world)
        return jax.lax.fori_loop(0, count * learning, update, learned), world

    blocks = -(-steps // length)
    learned, world = jax.lax.fori_loop(0, blocks, block, (work.learned, work.world))

    weights = len(task.c)
    sampled = min(SAMPLED_STEPS, len(world.ring.rewards))
    report = Report(
        schedules.weights(settings.schedule, task.c, end / settings.training.steps),
        world.running_mean[-weights:] / work.memory.scales,
        learned.temperatures.params,
        *pytrees.pick(acting.observed(world, end, sampled).recent, slice(-weights, None)),
    )
    work = work._replace(learned=learned, world=world)
    if settings.refits:
        work = work._replace(latest=_experience(work, end, acting.episodic(task, settings)))
    return work, report


def _experience(work: Workspace, now: Array, episodic: int) -> Runs:
    """Return the last whole episodes, or those begun, as runs to which the filter can be fitted."""
    (steps, runs), ring = work.latest.actions.bath.shape, work.world.ring
    oldest = now - len(ring.rewards)
    whole, begun = (now // steps - 1).clip(0) * steps, (now - 1) // steps * steps
    t = jnp.where(whole >= oldest, whole, begun) + jnp.arange(steps)[:, None]
    at = t % len(ring.rewards), episodic - 1 - jnp.arange(runs) * episodic // runs
    known = (t < now) & (t[0] >= oldest)
    objectives = jnp.where(known[..., None], ring.rewards[at] * work.memory.units, jnp.nan)
    return Runs(pytrees.pick(ring.actions, at), objectives)
