"""The first stages: measuring the machine, and fitting the surrogate to the readings.

A stage is a pure function that returns (workspace, report). Only `measure` touches the
machine, unless the agent is one that is shown the state.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.agent.observer import REWARD_UNIT
from qtmjax.machines import black_box
from qtmjax.pipeline.settings import Settings
from qtmjax.pipeline.task import Task
from qtmjax.pipeline.workspace import Workspace, sizes, training_environments
from qtmjax.support import pytrees
from qtmjax.surrogate import fitting, measurement
from qtmjax.surrogate.actions import exploration
from qtmjax.surrogate.balancing import balance
from qtmjax.surrogate.runs import Runs, calm, spread

Outcome = tuple[Workspace, Any]

CALIBRATION_RUNS = 128  # enough to fix a few coordinates to a percent
STILL = 1e-2  # of the liveliest coordinate's spread: a stiller one is not magnified further
NO_SPREAD = 1e-12  # keeps the coordinates finite where none moves
MOST_BATCHES = 2**17  # more than any pipeline has, so no two repeats share a key
MOST_REPEATS = 5  # draws of a measured cycle for each of an explored run; more would fit its noise


def propose_exploration(task: Task, settings: Settings, work: Workspace, batch: Array) -> Outcome:
    steps, runs = work.latest.actions.bath.shape
    actions = exploration(task.key("explore", batch), task.space, runs, steps, task.limits)
    return work._replace(latest=work.latest._replace(actions=actions)), None


def measure(
    task: Task, settings: Settings, work: Workspace, batch: Array, repeats: Array | int
) -> Outcome:
    """Play the proposed runs on the machine, and average the readings over the repeats."""

    def add(repeat: Array, total: Array) -> Array:
        assert task.machine is not None
        key, hold = task.key("measure", batch + repeat * MOST_BATCHES), settings.measuring.hold
        return total + black_box.run(task.machine, work.latest.actions, key, hold)[1]

    total = jax.lax.fori_loop(0, repeats, add, jnp.zeros_like(work.latest.objectives))
    return work._replace(latest=work.latest._replace(objectives=total / repeats)), None


def record(task: Task, settings: Settings, work: Workspace, slot: Array) -> Outcome:
    """Put the measured runs in the dataset."""
    where = slot * work.latest.objectives.shape[1]
    dataset = jax.tree.map(
        lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, where, 1),
        work.dataset,
        work.latest,
    )
    return work._replace(dataset=dataset), None


def validate_surrogate(task: Task, settings: Settings, work: Workspace) -> Outcome:
    """Report the surrogate's error on the runs just measured, to which it was not fitted."""
    assert work.fit is not None
    model, error = fitting.validated(work.fit.surrogate, _from_known_states(task, work.latest))
    return work._replace(fit=work.fit._replace(surrogate=model)), error


def _from_known_states(task: Task, runs: Runs) -> Runs:
    """An apparatus starts each run wherever the last left it, so the first quarter is not used."""
    if task.machine is not None:
        return runs
    return runs._replace(objectives=runs.objectives.at[: len(runs.objectives) // 4].set(jnp.nan))


def _explored(settings: Settings, task: Task, work: Workspace) -> Runs:
    size = sizes(settings, len(task.c))
    return pytrees.pick(work.dataset, (slice(None), slice(size.exploration_batches * size.batch)))


def fit_surrogate(
    task: Task, settings: Settings, work: Workspace, first: Array, span: Array, steps: Array | int
) -> Outcome:
    """Fit for some `steps` from the `first`. The rate falls to zero over span = (start, end, peak).

    Measured cycles and the agent's own runs make up half of the data, unless they are too few.
    """
    assert work.fit is not None
    explored = _explored(settings, task, work).objectives
    model = dataclasses.replace(work.fit.surrogate, spread=spread(explored))
    measured = jnp.isfinite(work.dataset.objectives).any((0, 2))
    recent = jnp.arange(len(measured)) >= explored.shape[1]
    parts = jnp.stack([measured & recent, measured & ~recent])
    of_cycles, of_exploration = parts / parts.sum(1, keepdims=True).clip(1)
    odds = (
        of_cycles * (MOST_REPEATS * parts[0].sum() / explored.shape[1]).clip(max=1) + of_exploration
    )

    start, end, peak = span
    rate_at = fitting.falling_rate(settings.surrogate.learning_rate * peak, start, end)
    key, fit = task.key("fit", first), work.fit._replace(surrogate=model)
    dataset = _from_known_states(task, work.dataset)
    fit = fitting.improve(key, fit, dataset, odds, first, steps, rate_at, settings.surrogate)
    return work._replace(fit=fit), None


def calibrate(task: Task, settings: Settings, work: Workspace) -> Outcome:
    """Fix the agent's coordinates and units from the exploration. Report the memory time."""
    explored = _explored(settings, task, work)
    newest_first = pytrees.pick(explored, (slice(None), slice(None, None, -1)))  # and longest
    some = calm(newest_first, min(CALIBRATION_RUNS, explored.objectives.shape[1]))
    observer = work.observer._replace(units=REWARD_UNIT * spread(explored.objectives))
    memory_time = None
    if work.fit is not None:
        model = work.fit.surrogate
        centre, matrix, memory_time = balance(model, some)
        observer = observer._replace(surrogate=model, centre=centre, matrix=matrix)
        if task.machine is None:  # and so no survey has measured what was not given
            chosen = measurement.predicted_scales(model, task.space)
            observer = observer._replace(
                scales=jnp.where(jnp.isnan(task.scales), chosen, task.scales)
            )
    elif settings.agent.observation == "state":
        assert task.machine is not None
        key, hold = task.key("calibrate"), settings.measuring.hold
        states = pytrees.merge_axes(black_box.run(task.machine, some, key, hold)[0])
        deviation = states.std(0)
        matrix = jnp.diag(1 / (deviation + STILL * deviation.max() + NO_SPREAD))
        observer = observer._replace(centre=states.mean(0), matrix=matrix)
    return work._replace(
        observer=observer, envs=training_environments(task, settings, observer)
    ), memory_time
