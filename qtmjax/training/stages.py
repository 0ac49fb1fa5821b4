"""The stages that start a run: measuring the machine, and fitting the filter to the readings.

A stage is a pure function of one run that returns (run, report). Only `measure` touches the
machine, unless the agent is one that is shown the state.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax import pytrees
from qtmjax.agent import filter as filtering
from qtmjax.agent import measurement
from qtmjax.agent.descent import cosine_decay
from qtmjax.agent.filter import Runs
from qtmjax.agent.space import exploration
from qtmjax.training import black_box
from qtmjax.training.run import Run, Task, sizes, training_world
from qtmjax.training.settings import Settings

Outcome = tuple[Run, Any]

CALIBRATION_RUNS = 128
MOST_REPEATS = 5  # draws of a measured cycle for each of an explored run; more would fit its noise
REWARD_UNIT = 0.2  # of the usual size of a reading; the net gain of a good cycle is about this


def propose_exploration(task: Task, settings: Settings, run: Run, batch: Array) -> Outcome:
    steps, runs = run.latest.actions.bath.shape
    actions = exploration(task.key("explore", batch), task.space, runs, steps)
    return run._replace(latest=run.latest._replace(actions=actions)), None


def measure(task: Task, settings: Settings, run: Run, batch: Array) -> Outcome:
    """Play the proposed runs on the machine."""
    assert task.device is not None
    objectives = black_box.run(task.device, run.latest.actions, task.key("measure", batch))[1]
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
    key, fit = task.key("fit", first), run.fit._replace(filter=model)
    fit = filtering.improve(key, fit, run.tape, odds, rates, first, settings.filter)
    return run._replace(fit=fit), None


def calibrate(task: Task, settings: Settings, run: Run) -> Outcome:
    """Fix the agent's coordinates and units from the exploration. Report the memory time."""
    actions, objectives = _explored(settings, task, run)
    some = pytrees.pick(actions, (slice(None), slice(CALIBRATION_RUNS)))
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
        states = pytrees.merge_axes(black_box.run(task.device, some, task.key("calibrate"))[0])
        deviation = states.std(0)
        matrix = jnp.diag(1 / (deviation + 1e-2 * deviation.max() + 1e-12))
        memory = memory._replace(centre=states.mean(0), matrix=matrix)
    return run._replace(memory=memory, world=training_world(task, settings, memory)), memory_time
