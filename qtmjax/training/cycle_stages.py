"""The last stages: extracting the agent's cycles, and refining them.

Each `propose` sets cycles to be measured on the machine, and each `choose` reads the result.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.agent.memory import Memory
from qtmjax.periodic import affine, candidates, extraction, pairwise, search
from qtmjax.periodic.candidates import Candidate
from qtmjax.probing import measurement
from qtmjax.probing.filter import Filter
from qtmjax.support import pytrees
from qtmjax.terms import OBJECTIVES
from qtmjax.training import acting
from qtmjax.training.settings import Settings
from qtmjax.training.stages import Outcome
from qtmjax.training.task import Task
from qtmjax.training.workspace import Kept, Workspace, sizes

Measured = tuple[Candidate, Array]  # cycles, and their objectives

BEYOND_MEASURED = 1.5  # how far past the most extreme reading a prediction is still believed
TRIES_FOR_EACH_MEDIAN = 4  # they are a fallback, so most tries stay with the likeliest bath


class Round(NamedTuple):
    """The returns at each weight, after a round of refinement."""

    before: Any  # as the holder before this round measured
    predicted: Any  # for the holder now
    promised: Any  # for the best cycle on the filter
    period: Any  # of the holder, in actions


def _mixes(task: Task, model: Filter, scales: Array) -> search.Mixes:
    """Return the worth of the filter's outputs."""
    return task.prices * model.spread / scales


def periods_of_policy(
    task: Task, settings: Settings, memory: Memory, policy: Any, count: int, *, median: bool = False
) -> Candidate:
    """Return the most promising true periods of the deterministic policy, at each weight."""
    longest, model = settings.measuring.longest_period, memory.filter
    mixes = _mixes(task, model, memory.scales) if model else task.c
    by_weight = jax.tree.map(
        lambda a: a.swapaxes(0, 1), acting.rollout(task, settings, memory, policy, median=median)
    )
    at_once = settings.refinement.population
    return jax.lax.map(
        lambda one: extraction.best_periods(
            one[0], longest, count, model, one[1], at_once, task.limits
        ),
        (by_weight, mixes),
    )


def _probing(work: Workspace, by_weight: Candidate) -> Workspace:
    probes = pytrees.merge_axes(by_weight)
    actions = measurement.protocol(probes, len(work.latest.objectives))
    return work._replace(probes=probes, latest=work.latest._replace(actions=actions))


def _estimates(work: Workspace) -> Array:
    return measurement.estimates(
        work.probes, work.latest.objectives, work.fit.filter if work.fit else None
    )


def _belief(work: Workspace) -> search.Belief:
    """Believe the filter only near what was measured, and within the second law: no cost is a gain.

    The law gives way if a measured cycle breaks it, as one may between baths that are not thermal.
    """
    assert work.fit is not None
    readings, spread = work.tape.objectives, work.fit.filter.spread
    largest = jnp.abs(readings).max((0, 1), where=jnp.isfinite(readings), initial=0)
    is_cost = jnp.array([objective.is_cost for objective in OBJECTIVES[: len(spread)]])
    highest = jnp.where(is_cost, BEYOND_MEASURED * work.refined_objectives.max(0).clip(0), jnp.inf)
    return search.Belief(BEYOND_MEASURED * largest / spread, highest / spread, len(readings))


def _best(task: Task, work: Workspace, *pools: Measured, floor: Array | None = None) -> Measured:
    """Return each weight's best of the pools. A shorter one may win, down to the `floor`."""
    cycles, objectives = pytrees.join(*pools)
    worth = measurement.returns(objectives, task.prices, work.memory.scales)
    if floor is not None:
        worth = jnp.where(worth >= floor[:, None], worth, -jnp.inf)
    return pytrees.pick((cycles, objectives), search.favour_short(worth, cycles.period).argmax(1))


def _worth(task: Task, work: Workspace, objectives: Array) -> Array:
    """Return the return of one cycle for each weight, at that weight."""
    return measurement.returns(objectives, task.prices, work.memory.scales).diagonal()


def _with_refined(task: Task, work: Workspace, rivals: Measured) -> Workspace:
    agent = work.agent_cycles, work.agent_objectives
    cycles, objectives = _best(task, work, rivals, agent, floor=_worth(task, work, agent[1]))
    return work._replace(refined_cycles=cycles, refined_objectives=objectives)


def _with_agent_rejudged(task: Task, work: Workspace, measured: Measured) -> Workspace:
    """Where a cycle of the agent ran again, the new estimate counts: the old may have been luck."""
    (cycles, objectives), own = measured, work.agent_cycles
    alike = (
        (a[:, None] == b[None]).reshape(len(a), len(b), -1).all(-1)
        for a, b in zip(own, cycles, strict=True)
    )
    same = jnp.stack(list(alike)).all(0) & jnp.isfinite(objectives).all(-1)
    again = jnp.where(same.any(1)[:, None], objectives[same.argmax(1)], work.agent_objectives)
    own, again = _best(task, work, (own, again))
    return work._replace(agent_cycles=own, agent_objectives=again)


