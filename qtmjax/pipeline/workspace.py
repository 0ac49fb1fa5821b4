"""The workspace of a task: all that it has measured and learned so far."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtmjax.agent.actor import Actor
from qtmjax.agent.observer import Observer
from qtmjax.agent.replay import ReplayBuffer, empty_buffer
from qtmjax.agent.sac import SAC, Learned
from qtmjax.machines import black_box
from qtmjax.pipeline.settings import Settings
from qtmjax.pipeline.task import Task
from qtmjax.steps import candidates, search
from qtmjax.steps.candidates import Candidate
from qtmjax.support import pytrees
from qtmjax.surrogate import fitting
from qtmjax.surrogate.actions import neutral
from qtmjax.surrogate.fitting import Fit
from qtmjax.surrogate.runs import Runs

FEWEST_RUNS = 16  # measured at a time, however few the weights
RECENT_BATCHES = 2  # of measured cycles, kept in the dataset for refitting


class Environments(NamedTuple):
    """The environments, and what the agent remembers of them."""

    hidden: Float[Array, "environments n"] | None  # the machines' states; absent on a surrogate
    buffer: ReplayBuffer
    running_mean: Float[Array, "environments objectives"]


class BestPolicy(NamedTuple):
    """The policy whose periods measured best, over all the weights together."""

    observer: Observer
    policy: Any
    summed_return: Array


class Origin(NamedTuple):
    """The rollout from which each of the agent's cycles was cut. NaN where that is not known."""

    objectives: Float[Array, "cycles objectives"]  # of the whole rollout, as measured
    aperiodicity: Float[Array, " cycles"]  # of the stretch that became the cycle


class Workspace(NamedTuple):
    probes: Candidate  # the cycles being measured
    latest: Runs  # the runs being measured
    dataset: Runs  # the exploration, then the most recent cycles
    fit: Fit | None
    observer: Observer
    learned: Learned
    envs: Environments
    best: BestPolicy
    agent_cycles: Candidate
    agent_objectives: Float[Array, "weights objectives"]  # as measured; -inf until they are
    refined_cycles: Candidate
    refined_objectives: Float[Array, "weights objectives"]
    archive: search.Archive | None
    probe_aperiodicity: Float[Array, " batch"]
    agent_origins: Origin


class Sizes(NamedTuple):
    candidates: int  # runs for each weight in a batch of measurements
    batch: int
    exploration_batches: int
    environments: int


def sizes(settings: Settings, weights: int) -> Sizes:
    m = settings.measuring
    row = min(max(m.candidates, -(-FEWEST_RUNS // weights)), m.longest_period)
    batches = -(-m.exploration_runs // (row * weights))
    return Sizes(row, row * weights, batches, settings.training.environments * weights)


def capacity(task: Task, settings: Settings, replay: int) -> int:
    """Return the slots of a buffer that holds `replay` steps, and the history before the first."""
    return replay + max(settings.agent.history, task.limits.lookback) + 2


def new_environments(
    task: Task, observer: Observer, copies: int, slots: int, *, on_surrogate: bool
) -> Environments:
    hidden = None if on_surrogate or task.machine is None else black_box.start(task.machine, copies)
    shows_state = hidden is not None and observer.surrogate is None and observer.centre.size > 0
    # The fit takes a machine's first state for the latent state 0.
    start = observer.centre if hidden is None else 0 * observer.centre
    states = hidden if shows_state else jnp.tile(start, (copies, 1))
    assert states is not None
    return Environments(
        hidden,
        empty_buffer(task.space, slots, states, observer.objectives),
        jnp.zeros((copies, observer.objectives)),
    )


def training_environments(task: Task, settings: Settings, observer: Observer) -> Environments:
    t = settings.training
    copies = sizes(settings, len(task.c)).environments
    return new_environments(
        task, observer, copies, capacity(task, settings, t.replay), on_surrogate=t.on_surrogate
    )


def new_workspace(task: Task, settings: Settings) -> Workspace:
    weights, space, m = len(task.c), task.space, settings.measuring
    size, fit, width, outputs = sizes(settings, weights), None, 0, len(task.scales)
    if settings.agent.observation == "latent":
        fit = fitting.unfitted(task.key("surrogate"), space, settings.surrogate, outputs)
        fit = fit._replace(surrogate=dataclasses.replace(fit.surrogate, line=task.line))
        width = settings.surrogate.size
    elif settings.agent.observation == "state":
        assert task.machine is not None
        width = black_box.start(task.machine, 1).shape[1]
    scales = jnp.asarray(task.scales)
    observer = Observer(
        fit.surrogate if fit else None, jnp.zeros(width), jnp.eye(width), scales, scales
    )

    def unmeasured(runs: int) -> Runs:
        shape = m.run_length, runs
        return Runs(neutral(space, *shape), jnp.full((*shape, outputs), jnp.nan))

    def blank(count: int) -> Candidate:
        return candidates.blank((count,), m.longest_period, space.controls)

    actor = Actor(settings.agent, space, observer, limits=task.limits)
    learned = SAC(actor).init(task.key("agent"), weights)
    archive = search.empty_archive(weights, m.longest_period, space.controls, outputs)
    work = Workspace(
        probes=blank(size.batch),
        latest=unmeasured(size.batch),
        dataset=unmeasured((size.exploration_batches + RECENT_BATCHES) * size.batch),
        fit=fit,
        observer=observer,
        learned=learned,
        envs=training_environments(task, settings, observer),
        best=BestPolicy(observer, learned.average_policy, jnp.array(-jnp.inf)),
        agent_cycles=blank(weights),
        agent_objectives=jnp.full((weights, outputs), -jnp.inf),
        refined_cycles=blank(weights),
        refined_objectives=jnp.full((weights, outputs), -jnp.inf),
        archive=archive if fit else None,
        probe_aperiodicity=jnp.full(size.batch, jnp.nan),
        agent_origins=Origin(jnp.full((weights, outputs), jnp.nan), jnp.full(weights, jnp.nan)),
    )
    return strongly_typed(work)


def carried_over(old: Workspace, new: Workspace, new_agent: bool) -> Workspace:
    """Return the new with the measurements and cycles of the old, and all else that still fits."""

    def fits(name: str) -> bool:
        shapes = (jax.tree.map(np.shape, getattr(work, name)) for work in (old, new))
        return jax.tree.flatten(next(shapes)) == jax.tree.flatten(next(shapes))

    kept = {name: getattr(old, name) for name in Workspace._fields if fits(name)}
    for name, part in old._asdict().items():
        if isinstance(part, Candidate | search.Archive | Runs):  # they may have grown
            kept[name] = pytrees.pasted(part, getattr(new, name))
    merged = new._replace(**kept)
    return merged._replace(learned=new.learned) if new_agent else merged


def strongly_typed(work: Workspace) -> Workspace:
    """Drop weak types, which would make the same stage compile twice."""
    return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype), work)
