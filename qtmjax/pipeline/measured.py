"""Putting cycles up for measurement, and keeping the best that were measured."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.pipeline.task import Task
from qtmjax.pipeline.workspace import Workspace
from qtmjax.steps import search
from qtmjax.steps.candidates import Candidate
from qtmjax.support import pytrees
from qtmjax.surrogate import measurement

Measured = tuple[Candidate, Array]  # cycles, and their objectives


def proposing(work: Workspace, by_weight: Candidate) -> Workspace:
    """Make these the cycles that the next `measure` plays."""
    probes = pytrees.merge_axes(by_weight)
    actions = measurement.protocol(probes, len(work.latest.objectives))
    return work._replace(probes=probes, latest=work.latest._replace(actions=actions))


def estimates(work: Workspace, readings: Array) -> Array:
    """Return the mean objectives of the cycles that were proposed."""
    return measurement.estimates(work.probes, readings, work.fit.surrogate if work.fit else None)


def cautious_estimates(task: Task, work: Workspace, readings: Array) -> Array:
    """Where an efficiency must be met, return lower bounds in the place of the means."""
    found = estimates(work, readings)
    return found - measurement.margins(work.probes, readings) if task.constraint else found


def returns(task: Task, work: Workspace, objectives: Array) -> Array:
    """Return the return of each cycle at each weight, with a row for each weight."""
    found = measurement.returns(objectives, task.goals, work.observer.scales)
    if constraint := task.constraint_in(work.observer.units):
        ranked = constraint.at(np.s_[:, None]).ranking(found, objectives / work.observer.units)
        return jnp.where(jnp.isfinite(found), ranked, found)
    return found


def winners(task: Task, work: Workspace, pool: Measured, floor: Array | None = None) -> Array:
    """Return the index of each weight's best cycle. A shorter one may win, down to the `floor`."""
    found = returns(task, work, pool[1])
    if floor is not None:
        found = jnp.where(found >= floor[:, None], found, -jnp.inf)
    return search.favour_short(found, pool[0].period).argmax(1)


def with_refined(task: Task, work: Workspace, pool: Measured) -> Workspace:
    """Choose the refined cycles from a pool, and never below the agent's own."""
    floor = returns(task, work, work.agent_objectives).diagonal()
    pool = pytrees.join(pool, (work.agent_cycles, work.agent_objectives))
    cycles, objectives = pytrees.pick(pool, winners(task, work, pool, floor))
    return work._replace(refined_cycles=cycles, refined_objectives=objectives)
