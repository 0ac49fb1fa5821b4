"""From finished runs to scored points, learning curves and the record of the sweep."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from qtmjax import pytrees
from qtmjax.cycles.cycle import from_candidate
from qtmjax.machines.base import Machine
from qtmjax.results.agent import Agent
from qtmjax.results.points import Point, scored
from qtmjax.training import driver, estimates
from qtmjax.training.run import Task
from qtmjax.training.trainer import Trainer

POOR_FILTER = 0.05  # error, in usual sizes of a reading


class Harvest:
    """Host copies of what a trainer found. `rows` picks the runs of one machine."""

    def __init__(self, trainer: Trainer, tasks: Sequence[Task]) -> None:
        self.trainer, self.tasks, runs = trainer, tasks, trainer.runs
        wanted = runs.agent_cycles, runs.refined_cycles, runs.memory, runs.learned.average_policy
        agent_cycles, refined_cycles, self.memory, self.policy = trainer.layout.gather(wanted)
        networks = trainer.layout.gather((runs.learned.critics.params, runs.learned.policy.params))
        for leaf in jax.tree.leaves(networks):
            diverged = ~np.isfinite(leaf).reshape(len(tasks), -1).all(1)
            agent_cycles.x[diverged] = np.nan
        self.cycles = {trainer.settings.method: agent_cycles}
        if trainer.settings.refinement.rounds:
            self.cycles["refined"] = refined_cycles

    def points(self, machine: Machine, rows: range) -> list[Point]:
        found: dict[tuple[str, int], list[Any]] = {}
        for method, candidates in self.cycles.items():
            for row in rows:
                task = self.tasks[row]
                found.setdefault((method, int(task.seed)), []).extend(
                    (c, from_candidate(machine, pytrees.pick(candidates, (row, i))))
                    for i, c in enumerate(task.c.tolist())
                )
        return [
            point for label, cycles in found.items() for point in scored(machine, *label, cycles)
        ]

    def curves(self, machine: Machine, rows: range) -> dict[str, np.ndarray]:
        """Return arrays by report, seed and weight."""
        stages, reports = self.trainer.history("train")
        seeds = len({int(self.tasks[row].seed) for row in rows})

        def by_seed(values: Any) -> np.ndarray:
            return values[:, rows].reshape(len(values), seeds, -1, *values.shape[3:])

        return {
            "step": np.array([stage.traced[1] for stage in stages]),
            "c": by_seed(reports.c),
            "return": by_seed(driver.weighted(reports)),
            "power": by_seed(reports.objectives[..., 0]),
            "minus_entropy": by_seed(reports.objectives[..., 1]),
            "temperatures": by_seed(reports.temperatures),
            "u": by_seed(machine.control(reports.x).astype(np.float32)),
            "bath": by_seed(reports.bath.astype(np.int8)),
        }

    def agent(self, machine: Machine, rows: range) -> Agent:
        tasks = [self.tasks[row] for row in rows]
        labels = [int(task.seed) for task in tasks], [task.c.tolist() for task in tasks]
        parts = pytrees.pick((self.memory, self.policy), np.array(rows))
        return Agent(self.trainer.settings, machine.terms(), *labels, *parts)

    def record(self, rows: range) -> dict[str, Any]:
        steps = {phase: count * len(rows) for phase, count in self.trainer.machine_steps.items()}
        record = {
            "machine_steps": sum(steps.values()),
            "machine_steps_by_phase": steps,
            "parameter_counts": estimates.parameter_counts(self.trainer.shapes),
        }
        return record | {
            name: values[rows].tolist() for name, values in filter_checks(self.trainer).items()
        }


def filter_checks(trainer: Trainer) -> dict[str, np.ndarray]:
    """Return each run's memory time and its filter's error on runs that it had not seen."""
    if trainer.settings.agent.memory != "filter":
        return {}
    time, error = trainer.history("calibrate")[1][0], trainer.history("check_filter")[1][0]
    return {
        "memory_time": np.nan_to_num(time, nan=-1),
        "filter_error": np.nan_to_num(error, nan=-1),
    }


def warn_of_limits(trainer: Trainer, periods: Sequence[int], *, noisy: bool) -> None:
    """Say when the results may be held back by a setting, and by which."""
    found, m = filter_checks(trainer), trainer.settings.measuring
    notes = []
    if found and not noisy and (error := found["filter_error"].max()) > POOR_FILTER:
        notes.append(
            f"the filter misses unseen heat fluxes by {error:.0%} of their size; raise size and "
            "steps in [filter], or if a Learner's readings are noisy, give it noisy=True"
        )
    if found and (steps := found["memory_time"].max()) > m.run_length / 10:
        notes.append(
            f"the machine remembers about {steps:.0f} steps, too many for runs of {m.run_length}; "
            "raise run_length and longest_period in [measuring], or the machine's dt"
        )
    if periods and np.mean(np.array(periods) == m.longest_period) > 0.5:
        notes.append(
            f"most cycles have the longest period allowed, {m.longest_period}; "
            "raise longest_period in [measuring]"
        )
    for note in notes:
        warnings.warn(note, stacklevel=4)
