"""The stages around training, each a pure function of one run that returns (run, report).

Only `measure` and, for the agent that is shown the state, `calibrate` and `propose_periods`
touch the machine. The rest see actions and objectives.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax import pytrees
from qtmjax.agent import extraction, measurement
from qtmjax.agent import filter as filtering
from qtmjax.agent.descent import cosine_decay
from qtmjax.agent.filter import Filter, Runs
from qtmjax.agent.memory import Memory
from qtmjax.agent.space import exploration
from qtmjax.periodic import search
from qtmjax.periodic.candidates import Candidate
from qtmjax.training import black_box, loop
from qtmjax.training.run import RECENT_BATCHES, Run, Task, sizes, training_world
from qtmjax.training.settings import Settings

Outcome = tuple[Run, Any]

MOST_REPEATS = 5  # draws of a measured cycle for each of an explored run; more would fit its noise
REWARD_UNIT = 0.2  # of the usual size of a reading; the net gain of a good cycle is about this


def propose_exploration(task: Task, settings: Settings, run: Run, batch: Array) -> Outcome:
    steps, runs = run.latest.actions.bath.shape
    actions = exploration(task.key(4, batch), task.space, runs, steps)
    return run._replace(latest=run.latest._replace(actions=actions)), None


def measure(task: Task, settings: Settings, run: Run, batch: Array) -> Outcome:
    """Play the proposed runs on the machine."""
    assert task.device is not None
    objectives = black_box.run(task.device, run.latest.actions, task.key(5, batch))[1]
    return run._replace(latest=run.latest._replace(objectives=objectives)), None


def record(task: Task, settings: Settings, run: Run, slot: Array) -> Outcome:
    """Put the measured runs on the tape."""
    where = slot * run.latest.objectives.shape[1]
    tape = jax.tree.map(
        lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, where, 1),
        run.tape,
        run.latest,
    )
    return run._replace(tape=tape), None


def check_filter(task: Task, settings: Settings, run: Run) -> Outcome:
    """Report the filter's error on the runs just measured, to which it was not fitted."""
    assert run.fit is not None
    return run, filtering.held_out_error(run.fit.filter, run.latest)


def _explored(settings: Settings, task: Task, run: Run) -> Runs:
    size = sizes(settings, len(task.c))
    return pytrees.pick(run.tape, (slice(None), slice(size.exploration_batches * size.batch)))


def fit_filter(
    task: Task, settings: Settings, run: Run, first: Array, span: Array, *, steps: int
) -> Outcome:
    """Fit from step `first`, at a rate that falls to zero over span = (start, end, peak share).

    Once there are measured cycles, they make up half of the data, unless they are too few.
    """
    assert run.fit is not None
    explored = _explored(settings, task, run).objectives
    model = dataclasses.replace(run.fit.filter, spread=filtering.spread(explored))
    measured = jnp.isfinite(run.tape.objectives).any((0, 2))
    recent = jnp.arange(len(measured)) >= explored.shape[1]
    parts = jnp.stack([measured & recent, measured & ~recent])
    of_cycles, of_exploration = parts / parts.sum(1, keepdims=True).clip(1)
    odds = (
        of_cycles * (MOST_REPEATS * parts[0].sum() / explored.shape[1]).clip(max=1) + of_exploration
    )

    start, end, peak = span
    done = first + jnp.arange(steps) - start
    warm_up = jnp.minimum(1, (done + 1) / 64)
    rates = settings.filter.learning_rate * peak * warm_up * cosine_decay(done / (end - start))
    fit = filtering.improve(
        task.key(6, first), run.fit._replace(filter=model), run.tape, odds, rates, first,
        settings.filter.optimizer,
    )  # fmt: skip
    return run._replace(fit=fit), None


def calibrate(task: Task, settings: Settings, run: Run) -> Outcome:
    """Fix the agent's coordinates and units from the exploration. Report the memory time."""
    actions, objectives = _explored(settings, task, run)
    some = pytrees.pick(actions, (slice(None), slice(128)))
    memory = run.memory._replace(units=REWARD_UNIT * filtering.spread(objectives))
    memory_time = None
    if run.fit is not None:
        model = run.fit.filter
        centre, matrix, memory_time = filtering.balance(model, some)
        memory = memory._replace(filter=model, centre=centre, matrix=matrix)
        if task.terms.p0 is None or task.terms.sigma0 is None:
            chosen = measurement.scales_from(model.predict(measurement.square_waves(task.space)))
            memory = memory._replace(
                scales=jnp.where(jnp.isnan(memory.scales), chosen, memory.scales)
            )
    elif settings.agent.memory == "state":
        assert task.device is not None
        states = pytrees.merge_axes(black_box.run(task.device, some, task.key(7))[0])
        deviation = states.std(0)
        matrix = jnp.diag(1 / (deviation + 1e-2 * deviation.max() + 1e-12))
        memory = memory._replace(centre=states.mean(0), matrix=matrix)
    return run._replace(memory=memory, world=training_world(task, settings, memory)), memory_time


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
    """Give each weight the best measured period of its own policy. Report the objectives."""
    weights = jnp.arange(len(task.c))
    own = _estimates(run).reshape(len(weights), -1, 2)
    worth = measurement.returns(own, task.c, run.memory.scales)
    best = search.favour_short(worth, run.probes.period.reshape(worth.shape)).argmax(1)
    cycles = pytrees.pick(run.probes, weights * own.shape[1] + best)
    return run._replace(agent_cycles=cycles, refined_cycles=cycles), own[weights, best]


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
        task.key(8, generation),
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
    """Give each weight the best cycle that measured above its holder. Report the objectives."""
    objectives, weights = _estimates(run), jnp.arange(len(task.c))
    worth = measurement.returns(objectives, task.c, run.memory.scales)
    holder = weights * (len(objectives) // len(weights))
    better = worth > worth[weights, holder][:, None]
    merit = jnp.where(better, search.favour_short(worth, run.probes.period), -jnp.inf)
    best = jnp.where(better.any(1), merit.argmax(1), holder)
    return run._replace(refined_cycles=pytrees.pick(run.probes, best)), objectives[best]


def recent_slot(settings: Settings, weights: int, batch: int) -> int:
    """Return where on the tape the `batch`th set of measured cycles goes."""
    return sizes(settings, weights).exploration_batches + batch % RECENT_BATCHES
