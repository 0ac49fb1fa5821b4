"""From finished tasks to scored points, learning curves and the record of the sweep."""

import dataclasses
import json
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from qtmjax.cycles.baselines import Tuned
from qtmjax.cycles.cycle import from_candidate
from qtmjax.machines.base import Machine
from qtmjax.pipeline import criteria, training
from qtmjax.pipeline.refining import choose_scouts
from qtmjax.pipeline.settings import entries
from qtmjax.pipeline.stages import calibrate, validate_surrogate
from qtmjax.pipeline.task import Task
from qtmjax.preferences import Preference
from qtmjax.problem import MEANS, OBJECTIVES, prices
from qtmjax.reports.front import Front
from qtmjax.reports.output import front_of
from qtmjax.results.agent import Agent
from qtmjax.results.points import Point, baseline_points, scored
from qtmjax.runtime import estimates
from qtmjax.runtime.trainer import Trainer
from qtmjax.simulator import audit
from qtmjax.simulator.preparation import Preparation
from qtmjax.simulator.request import Request
from qtmjax.simulator.scouting import Scouting
from qtmjax.support import pytrees

MORE_EFFORT = "raise training.budget, or use the preset standard"
MEDIAN_LEAD = 0.02  # of the return: a smaller lead does not displace the deterministic policy
AT_MEDIAN = (
    "some cycles keep each bath for its median time under the stochastic policy, since always "
    "taking the likeliest bath measured worse"
)


def scouted(trainer: Trainer, preparation: Preparation) -> list[Scouting]:
    """Return the rows of each machine, with the weights where the scouting has left them."""
    if trainer.latest(choose_scouts) is None:
        return preparation.scouting
    return [each for each, _ in preparation.moved(trainer.history(choose_scouts)[1])]


