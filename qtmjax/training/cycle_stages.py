"""The stages that end a run: extracting the agent's cycles, and refining them.

Each `propose` sets cycles to be measured on the machine, and each `choose` reads the result.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax import pytrees
from qtmjax.agent import extraction, measurement
from qtmjax.agent.filter import Filter
from qtmjax.agent.memory import Memory
from qtmjax.periodic import candidates, search
from qtmjax.periodic.candidates import Candidate
from qtmjax.training import loop
from qtmjax.training.run import Kept, Run, Task, sizes
from qtmjax.training.settings import Settings
from qtmjax.training.stages import Outcome

Measured = tuple[Candidate, Array]  # cycles, and their objectives

BEYOND_MEASURED = 1.5  # how far past the most extreme reading a prediction is still believed


class Round(NamedTuple):
    """The returns at each weight, after a round of refinement."""

    before: Any  # as the holder before this round measured
    predicted: Any  # for the holder now
    promised: Any  # for the best cycle on the filter
    period: Any  # of the holder, in actions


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


def _belief(run: Run) -> search.Belief:
    """Believe the filter only near what was measured, and within the second law.

    The law gives way if a measured cycle breaks it, as one may between baths that are not thermal.
    """
    assert run.fit is not None
    readings, spread = run.tape.objectives, run.fit.filter.spread
    largest = jnp.abs(readings).max((0, 1), where=jnp.isfinite(readings), initial=0)
    least_entropy = BEYOND_MEASURED * run.refined_objectives[:, 1].max().clip(0)
    highest = jnp.stack([jnp.inf, least_entropy])
    return search.Belief(BEYOND_MEASURED * largest / spread, highest / spread, len(readings))


def _best(task: Task, run: Run, *pools: Measured, floor: Array | None = None) -> Measured:
    """Return each weight's best of the pools. A shorter one may win, down to the `floor`."""
    cycles, objectives = pytrees.join(*pools)
    worth = measurement.returns(objectives, task.c, run.memory.scales)
    if floor is not None:
        worth = jnp.where(worth >= floor[:, None], worth, -jnp.inf)
    return pytrees.pick((cycles, objectives), search.favour_short(worth, cycles.period).argmax(1))


def _worth(task: Task, run: Run, objectives: Array) -> Array:
    """Return the return of one cycle for each weight, at that weight."""
    return measurement.returns(objectives, task.c, run.memory.scales).diagonal()


def _with_refined(task: Task, run: Run, rivals: Measured) -> Run:
    agent = run.agent_cycles, run.agent_objectives
    cycles, objectives = _best(task, run, rivals, agent, floor=_worth(task, run, agent[1]))
    return run._replace(refined_cycles=cycles, refined_objectives=objectives)


def propose_periods(task: Task, settings: Settings, run: Run) -> Outcome:
    tries = sizes(settings, len(task.c)).tries
    periods = periods_of_policy(task, settings, run.memory, run.learned.average_policy, tries)
    return _probing(run, periods), None


def choose_periods(task: Task, settings: Settings, run: Run) -> Outcome:
    """Give each weight the period of the policy that measured best, at whichever c it was made."""
    measured, earlier = (run.probes, _estimates(run)), (run.agent_cycles, run.agent_objectives)
    worth = measurement.returns(measured[1], task.c, run.memory.scales).max(1)
    now = Kept(run.memory, run.learned.average_policy, worth.sum())
    kept = jax.tree.map(lambda a, b: jnp.where(now.worth >= run.kept.worth, a, b), now, run.kept)
    cycles, objectives = _best(task, run, measured, earlier)
    run = run._replace(kept=kept, agent_cycles=cycles, agent_objectives=objectives)
    return _with_refined(task, run, (run.refined_cycles, run.refined_objectives)), worth


def review_archive(task: Task, settings: Settings, run: Run) -> Outcome:
    """Score the archive, and the cycles just measured, on the refitted filter."""
    assert run.fit is not None and run.archive is not None
    model, belief = run.fit.filter, _belief(run)
    outputs = jax.vmap(lambda cycle: search.outputs_of(model, cycle, belief))(run.probes)
    mixes, archive = _mixes(task.c, model, run.memory.scales), run.archive
    archive = search.with_cycles(
        search.rescored(archive, model, belief), run.probes, outputs, mixes
    )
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
        belief=_belief(run),
    )
    return run._replace(archive=archive), None


def propose_challengers(task: Task, settings: Settings, run: Run, first_round: Array) -> Outcome:
    """Set the best cycles on the filter against each weight's holder, which runs again too.

    In the first round the survey's best square wave takes the last place.
    """
    assert run.fit is not None and run.archive is not None
    mixes = _mixes(task.c, run.fit.filter, run.memory.scales)
    challengers = search.leaders(run.archive, mixes, sizes(settings, len(task.c)).tries - 1)
    if task.waves is not None:
        sized = settings.measuring.longest_period, task.space.baths
        waves = jax.vmap(lambda x, n: candidates.square_wave(x, n, 2 * n, *sized))(*task.waves)
        challengers = jax.tree.map(
            lambda all_, wave: all_.at[:, -1].set(jnp.where(first_round, wave, all_[:, -1])),
            challengers,
            waves,
        )
    holders = pytrees.pick(run.refined_cycles, (slice(None), None))
    return _probing(run, pytrees.join(holders, challengers, axis=1)), None


def choose_challengers(task: Task, settings: Settings, run: Run) -> Outcome:
    """Give each weight the cycle that measured best, and report how the filter foresaw it."""
    assert run.fit is not None and run.archive is not None
    model, archive = run.fit.filter, run.archive
    before = _worth(task, run, run.refined_objectives)
    run = _with_refined(task, run, (run.probes, _estimates(run)))
    mixes = _mixes(task.c, model, run.memory.scales)
    predicted = jax.vmap(lambda cycle: search.outputs_of(model, cycle))(run.refined_cycles)
    return run, Round(
        before=before,
        predicted=(predicted * mixes).sum(-1),
        promised=(archive.outputs * mixes[:, None]).sum(-1).max(1),
        period=run.refined_cycles.period,
    )
