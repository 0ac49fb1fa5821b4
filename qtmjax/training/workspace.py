"""The workspace of a task: all that it has measured and learned so far."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtmjax.agent.actor import Actor
from qtmjax.agent.memory import Memory
from qtmjax.agent.replay import Ring, empty_ring
from qtmjax.agent.sac import SAC, Learned
from qtmjax.machines import black_box
from qtmjax.periodic import candidates, search
from qtmjax.periodic.candidates import Candidate
from qtmjax.probing import fitting
from qtmjax.probing.actions import neutral
from qtmjax.probing.fitting import Fit
from qtmjax.probing.runs import Runs
from qtmjax.training.settings import Settings
from qtmjax.training.task import Task

FEWEST_RUNS = 16  # measured at a time, however few the weights
RECENT_BATCHES = 2  # of measured cycles, kept on the tape for refitting


class World(NamedTuple):
    """The environments, and what the agent remembers of them."""

    hidden: Float[Array, "environments n"] | None  # the machines' states; absent in a rehearsal
    ring: Ring
    running_mean: Float[Array, "environments objectives"]
    surprises: Float[Array, " environments"]  # the last; to read it from the ring would copy that


class Kept(NamedTuple):
    """The policy whose periods measured best, over all the weights together."""

    memory: Memory
    policy: Any
    worth: Array


class Workspace(NamedTuple):
    probes: Candidate  # the cycles being measured
    latest: Runs  # the runs being measured
    tape: Runs  # the exploration, then the most recent cycles
    fit: Fit | None
    memory: Memory
    learned: Learned
    world: World
    kept: Kept
    agent_cycles: Candidate
    agent_objectives: Float[Array, "weights objectives"]  # as measured; -inf until they are
    refined_cycles: Candidate
    refined_objectives: Float[Array, "weights objectives"]
    archive: search.Archive | None


class Sizes(NamedTuple):
    tries: int  # runs for each weight in a batch of measurements
    batch: int
    exploration_batches: int
    environments: int


def sizes(settings: Settings, weights: int) -> Sizes:
    m = settings.measuring
    tries = min(max(m.tries, -(-FEWEST_RUNS // weights)), m.longest_period)
    batches = -(-m.exploration_runs // (tries * weights))
    return Sizes(tries, tries * weights, batches, settings.training.environments * weights)


def capacity(task: Task, settings: Settings, replay: int) -> int:
    """Return the slots of a ring that holds `replay` steps, and the history before the first."""
    return replay + max(settings.agent.history, task.limits.lookback) + 2


def new_world(task: Task, memory: Memory, copies: int, slots: int, *, rehearse: bool) -> World:
    hidden = None if rehearse or task.machine is None else black_box.start(task.machine, copies)
    shows_state = hidden is not None and memory.filter is None and memory.centre.size > 0
    start = memory.centre if hidden is None else 0 * memory.centre  # where the fit puts a machine's
    states = hidden if shows_state else jnp.tile(start, (copies, 1))
    assert states is not None
    return World(
        hidden,
        empty_ring(task.space, slots, states, memory.objectives),
        jnp.zeros((copies, memory.objectives)),
        jnp.zeros(copies),
    )


def training_world(task: Task, settings: Settings, memory: Memory) -> World:
    t = settings.training
    copies = sizes(settings, len(task.c)).environments
    return new_world(task, memory, copies, capacity(task, settings, t.replay), rehearse=t.rehearse)


def new_workspace(task: Task, settings: Settings) -> Workspace:
    weights, space, m = len(task.c), task.space, settings.measuring
    size, fit, width, outputs = sizes(settings, weights), None, 0, len(task.scales)
    if settings.agent.memory == "filter":
        fit = fitting.unfitted(task.key("filter"), space, settings.filter, outputs)
        fit = fit._replace(filter=dataclasses.replace(fit.filter, line=task.line))
        width = settings.filter.size
    elif settings.agent.memory == "state":
        assert task.machine is not None
        width = black_box.start(task.machine, 1).shape[1]
    scales = jnp.asarray(task.scales)
    memory = Memory(
        fit.filter if fit else None, jnp.zeros(width), jnp.eye(width), scales, scales, jnp.ones(())
    )

    def unmeasured(runs: int) -> Runs:
        shape = m.run_length, runs
        return Runs(neutral(space, *shape), jnp.full((*shape, outputs), jnp.nan))

    def blank(count: int) -> Candidate:
        return candidates.blank((count,), m.longest_period, space.controls)

    actor = Actor(settings.agent, space, memory, limits=task.limits)
    learned = SAC(actor).init(task.key("agent"), weights)
    archive = search.empty_archive(weights, m.longest_period, space.controls, outputs)
    work = Workspace(
        probes=blank(size.batch),
        latest=unmeasured(size.batch),
        tape=unmeasured((size.exploration_batches + RECENT_BATCHES) * size.batch),
        fit=fit,
        memory=memory,
        learned=learned,
        world=training_world(task, settings, memory),
        kept=Kept(memory, learned.average_policy, jnp.array(-jnp.inf)),
        agent_cycles=blank(weights),
        agent_objectives=jnp.full((weights, outputs), -jnp.inf),
        refined_cycles=blank(weights),
        refined_objectives=jnp.full((weights, outputs), -jnp.inf),
        archive=archive if fit else None,
    )
    return strongly_typed(work)


def carried_over(old: Workspace, new: Workspace, new_agent: bool) -> Workspace:
    """Return the new with the measurements and cycles of the old, and all else that still fits."""

    def pasted(small: np.ndarray, large: np.ndarray) -> np.ndarray:
        large[tuple(map(slice, small.shape))] = small
        return large

    def fits(name: str) -> bool:
        shapes = (jax.tree.map(np.shape, getattr(work, name)) for work in (old, new))
        return jax.tree.flatten(next(shapes)) == jax.tree.flatten(next(shapes))

    kept = {name: getattr(old, name) for name in Workspace._fields if fits(name)}
    for name, part in old._asdict().items():
        if isinstance(part, Candidate | search.Archive | Runs):  # they may have grown
            kept[name] = jax.tree.map(pasted, part, getattr(new, name))
    merged = new._replace(**kept)
    return merged._replace(learned=new.learned) if new_agent else merged


def strongly_typed(work: Workspace) -> Workspace:
    """Drop weak types, which would make the same stage compile twice."""
    return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype), work)
