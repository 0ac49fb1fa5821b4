"""Training the agents of a sweep, and keeping the best cycles of their policies."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, ClassVar

import jax
import numpy as np

from qtmjax.identification import measurement
from qtmjax.identification.refinement import RESOLUTION, winners
from qtmjax.search.finalists import Finalist
from qtmjax.search.goals import Goals
from qtmjax.simulator import preparation
from qtmjax.simulator.inquiry import Inquiry
from qtmjax.simulator.preparation import Assignment
from qtmjax.simulator.request import Request
from qtmjax.steps.actions import Actions, runs_of
from qtmjax.storage import stored
from qtmjax.support import pytrees
from qtmjax.support.progress import Progress
from qtmjax.training import estimates, periods
from qtmjax.training.periods import Cut
from qtmjax.training.trainer import Trainer
from qtmjax.training.training import Report

MOST_REPORTS = 250  # points on the learning curve of one training
FIRST_EVALUATION = 0.4  # the share of the training before which no policy is worth measuring
MEDIAN_LEAD = 0.02  # of the return: a smaller lead does not displace the deterministic policy


class Agents:
    """The agents of all the machines and seeds, which train side by side."""

    STORED: ClassVar = (
        "settings", "step", "earlier_steps", "reports", "kept", "policies", "worths",
        "rollouts", "enlarged", "done", "observers",
    )  # fmt: skip

    def __init__(
        self, request: Request, inquiries: Sequence[Inquiry], devices: list[jax.Device]
    ) -> None:
        self.request, self.inquiries = request, inquiries
        self.settings = preparation.training_settings(request, assigned := self.assigned)
        self.order = max(
            (i.identification.steps.order for i in inquiries if i.identification.steps), default=0
        )
        # The search may yet change the tasks' numbers, but not their shapes.
        (task,) = preparation.tasks_of(assigned[:1], self.settings, self.order)
        self.trainer = Trainer([task] * len(assigned), self.settings, devices)
        self.trainer.layout.require_memory(
            estimates.bytes_per_task(self.trainer.shapes, self.settings, task)
        )

        self.step, self.earlier_steps, self.done = 0, 0, False
        self.reports: list[tuple[int, Report]] = []  # each with the steps of all trainings so far
        self.kept: list[list[Cut]] = [[] for _ in assigned]  # of each task, the best in each row
        self.policies: list[Any] = [None] * len(assigned)  # those whose periods were best
        self.worths = np.full(len(assigned), -np.inf)
        self.rollouts: list[np.ndarray] = []  # the mean outputs of those that the kept came from
        self.enlarged: list[str] = []
        self.first_update: float | None = None  # by `time.perf_counter`
        self.observers: Any = None

    @property
    def assigned(self) -> list[Assignment]:
        return preparation.assignments(self.request, self.inquiries)

    @property
    def diverged(self) -> np.ndarray:
        """Whether the networks of each task's last agent stopped being finite."""
        return self.reports[-1][1].diverged

    @contextlib.contextmanager
    def compiling_ahead(self) -> Iterator[None]:
        pool = futures.ThreadPoolExecutor(1 if self.request.searches else 2, "qtmjax-compile")
        try:
            self.trainer.prepare(pool)
            yield
        finally:
            pool.shutdown(cancel_futures=True)

    def train(self, progress: Progress, checkpoint: Callable[[], None]) -> None:
        """Train until the agents come near the searched cycles, or the budget is spent."""
        tasks = preparation.tasks_of(self.assigned, self.settings, self.order)
        for task, observer in zip(tasks, self.observers or (), strict=False):
            vars(task)["observer"] = observer  # the networks of a checkpoint learned in these
        self.observers = [task.observer for task in tasks]
        self.trainer.use(tasks, self.settings)
        while not self.done:
            with progress.part("training", self.settings.training.steps, self.step):
                self._train_once(progress, checkpoint)
            self._measure_kept()
            t, regret = self.settings.training, self.regrets().max()
            may = len(self.enlarged) < t.doublings and "training.steps" not in self.request.given
            if may and regret > 1 - t.goal:
                self.enlarged.append(
                    f"raised training.steps to {2 * t.steps}, since {self.settings.method} was "
                    f"{regret:.0%} short of the best return that was measured"
                )
                progress.say(self.enlarged[-1])
                self.settings = self.settings.with_open({"training.steps": 2 * t.steps})
                self.step, self.earlier_steps = 0, self.earlier_steps + t.steps
                self.trainer.use(tasks, self.settings)
            else:
                self.done = True
            checkpoint()

    def _train_once(self, progress: Progress, checkpoint: Callable[[], None]) -> None:
        trainer, t, chunks = self.trainer, self.settings.training, self.trainer.chunks()
        last = len(chunks) - 1
        evaluated = set(
            np.linspace(last, FIRST_EVALUATION * len(chunks), t.evaluations).astype(int)
        )
        if not self.step:
            trainer.start()
        for i, (first, end) in enumerate(chunks):
            if first < self.step:
                continue
            if first:
                self.first_update = self.first_update or time.perf_counter()
            report = trainer.train(first, end)
            ends = bool(report.diverged.all())
            if (last - i) % math.ceil(len(chunks) / MOST_REPORTS) == 0 or ends:
                self.reports.append((self.earlier_steps + end, report))
            steps = (end - first) * t.environments * self.settings.measuring.hold
            for inquiry, rows, _ in self.assigned if not t.on_surrogate else ():
                inquiry.machine_steps["training"] += steps * len(rows)
            if i in evaluated or ends:
                self._evaluate()
            self.step = t.steps if ends else end
            progress.advance(end - first)
            checkpoint()

    def _evaluate(self) -> None:
        """Give each row the best period of the policy, at whichever weight and time it was made.

        A table judges the periods at no cost. Without one they are measured.
        """
        found, policies = self.trainer.cut()
        for i, assignment in enumerate(self.assigned):
            known = assignment.inquiry.identification
            repeats = self.settings.measuring.hold // known.hold
            cuts = periods.cuts(pytrees.pick(found, i), _units(assignment), repeats)
            cuts = cuts if known.steps else _measured(assignment.inquiry, cuts)
            worth = returns(assignment, _best(assignment, cuts)).sum() if cuts else -np.inf
            if self.policies[i] is None or worth >= self.worths[i]:
                self.policies[i], self.worths[i] = pytrees.pick(policies, i), worth
            self.kept[i] = _best(assignment, self.kept[i] + cuts)

    def _measure_kept(self) -> None:
        """Play the cycles, and the rollouts that they came from, on the machine."""
        self.rollouts = []
        for i, assignment in enumerate(self.assigned):
            inquiry, kept = assignment.inquiry, self.kept[i]
            if kept and inquiry.identification.steps:
                self.kept[i] = kept = _best(assignment, _measured(inquiry, kept))
            rollouts = np.zeros((0, 0))
            if kept:
                runs = Actions(
                    *(part.swapaxes(0, 1) for part in pytrees.stack([c.rollout for c in kept]))
                )
                rollouts = measurement.tapered_mean(inquiry.play("extracting", runs).outputs)
            self.rollouts.append(rollouts)

    def regrets(self) -> np.ndarray:
        """Return the share by which each task trails the searched cycles, summed over its weights.

        It is 0 where nothing was searched, and after a divergence, which more steps would not cure.
        """
        found = np.zeros(len(self.kept))
        for i, (assignment, kept) in enumerate(zip(self.assigned, self.kept, strict=True)):
            refinement = assignment.inquiry.refinement
            if refinement and refinement.best and not self.diverged[i]:
                searched = dict(zip(refinement.places.rows(), refinement.returns(), strict=True))
                best = np.nan_to_num([searched[row] for row in assignment.rows]).clip(0)
                own = returns(assignment, kept) if kept else 0
                weights = np.array([not row.least_efficiency for row in assignment.rows])
                least = RESOLUTION * _goals(assignment).unit
                found[i] = (best - own).clip(0) @ weights / (np.maximum(best, least) @ weights)
        return found

    @property
    def state(self) -> dict[str, Any]:
        return stored.state_of(self) | {"trained": self.trainer.state}

    @state.setter
    def state(self, state: dict[str, Any]) -> None:
        self.trainer.state = state.pop("trained")
        vars(self).update(state)


