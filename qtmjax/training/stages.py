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
from qtmjax.agent.memory import REWARD_UNIT
from qtmjax.agent.space import exploration
from qtmjax.training import black_box
from qtmjax.training.run import Run, Task, sizes, training_world
from qtmjax.training.settings import Settings

Outcome = tuple[Run, Any]

CALIBRATION_RUNS = 128
WARM_UP = 64  # steps of a fit, while the optimiser's moments form
MOST_REPEATS = 5  # draws of a measured cycle for each of an explored run; more would fit its noise


def propose_exploration(task: Task, settings: Settings, run: Run, batch: Array) -> Outcome:
    steps, runs = run.latest.actions.bath.shape
    actions = exploration(task.key("explore", batch), task.space, runs, steps)
    return run._replace(latest=run.latest._replace(actions=actions)), None


def measure(task: Task, settings: Settings, run: Run, batch: Array) -> Outcome:
    """Play the proposed runs on the machine."""
    assert task.device is not None
    key, hold = task.key("measure", batch), settings.measuring.hold
    objectives = black_box.run(task.device, run.latest.actions, key, hold)[1]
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
    model, error = filtering.checked(run.fit.filter, run.latest)
    return run._replace(fit=run.fit._replace(filter=model)), error


def _explored(settings: Settings, task: Task, run: Run) -> Runs:
    size = sizes(settings, len(task.c))
    return pytrees.pick(run.tape, (slice(None), slice(size.exploration_batches * size.batch)))


def fit_filter(
    task: Task, settings: Settings, run: Run, first: Array, last: Array, span: Array
) -> Outcome:
    """Fit from step `first` to `last`. The rate falls to zero over span = (start, end, peak).

    Measured cycles and the agent's own runs make up half of the data, unless they are too few.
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

    def rate_at(count: Array) -> Array:
        warm_up = jnp.minimum(1, (count - start + 1) / WARM_UP)
        decay = cosine_decay((count - start) / (end - start))
        return settings.filter.learning_rate * peak * warm_up * decay

    key, fit = task.key("fit", first), run.fit._replace(filter=model)
    tape = run.tape
    if task.device is None:  # an apparatus starts each run wherever the last one left it
        unsettled = filtering.settled(len(tape.objectives))
        tape = tape._replace(objectives=tape.objectives.at[:unsettled].set(jnp.nan))
    fit = filtering.improve(key, fit, tape, odds, (first, last), rate_at, settings.filter)
    return run._replace(fit=fit), None


def calibrate(task: Task, settings: Settings, run: Run) -> Outcome:
    """Fix the agent's coordinates and units from the exploration. Report the memory time."""
    explored = _explored(settings, task, run)
    some = filtering.calm(explored, min(CALIBRATION_RUNS, explored.objectives.shape[1]))
    memory = run.memory._replace(units=REWARD_UNIT * filtering.spread(explored.objectives))
    memory_time = None
    if run.fit is not None:
        model = run.fit.filter
        centre, matrix, memory_time = filtering.balance(model, some)
        memory = memory._replace(filter=model, centre=centre, matrix=matrix)
        if task.device is None:  # and so no survey has measured what was not given
            chosen = measurement.predicted_scales(model, task.space)
            memory = memory._replace(scales=jnp.where(jnp.isnan(task.scales), chosen, task.scales))
    elif settings.agent.memory == "state":
        assert task.device is not None
        key, hold = task.key("calibrate"), settings.measuring.hold
        states = pytrees.merge_axes(black_box.run(task.device, some, key, hold)[0])
        deviation = states.std(0)
        matrix = jnp.diag(1 / (deviation + 1e-2 * deviation.max() + 1e-12))
        memory = memory._replace(centre=states.mean(0), matrix=matrix)
    return run._replace(memory=memory, world=training_world(task, settings, memory)), memory_time
