"""The stages of a round of refinement: searching the surrogate, and measuring what it finds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.pipeline import extracting, measured
from qtmjax.pipeline.settings import Settings
from qtmjax.pipeline.stages import Outcome
from qtmjax.pipeline.task import Task
from qtmjax.pipeline.workspace import Workspace, sizes
from qtmjax.problem import MEANS, OBJECTIVES
from qtmjax.steps import affine, candidates, pairwise, search
from qtmjax.steps.candidates import Candidate
from qtmjax.steps.efficiency import Constraint
from qtmjax.support import pytrees
from qtmjax.support.precision import TINY
from qtmjax.surrogate import measurement

BEYOND_MEASURED = 1.5  # how far past the most extreme reading a prediction is still trusted
FIRST_STEP, SHRINKING = 0.04, 0.6  # of a bisection, in scaled controls; over 0.5 forgives an error
AT_AN_END = 1e-3  # of its slope, by which a control at an end of its range moves, unless all are


class Round(NamedTuple):
    """The returns at each weight, after a round of refinement."""

    before: Any  # as the incumbent measured before this round
    predicted: Any  # for the incumbent now
    best_predicted: Any  # for the best cycle on the surrogate
    period: Any  # of the incumbent, in actions


def _mixes(task: Task, work: Workspace) -> search.Mixes:
    assert work.fit is not None
    return work.fit.surrogate.mixes(task.goals, work.observer.scales)


def _constraint(task: Task, work: Workspace) -> Constraint | None:
    assert work.fit is not None
    return task.constraint_in(work.fit.surrogate.spread)


def _trust_region(task: Task, work: Workspace) -> search.TrustRegion:
    """Trust the surrogate only near what was measured, and within the second law.

    The law gives way if a measured cycle breaks it, as one may between baths that are not thermal.
    """
    assert work.fit is not None
    readings, spread = work.dataset.objectives, work.fit.surrogate.spread
    largest = jnp.abs(readings).max((0, 1), where=jnp.isfinite(readings), initial=0)
    in_play = OBJECTIVES[: MEANS + (task.b is not None)]
    is_cost = np.pad([each.is_cost for each in in_play], (0, len(spread) - len(in_play)))
    highest = jnp.where(is_cost, BEYOND_MEASURED * work.refined_objectives.max(0).clip(0), jnp.inf)
    return search.TrustRegion(BEYOND_MEASURED * largest / spread, highest / spread, len(readings))


def rescore_archive(task: Task, settings: Settings, work: Workspace) -> Outcome:
    """Score the archive, and the cycles just measured, on the refitted surrogate."""
    assert work.fit is not None and work.archive is not None
    model, region = work.fit.surrogate, _trust_region(task, work)
    outputs = jax.vmap(lambda cycle: search.outputs_of(model, cycle, region))(work.probes)
    archive = search.rescored(work.archive, model, region, settings.refinement.population)
    ranking = _mixes(task, work), _constraint(task, work)
    if task.constraint:  # the weights may have moved
        archive = search.reassigned(archive, *ranking)
    archive = search.with_cycles(archive, work.probes, outputs, *ranking)
    return work._replace(archive=archive), None


def search_surrogate(task: Task, settings: Settings, work: Workspace, generation: Array) -> Outcome:
    assert work.fit is not None and work.archive is not None
    s = settings.refinement
    archive = search.generation(
        task.key("search", generation),
        work.archive,
        work.fit.surrogate,
        _mixes(task, work),
        contacts=task.space.contacts,
        population=s.population,
        ascent_steps=s.ascent_steps,
        immigrants=s.immigrants,
        region=_trust_region(task, work),
        passes=pairwise.passes if settings.surrogate.parallel else affine.in_turn,
        limits=task.limits,
        constraint=_constraint(task, work),
    )
    return work._replace(archive=archive), None


def propose_candidates(
    task: Task, settings: Settings, work: Workspace, first_round: Array
) -> Outcome:
    """Propose the best cycles on the surrogate, and each weight's incumbent once more.

    In the first round the survey's best square wave takes the last place.
    """
    assert work.archive is not None
    count = sizes(settings, len(task.c)).candidates - 1
    leaders = search.leaders(work.archive, _mixes(task, work), count, _constraint(task, work))
    if task.waves is not None:
        longest = settings.measuring.longest_period
        waves = jax.vmap(
            lambda w: candidates.square_wave(w.levels, w.baths, w.stroke, 2 * w.stroke, longest)
        )(task.waves)
        waves = jax.vmap(task.limits.closed)(waves)
        leaders = jax.tree.map(
            lambda all_, wave: all_.at[:, -1].set(jnp.where(first_round, wave, all_[:, -1])),
            leaders,
            waves,
        )
    if task.constraint:  # the best cycle at the weight that lies nearest
        found = measurement.returns(work.refined_objectives, task.prices, work.observer.scales)
        nearest = pytrees.pick(work.refined_cycles, found.argmax(1))
        place = jnp.where(task.constraint.least > 0, count - 1, count)
        leaders = jax.tree.map(
            lambda all_, one: all_.at[jnp.arange(len(one)), place].set(one, mode="drop"),
            leaders,
            nearest,
        )
    incumbents = pytrees.pick(work.refined_cycles, (slice(None), None))
    return measured.proposing(work, pytrees.join(incumbents, leaders, axis=1)), None


def choose_scouts(task: Task, settings: Settings, work: Workspace) -> Outcome:
    """Give each weight the cycle that measured best. Report them all, for the weights to adapt."""
    pool = work.probes, measured.cautious_estimates(task, work, work.latest.objectives)
    cycles, objectives = pytrees.pick(pool, measured.winners(task, work, pool))
    return work._replace(refined_cycles=cycles, refined_objectives=objectives), pool[1]


def approach_efficiency(task: Task, settings: Settings, work: Workspace, turn: Array) -> Outcome:
    """Take a step of a bisection between more power and more efficiency, by measurements alone.

    A surrogate's efficiency is too rough near Carnot's, but the slope of its power is good. At an
    optimum that is the very direction in which the efficiency falls.
    """
    assert work.fit is not None and task.constraint is not None
    model, row = work.fit.surrogate, sizes(settings, len(task.c)).candidates
    objectives = measured.cautious_estimates(task, work, work.latest.objectives)
    incumbents = work.refined_cycles, work.refined_objectives
    work = measured.with_refined(task, work, pytrees.join((work.probes, objectives), incumbents))

    least = task.constraint.least.repeat(row)
    efficiency = task.constraint.efficiency(objectives)  # past the reversible cycle it is negative
    sign = (least > 0) * jnp.where((efficiency > 0) & (efficiency < least), -1, 1)

    def moved(cycle: Candidate, sign: Array) -> Candidate:
        slope = jax.grad(lambda x: search.outputs_of(model, cycle._replace(x=x))[0])(cycle.x)
        inside = jnp.nan_to_num(slope) * jnp.where(jnp.abs(cycle.x) < 1, 1, AT_AN_END)
        step = FIRST_STEP * SHRINKING**turn * sign * inside / (jnp.abs(inside).max() + TINY)
        x = jnp.where(sign == 0, cycle.x, task.limits.nearest(cycle.x + step, cycle.period))
        return cycle._replace(x=x)

    return measured.proposing(
        work, pytrees.split_axis(jax.vmap(moved)(work.probes, sign), len(task.c))
    ), None


def choose_candidates(task: Task, settings: Settings, work: Workspace) -> Outcome:
    """Give each weight the cycle that measured best, and report what the surrogate predicted."""
    assert work.fit is not None and work.archive is not None
    model, archive, mixes = work.fit.surrogate, work.archive, _mixes(task, work)
    before = measured.returns(task, work, work.refined_objectives).diagonal()
    pool = work.probes, measured.cautious_estimates(task, work, work.latest.objectives)
    work = measured.with_refined(task, _with_agent_remeasured(task, work, pool), pool)
    predicted = jax.vmap(lambda cycle: search.outputs_of(model, cycle))(work.refined_cycles)
    return work, Round(
        before=before,
        predicted=(predicted * mixes).sum(-1),
        best_predicted=(archive.outputs * mixes[:, None]).sum(-1).max(1),
        period=work.refined_cycles.period,
    )


def _with_agent_remeasured(task: Task, work: Workspace, pool: measured.Measured) -> Workspace:
    """Where a cycle of the agent ran again, the new estimate counts: the old may have been luck."""
    (cycles, objectives), own = pool, work.agent_cycles
    alike = (
        (a[:, None] == b[None]).reshape(len(a), len(b), -1).all(-1)
        for a, b in zip(own, cycles, strict=True)
    )
    same = jnp.stack(list(alike)).all(0) & jnp.isfinite(objectives).all(-1)
    again = jnp.where(same.any(1)[:, None], objectives[same.argmax(1)], work.agent_objectives)
    return extracting.with_agent_cycles(task, work, (own, again, work.agent_origins))