def median_tries(settings: Settings, weights: int, baths: int) -> int:
    """Return how many of a weight's tries go to periods that keep each bath for its median time.

    A policy that is never sure when to leave a bath works, yet its likeliest action stays for ever.
    With a filter, the refinement makes up for that.
    """
    needed = baths > 1 and settings.agent.memory != "filter"
    return sizes(settings, weights).tries // TRIES_FOR_EACH_MEDIAN * needed


def propose_periods(task: Task, settings: Settings, work: Workspace) -> Outcome:
    tries = sizes(settings, len(task.c)).tries
    medians = median_tries(settings, len(task.c), task.space.baths)
    agent = task, settings, work.memory, work.learned.average_policy
    periods = periods_of_policy(*agent, tries - medians)
    if medians:
        periods = pytrees.join(periods, periods_of_policy(*agent, medians, median=True), axis=1)
    return _probing(work, periods), None


def choose_periods(task: Task, settings: Settings, work: Workspace) -> Outcome:
    """Give each weight the period of the policy that measured best, at whichever c it was made.

    A median period is not one of the deterministic policy, so it competes as a refined cycle.
    """
    tries, objectives = sizes(settings, len(task.c)).tries, _estimates(work)
    medians = median_tries(settings, len(task.c), task.space.baths)
    is_median = (jnp.arange(len(objectives)) % tries >= tries - medians)[:, None]
    measured = work.probes, jnp.where(is_median, -jnp.inf, objectives)
    rivals = work.refined_cycles, work.refined_objectives
    if medians:
        rivals = pytrees.join(rivals, (work.probes, jnp.where(is_median, objectives, -jnp.inf)))
    earlier = work.agent_cycles, work.agent_objectives
    worth = measurement.returns(measured[1], task.prices, work.memory.scales).max(1)
    now = Kept(work.memory, work.learned.average_policy, worth.sum())
    kept = jax.tree.map(lambda a, b: jnp.where(now.worth >= work.kept.worth, a, b), now, work.kept)
    cycles, objectives = _best(task, work, measured, earlier)
    work = work._replace(kept=kept, agent_cycles=cycles, agent_objectives=objectives)
    return _with_refined(task, work, rivals), worth


def review_archive(task: Task, settings: Settings, work: Workspace) -> Outcome:
    """Score the archive, and the cycles just measured, on the refitted filter."""
    assert work.fit is not None and work.archive is not None
    model, belief = work.fit.filter, _belief(work)
    outputs = jax.vmap(lambda cycle: search.outputs_of(model, cycle, belief))(work.probes)
    archive = search.rescored(work.archive, model, belief, settings.refinement.population)
    mixes = _mixes(task, model, work.memory.scales)
    return work._replace(archive=search.with_cycles(archive, work.probes, outputs, mixes)), None


def search_filter(task: Task, settings: Settings, work: Workspace, generation: Array) -> Outcome:
    assert work.fit is not None and work.archive is not None
    s, model = settings.refinement, work.fit.filter
    archive = search.generation(
        task.key("search", generation),
        work.archive,
        model,
        _mixes(task, model, work.memory.scales),
        baths=task.space.baths,
        population=s.population,
        climb_steps=s.climb_steps,
        newcomers=s.newcomers,
        belief=_belief(work),
        passes=pairwise.passes if settings.filter.parallel else affine.in_turn,
        limits=task.limits,
    )
    return work._replace(archive=archive), None


def propose_challengers(
    task: Task, settings: Settings, work: Workspace, first_round: Array
) -> Outcome:
    """Set the best cycles on the filter against each weight's holder, which runs again too.

    In the first round the survey's best square wave takes the last place.
    """
    assert work.fit is not None and work.archive is not None
    mixes = _mixes(task, work.fit.filter, work.memory.scales)
    challengers = search.leaders(work.archive, mixes, sizes(settings, len(task.c)).tries - 1)
    if task.waves is not None:
        sized = settings.measuring.longest_period, task.space.baths
        waves = jax.vmap(lambda x, n: candidates.square_wave(x, n, 2 * n, *sized))(*task.waves)
        waves = jax.vmap(task.limits.closed)(waves)
        challengers = jax.tree.map(
            lambda all_, wave: all_.at[:, -1].set(jnp.where(first_round, wave, all_[:, -1])),
            challengers,
            waves,
        )
    holders = pytrees.pick(work.refined_cycles, (slice(None), None))
    return _probing(work, pytrees.join(holders, challengers, axis=1)), None


def choose_challengers(task: Task, settings: Settings, work: Workspace) -> Outcome:
    """Give each weight the cycle that measured best, and report how the filter foresaw it."""
    assert work.fit is not None and work.archive is not None
    model, archive = work.fit.filter, work.archive
    before = _worth(task, work, work.refined_objectives)
    measured = work.probes, _estimates(work)
    work = _with_refined(task, _with_agent_rejudged(task, work, measured), measured)
    mixes = _mixes(task, model, work.memory.scales)
    predicted = jax.vmap(lambda cycle: search.outputs_of(model, cycle))(work.refined_cycles)
    return work, Round(
        before=before,
        predicted=(predicted * mixes).sum(-1),
        promised=(archive.outputs * mixes[:, None]).sum(-1).max(1),
        period=work.refined_cycles.period,
    )
