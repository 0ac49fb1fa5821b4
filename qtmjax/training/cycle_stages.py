"""The stages that end a run: extracting the agent's cycles, and refining them.

Each `propose` sets cycles to be measured on the machine, and each `choose` reads the result.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax import pytrees
from qtmjax.agent import extraction, measurement
from qtmjax.agent.filter import Filter
from qtmjax.agent.memory import Memory
from qtmjax.periodic import search
from qtmjax.periodic.candidates import Candidate
from qtmjax.training import loop
from qtmjax.training.run import Run, Task, sizes
from qtmjax.training.settings import Settings
from qtmjax.training.stages import Outcome


def _mixes(c: Array, model: Filter, scales: Array) -> search.Mixes:
    """Return the worth of the filter's outputs."""
    return jnp.stack([c, 1 - c], -1) * model.spread / scales


def periods_of_policy(
    task: Task, settings: Settings, memory: Memory, policy: Any, count: int
) -> Candidate:
    """Return the most promising true periods of the deterministic policy, at each weight."""
    longest, model = settings.measuring.longest_period, memory.filter
    mixes = _mixes(task.c, model, memory.scales) if model else task.c
    by_weight = jax.tree.map(
        lambda a: a.swapaxes(0, 1), loop.rollout(task, settings, memory, policy)
    )
    return jax.lax.map(
        lambda one: extraction.best_periods(one[0], longest, count, model, one[1]),
        (by_weight, mixes),
    )


def _probing(run: Run, by_weight: Candidate) -> Run:
    probes = pytrees.merge_axes(by_weight)
    actions = measurement.protocol(probes, len(run.latest.objectives))
    return run._replace(probes=probes, latest=run.latest._replace(actions=actions))


def _estimates(run: Run) -> Array:
    return measurement.estimates(
        run.probes, run.latest.objectives, run.fit.filter if run.fit else None
    )


def propose_periods(task: Task, settings: Settings, run: Run) -> Outcome:
    tries = sizes(settings, len(task.c)).tries
    periods = periods_of_policy(task, settings, run.memory, run.learned.average_policy, tries)
    return _probing(run, periods), None


def choose_periods(task: Task, settings: Settings, run: Run) -> Outcome:
    """Give each weight the best measured period of its own policy."""
    weights = jnp.arange(len(task.c))
    own = _estimates(run).reshape(len(weights), -1, 2)
    worth = measurement.returns(own, task.c, run.memory.scales)
    best = search.favour_short(worth, run.probes.period.reshape(worth.shape)).argmax(1)
    cycles = pytrees.pick(run.probes, weights * own.shape[1] + best)
    return run._replace(agent_cycles=cycles, refined_cycles=cycles), None


def review_archive(task: Task, settings: Settings, run: Run) -> Outcome:
    """Score the archive, and the cycles just measured, on the refitted filter."""
    assert run.fit is not None and run.archive is not None
    model = run.fit.filter
    outputs = jax.vmap(lambda cycle: search.outputs_of(model, cycle))(run.probes)
    mixes = _mixes(task.c, model, run.memory.scales)
    archive = search.with_cycles(search.rescored(run.archive, model), run.probes, outputs, mixes)
    return run._replace(archive=archive), None


def search_filter(task: Task, settings: Settings, run: Run, generation: Array) -> Outcome:
    assert run.fit is not None and run.archive is not None
    s, model = settings.refinement, run.fit.filter
    archive = search.generation(
        task.key("search", generation),
        run.archive,
        model,
        _mixes(task.c, model, run.memory.scales),
        baths=task.space.baths,
        population=s.population,
        climb_steps=s.climb_steps,
        newcomers=s.newcomers,
    )
    return run._replace(archive=archive), None


def propose_challengers(task: Task, settings: Settings, run: Run) -> Outcome:
    """Set the best cycles on the filter against each weight's holder, which runs again too."""
    assert run.fit is not None and run.archive is not None
    mixes = _mixes(task.c, run.fit.filter, run.memory.scales)
    challengers = search.leaders(run.archive, mixes, sizes(settings, len(task.c)).tries - 1)
    holders = pytrees.pick(run.refined_cycles, (slice(None), None))
    return _probing(run, pytrees.join(holders, challengers, axis=1)), None


def choose_challengers(task: Task, settings: Settings, run: Run) -> Outcome:
    """Give each weight the best cycle that measured above its holder."""
    objectives, weights = _estimates(run), jnp.arange(len(task.c))
    worth = measurement.returns(objectives, task.c, run.memory.scales)
    holder = weights * (len(objectives) // len(weights))
    better = worth > worth[weights, holder][:, None]
    merit = jnp.where(better, search.favour_short(worth, run.probes.period), -jnp.inf)
    best = jnp.where(better.any(1), merit.argmax(1), holder)
    return run._replace(refined_cycles=pytrees.pick(run.probes, best)), None