def preferences_of(scouting: list[Scouting], tasks: list[Task], row: int) -> list[Preference]:
    """Return those of one task."""
    each, count = len(tasks) // len(scouting), len(tasks[row].c)
    rows = scouting[row // each].rows()
    first = row * count % len(rows)
    return rows[first : first + count]


class Results:
    """Host copies of what a trainer found. `rows` picks the tasks of one machine."""

    def __init__(self, trainer: Trainer, preparation: Preparation) -> None:
        self.trainer, self.preparation, self.found = trainer, preparation, trainer.diagnostics()
        self.tasks, work, self.settings = preparation.tasks, trainer.work, trainer.settings
        agent_cycles, refined_cycles, self.origins, self.best, self.scales = trainer.layout.gather(
            (
                work.agent_cycles,
                work.refined_cycles,
                work.agent_origins,
                work.best,
                work.observer.scales,
            )
        )
        self.scouting = scouted(trainer, preparation)
        never_worked = ~(self.best.summed_return > 0)
        agent_cycles.x[self.found.diverged & never_worked] = np.nan
        self.cycles = {self.settings.method: agent_cycles}
        self.at_median = np.zeros(agent_cycles.period.shape, bool)
        if self.settings.refinement.rounds:
            self.cycles["refined"] = refined_cycles
        elif self.settings.agent.observation != "latent":  # only median periods have competed
            self.at_median = self.found.agent < (1 - MEDIAN_LEAD) * self.found.measured
            for own, median in zip(agent_cycles, refined_cycles, strict=True):
                own[self.at_median] = median[self.at_median]

    def front(
        self, request: Request, index: int, baseline: Tuned, notes: dict[str, Any], start: float
    ) -> Front:
        """Return the front of one machine of the request. `start` is when the sweep began."""
        each = len(self.tasks) // len(request.members)
        rows = range(index * each, (index + 1) * each)
        machine = self.preparation.machines[index]
        asked = self.scouting[index].reported
        points, warned = baseline_points(machine, asked.weights, baseline, asked.prices), []
        for row in rows:
            found = self.points(machine, row)
            points += {
                (p.method, p.preference): p for p in found if p.preference in asked.listed()
            }.values()
            label = f"seed {found[0].seed}: " * (len(request.seeds) > 1)
            warned += [label + warning for warning in self.warnings(found, row)]
        moments = {**self.trainer.first_times, "total": time.perf_counter()}
        seconds = self.trainer.seconds | {name: at - start for name, at in moments.items()}
        run = notes | {"seconds": seconds, **self.record(request, index, rows), "warnings": warned}
        parts = {"curves": self.curves(machine, rows), "agent": self.agent(machine, rows)}
        front = front_of(machine, points, json.loads(json.dumps(run)), **parts)
        return dataclasses.replace(front, parameters=request.changes()[index] | front.parameters)

    def points(self, machine: Machine, row: int) -> list[Point]:
        """Return the points of one task, by method and weight."""
        task, found = self.tasks[row], pytrees.pick(self.found, [row])
        pairs = preferences_of(self.scouting, self.tasks, row)
        seed, hold = int(task.seed), self.settings.measuring.hold

        def why_not_idle(preference: Preference) -> str | None:
            index, noisy = pairs.index(preference), self.trainer.noisy
            return criteria.why_not_idle(found, self.settings, index, MORE_EFFORT, noisy=noisy)

        points = []
        for method, candidates in self.cycles.items():
            cycles = (
                (pair, from_candidate(machine, pytrees.pick(candidates, (row, i)), hold))
                for i, pair in enumerate(pairs)
            )
            points += scored(machine, method, seed, cycles, why_not_idle)
        points[: len(pairs)] = (
            self._with_origin(p, row, i) for i, p in enumerate(points[: len(pairs)])
        )
        return points

    def _with_origin(self, point: Point, row: int, weight: int) -> Point:
        """Add to a point of the agent's how its cycle came from the policy."""
        if self.at_median[row, weight]:
            return dataclasses.replace(point, note=point.note or AT_MEDIAN)
        objectives, aperiodicity = pytrees.pick(self.origins, (row, weight))
        priced = prices(point.c, None if self.trainer.b is None else point.b, len(objectives))
        own = float(objectives / self.scales[row] @ priced)
        if point.cycle is None or not np.isfinite([own, aperiodicity]).all():
            return point
        return dataclasses.replace(point, policy_return=own, aperiodicity=float(aperiodicity))

    def warnings(self, points: list[Point], row: int) -> Iterator[str]:
        """Yield all that can be held against the points of one task."""
        found, last = pytrees.pick(self.found, [row]), points[-len(self.tasks[row].c) :]
        yield from criteria.warnings(found, self.settings, MORE_EFFORT)
        asked = self.scouting[row * len(self.scouting) // len(self.tasks)].reported.listed()
        yield from audit.of_failures([point for point in last if point.preference in asked])
        yield from audit.of_scores(last, found.measured[0], noisy=self.trainer.noisy)
        if self.settings.agent.observation != "latent":
            returns = self.trainer.history(training.train)[1].returns(self.trainer.b)[:, row]
            yield from audit.of_training(points, returns)

    def curves(self, machine: Machine, rows: range) -> dict[str, np.ndarray]:
        """Return arrays by report, seed and weight."""
        positions, reports = self.trainer.history(training.train)
        seeds = len({int(self.tasks[row].seed) for row in rows})

        b, in_play = self.trainer.b, OBJECTIVES[: MEANS + (self.trainer.b is not None)]
        scouting = self.scouting[rows[0] // len(rows)]
        shown = [scouting.rows().index(each) for each in scouting.reported.distinct()]

        def by_seed(values: Any) -> np.ndarray:
            return values[:, rows].reshape(len(values), seeds, -1, *values.shape[3:])[:, :, shown]

        return {
            "step": self._steps_so_far()[positions],
            "c": by_seed(reports.c),
            **({} if b is None else {"b": by_seed(np.broadcast_to(b, reports.c.shape))}),
            "return": by_seed(reports.returns(b)),
            **{o.name: by_seed(reports.objectives[..., i]) for i, o in enumerate(in_play)},
            "temperatures": by_seed(reports.temperatures),
            "u": by_seed(machine.control(reports.x).astype(np.float32)),
            "bath": by_seed(reports.bath.astype(np.int8)),
        }

    def _steps_so_far(self) -> np.ndarray:
        """Return the training steps after each stage, counting on through any further agent."""
        return np.cumsum([stage.training_steps for stage in self.trainer.stages])

    def agent(self, machine: Machine, rows: range) -> Agent:
        tasks = [self.tasks[row] for row in rows]
        labels = (
            [int(task.seed) for task in tasks],
            [[p.c for p in preferences_of(self.scouting, self.tasks, row)] for row in rows],
        )
        parts = pytrees.pick((self.best.observer, self.best.policy), np.array(rows))
        b = None if tasks[0].b is None else [task.b.tolist() for task in tasks]
        return Agent(self.settings, machine.problem(), *labels, *parts, b=b)

    def record(self, request: Request, index: int, rows: range) -> dict[str, Any]:
        """Return what run.json says of the sweep of the machine with this `index`."""
        trainer, surveys = self.trainer, self.preparation.surveys
        steps = {phase: count * len(rows) for phase, count in trainer.machine_steps.items()}
        record: dict[str, Any] = {"settings": self.settings.as_stored()}
        if surveys:
            asked, chosen = (
                entries(s.as_stored()) for s in (request.settings, self.preparation.settings)
            )
            steps = {"surveying": self.preparation.survey_steps[index], **steps}
            record["sizing"] = {
                "memory_steps": surveys[index].memory,
                "chosen": {name: v for name, v in chosen.items() if v != asked[name]},
                "enlarged": [phase.reason for phase in trainer.phases if phase.reason],
            }
            for name, stage in (("memory_time", calibrate), ("filter_error", validate_surrogate)):
                record[name] = np.nan_to_num(trainer.latest(stage)[rows], nan=-1).tolist()
        return record | {
            "machine_steps": sum(steps.values()),
            "machine_steps_by_phase": steps,
            "parameter_counts": estimates.parameter_counts(trainer.shapes),
        }
