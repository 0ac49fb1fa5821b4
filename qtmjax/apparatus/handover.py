"""Standing in for the stage `measure`: taking runs from a trainer, and handing it the readings."""

import itertools
from typing import Any

import numpy as np

from qtmjax.apparatus.batch import Batch
from qtmjax.apparatus.line import felt
from qtmjax.pipeline import stages
from qtmjax.pipeline.settings import Settings
from qtmjax.problem import MEANS, Problem, natural_units
from qtmjax.runtime.trainer import Trainer
from qtmjax.support import pytrees
from qtmjax.surrogate.actions import Actions
from qtmjax.surrogate.runs import Runs


def body_steps(settings: Settings) -> int:
    """Return the steps of the machine in one run of the trainer's."""
    return settings.measuring.run_length * settings.measuring.hold


def coming_measures(trainer: Trainer) -> list[int]:
    """Return the positions of the next `measure`, and of those that need not wait for it.

    No part of the exploration depends on the readings of another, so it is asked for all at once.
    """
    coming = range(trainer.position, len(trainer.stages))
    measures = [i for i in coming if trainer.stages[i].function is stages.measure]
    exploring = itertools.takewhile(lambda i: trainer.stages[i].activity == "exploring", measures)
    return list(exploring) or measures[:1]


def next_batch(trainer: Trainer, problem: Problem, earlier: int) -> Batch:
    """Return the runs that a trainer, which stands at a `measure`, is waiting for."""
    positions, proposed = coming_measures(trainer), []
    for position in positions:
        if trainer.stages[position].activity == "exploring":
            trainer.repeat(trainer.stages[position - 1])
        proposed.append(pytrees.pick(trainer.layout.gather(trainer.work.latest.actions), 0))
    x, bath = (
        np.concatenate(parts, 1).swapaxes(0, 1).repeat(trainer.settings.measuring.hold, 1)
        for parts in zip(*proposed, strict=True)
    )
    sound = np.isfinite(x).all((1, 2), keepdims=True)  # correcting single steps could break a limit
    return Batch.of(
        earlier, problem.control(np.where(sound, x.astype(float), 0)), bath, len(problem.baths)
    )


def batch_of_objectives(
    trainer: Trainer, problem: Problem, objectives: np.ndarray, told: int
) -> Batch:
    """Return the batch of a learner of format 1, which stored objectives and a count of steps."""
    steps = body_steps(trainer.settings)
    earlier = sum(stage.machine_steps for stage in trainer.stages[: trainer.position]) // steps
    if not objectives.size:
        return Batch.empty(earlier)
    batch = next_batch(trainer, problem, earlier)
    batch.heat_flux[: len(objectives)] = objectives @ np.linalg.inv(problem.objectives(np.eye(2)))
    batch.told[:] = (told - steps * np.arange(len(batch))).clip(0, steps)
    return batch


def as_runs(problem: Problem, bodies: Batch, hold: int, line: np.ndarray | None = None) -> Runs:
    """Return runs as they are behind the wall, and with a `line`, as the machine felt them."""
    objectives = problem.objectives(bodies.heat_flux) / natural_units(problem)
    held = objectives.reshape(len(bodies), -1, hold, MEANS).mean(2)
    x, bath = bodies.scaled(problem)[:, ::hold], bodies.bath[:, ::hold]
    parts: Any = x if line is None else felt(x, line), bath, held
    x, bath, held = (part.swapaxes(0, 1) for part in parts)
    return Runs(Actions(x, bath), held)  # type: ignore[arg-type]


def hand_over(trainer: Trainer, runs: Runs) -> None:
    """Take the trainer past as many of the measures of `next_batch` as these runs fill."""
    size = trainer.shapes.latest.objectives.shape[1]
    starts = range(0, runs.objectives.shape[1], size)
    for position, start in zip(coming_measures(trainer), starts, strict=False):
        while trainer.position < position:
            trainer.advance()
        trainer.supply(pytrees.pick(runs, (None, slice(None), slice(start, start + size))))
