"""The best cycles that a sweep has measured so far: at first, the square waves of its survey."""

import dataclasses
from typing import Any

import numpy as np

from qtmjax.cycles.cycle import Cycle, from_candidate
from qtmjax.pipeline.task import Task
from qtmjax.problem import Problem
from qtmjax.reports.front import Front
from qtmjax.reports.output import front_of
from qtmjax.results.points import Point, scored
from qtmjax.runtime.trainer import Trainer
from qtmjax.simulator.preparation import Preparation
from qtmjax.simulator.results import preferences_of, scouted
from qtmjax.steps.candidates import Candidate
from qtmjax.support import pytrees

UNFINISHED = "the sweep is unfinished, and these are the best cycles that it had measured"


def waves_of(problem: Problem, task: Task, hold: int) -> list[Cycle | None]:
    """Return the survey's best square wave at each weight, unless it breaks a limit."""
    cycles: list[Cycle | None] = []
    for row in range(len(task.c)) if task.waves else ():
        assert task.waves is not None
        wave = pytrees.pick(task.waves._replace(stroke=task.waves.stroke.astype(int)), [row])
        x, bath = (part[:, 0] for part in wave.actions(2 * wave.stroke[0]))
        cycle = from_candidate(problem, Candidate(x, bath, len(x)), hold)  # type: ignore[arg-type]
        cycles.append(None if cycle and cycle.broken_limits(problem) else cycle)
    return cycles or [None] * len(task.c)


def fronts(trainer: Trainer, preparation: Preparation, run: dict[str, Any]) -> list[Front]:
    """Return a front for each machine. A weight at which nothing works yet has failed."""
    tasks, hold = preparation.tasks, trainer.settings.measuring.hold
    scouting, each = scouted(trainer, preparation), len(tasks) // len(preparation.machines)
    best: Any = None
    if trainer.position:
        best = trainer.layout.gather((trainer.work.refined_cycles, trainer.work.refined_objectives))
    points: list[list[Point]] = [[] for _ in scouting]
    for row, task in enumerate(tasks):
        machine = preparation.machines[row // each]
        cycles = waves_of(machine, task, hold)
        for i in range(len(cycles)) if best else ():
            candidate, objectives = pytrees.pick(best, (row, i))
            if objectives / task.scales @ task.goals[i] > task.wave_returns[i]:
                cycles[i] = from_candidate(machine, candidate, hold)
        found = dict(zip(preferences_of(scouting, tasks, row), cycles, strict=True))
        shown = ((p, found[p]) for p in scouting[row // each].reported.distinct() if p in found)
        method = "refined" if preparation.surveys else trainer.settings.method
        points[row // each] += scored(machine, method, int(task.seed), shown, lambda _: UNFINISHED)
    run = run | {"unfinished": True, "warnings": [UNFINISHED]}
    return [
        front_of(machine, [_noted(point) for point in own], run)
        for machine, own in zip(preparation.machines, points, strict=True)
    ]


def _noted(point: Point) -> Point:
    return dataclasses.replace(point, note=UNFINISHED) if point.status == "failed" else point


def best_so_far(preparation: Preparation) -> float:
    """Return the mean return of the survey's best waves, where its readings were clean."""
    return float(np.mean([task.wave_returns for task in preparation.tasks]))
