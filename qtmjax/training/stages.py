"""The first stages: measuring the machine, and fitting the filter to the readings.

A stage is a pure function that returns (workspace, report). Only `measure` touches the
machine, unless the agent is one that is shown the state.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.agent.memory import REWARD_UNIT
from qtmjax.machines import black_box
from qtmjax.probing import fitting, measurement
from qtmjax.probing.actions import exploration
from qtmjax.probing.balancing import balance
from qtmjax.probing.runs import Runs, calm, settled, spread
from qtmjax.support import pytrees
from qtmjax.training.settings import Settings
from qtmjax.training.task import Task
from qtmjax.training.workspace import Workspace, sizes, training_world

Outcome = tuple[Workspace, Any]

CALIBRATION_RUNS = 128  # enough to fix a few coordinates to a percent
STILL = 1e-2  # of the liveliest coordinate's spread: a stiller one is not magnified further
NO_SPREAD = 1e-12  # keeps the coordinates finite where none moves
MOST_BATCHES = 2**17  # more than any programme has, so no two plays share a key
MOST_REPEATS = 5  # draws of a measured cycle for each of an explored run; more would fit its noise


def propose_exploration(task: Task, settings: Settings, work: Workspace, batch: Array) -> Outcome:
    steps, runs = work.latest.actions.bath.shape
    actions = exploration(task.key("explore", batch), task.space, runs, steps, task.limits)
    return work._replace(latest=work.latest._replace(actions=actions)), None


def measure(
    task: Task, settings: Settings, work: Workspace, batch: Array, plays: Array | int
) -> Outcome:
    """Play the proposed runs on the machine, and average the readings over the plays."""

    def add_play(play: Array, total: Array) -> Array:
        assert task.machine is not None
        key, hold = task.key("measure", batch + play * MOST_BATCHES), settings.measuring.hold
        return total + black_box.run(task.machine, work.latest.actions, key, hold)[1]

    total = jax.lax.fori_loop(0, plays, add_play, jnp.zeros_like(work.latest.objectives))
    return work._replace(latest=work.latest._replace(objectives=total / plays)), None


def record(task: Task, settings: Settings, work: Workspace, slot: Array) -> Outcome:
    """Put the measured runs on the tape."""
    where = slot * work.latest.objectives.shape[1]
    tape = jax.tree.map(
        lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, where, 1),
        work.tape,
        work.latest,
    )
    return work._replace(tape=tape), None


def check_filter(task: Task, settings: Settings, work: Workspace) -> Outcome:
    """Report the filter's error on the runs just measured, to which it was not fitted."""
    assert work.fit is not None
    model, error = fitting.checked(work.fit.filter, work.latest)
    return work._replace(fit=work.fit._replace(filter=model)), error


def _explored(settings: Settings, task: Task, work: Workspace) -> Runs:
    size = sizes(settings, len(task.c))
    return pytrees.pick(work.tape, (slice(None), slice(size.exploration_batches * size.batch)))


def fit_filter(
    task: Task, settings: Settings, work: Workspace, first: Array, span: Array, steps: Array | int
) -> Outcome:
    """Fit for some `steps` from the `first`. The rate falls to zero over span = (start, end, peak).

    Measured cycles and the agent's own runs make up half of the data, unless they are too few.
    """
    assert work.fit is not None
    explored = _explored(settings, task, work).objectives
    model = dataclasses.replace(work.fit.filter, spread=spread(explored))
    measured = jnp.isfinite(work.tape.objectives).any((0, 2))
    recent = jnp.arange(len(measured)) >= explored.shape[1]
    parts = jnp.stack([measured & recent, measured & ~recent])
    of_cycles, of_exploration = parts / parts.sum(1, keepdims=True).clip(1)
    odds = (
        of_cycles * (MOST_REPEATS * parts[0].sum() / explored.shape[1]).clip(max=1) + of_exploration
    )

    start, end, peak = span
    rate_at = fitting.falling_rate(settings.filter.learning_rate * peak, start, end)
    key, fit = task.key("fit", first), work.fit._replace(filter=model)
    tape = work.tape
    if task.machine is None:  # an apparatus starts each run wherever the last one left it
        unsettled = settled(len(tape.objectives))
        tape = tape._replace(objectives=tape.objectives.at[:unsettled].set(jnp.nan))
    fit = fitting.improve(key, fit, tape, odds, first, steps, rate_at, settings.filter)
    return work._replace(fit=fit), None


def calibrate(task: Task, settings: Settings, work: Workspace) -> Outcome:
    """Fix the agent's coordinates and units from the exploration. Report the memory time."""
    explored = _explored(settings, task, work)
    some = calm(explored, min(CALIBRATION_RUNS, explored.objectives.shape[1]))
    memory = work.memory._replace(units=REWARD_UNIT * spread(explored.objectives))
    memory_time = None
    if work.fit is not None:
        model = work.fit.filter
        centre, matrix, memory_time = balance(model, some)
        memory = memory._replace(filter=model, centre=centre, matrix=matrix)
        if task.machine is None:  # and so no survey has measured what was not given
            chosen = measurement.predicted_scales(model, task.space)
            memory = memory._replace(scales=jnp.where(jnp.isnan(task.scales), chosen, task.scales))
    elif settings.agent.memory == "state":
        assert task.machine is not None
        key, hold = task.key("calibrate"), settings.measuring.hold
        states = pytrees.merge_axes(black_box.run(task.machine, some, key, hold)[0])
        deviation = states.std(0)
        matrix = jnp.diag(1 / (deviation + STILL * deviation.max() + NO_SPREAD))
        memory = memory._replace(centre=states.mean(0), matrix=matrix)
    return work._replace(memory=memory, world=training_world(task, settings, memory)), memory_time