def returns(assignment: Assignment, cuts: Sequence[Cut]) -> np.ndarray:
    """Take a cut for each row. Doing nothing is always possible, so none counts as less than 0."""
    goals, outputs = _goals(assignment), np.array([cut.outputs for cut in cuts])
    return np.nan_to_num((outputs / _units(assignment) * goals.mix).sum(1) * goals.unit).clip(0)


def _units(assignment: Assignment) -> np.ndarray:
    inquiry = assignment.inquiry
    return (inquiry.identification.steps or inquiry.box).units


def _goals(assignment: Assignment) -> Goals:
    inquiry, rows, _ = assignment
    return Goals.of(inquiry.problem, rows, _units(assignment), inquiry.identification.objectives)


def _best(assignment: Assignment, cuts: list[Cut]) -> list[Cut]:
    """Return the best in each row. A median period is none of the deterministic policy."""
    if not cuts:
        return []
    outputs = np.array([cut.outputs for cut in cuts]) / _units(assignment)
    handicaps = np.array([MEDIAN_LEAD * cut.median for cut in cuts])
    cycles = [cut.cycle for cut in cuts]
    return [
        cuts[i] for i in winners(_goals(assignment), cycles, outputs * (1 - handicaps[:, None]))
    ]


def _measured(inquiry: Inquiry, cuts: list[Cut]) -> list[Cut]:
    if not cuts:
        return []
    cycles, refinement = [cut.cycle for cut in cuts], inquiry.refinement
    if refinement:
        runs, units = (
            inquiry.play("extracting", refinement.runs_of(cycles)),
            refinement.identification.ladder.units,
        )
        predicted = [Finalist(cut.cycle, cut.outputs / units) for cut in cuts]
        means = refinement.cautious(cycles, refinement.estimates(predicted, runs))
    else:
        length = inquiry.identification.settings.measuring.run_length
        runs = inquiry.play("extracting", runs_of(cycles, length))
        means = measurement.estimates([cycle.period for cycle in cycles], runs.outputs, None).means
    return [cut._replace(outputs=outputs) for cut, outputs in zip(cuts, means, strict=True)]
