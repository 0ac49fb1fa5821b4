"""Carrying out the pipeline on many tasks at once, one compiled stage at a time."""

import collections
import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import chex
import jax
import numpy as np

from qtmjax.files.arrays import Arrays
from qtmjax.pipeline import enlarging, refining, stages, training
from qtmjax.pipeline.diagnostics import Diagnostics, Evidence, diagnose
from qtmjax.pipeline.phases import (
    PHASES,
    UPDATE_MICROSECONDS,
    WITH_SCOUTING,
    Phase,
    Stage,
    stages_of,
)
from qtmjax.pipeline.settings import Given, Settings
from qtmjax.pipeline.task import Task
from qtmjax.pipeline.workspace import Workspace, carried_over
from qtmjax.runtime import stored
from qtmjax.runtime.compiled import START, Compiled
from qtmjax.runtime.devices import Layout
from qtmjax.support import pytrees, signals
from qtmjax.surrogate.runs import Runs

MOST_REPORTS = 250  # points on a learning curve

StageFunction = Callable[..., Any]


class Trainer:
    """Holds the workspaces on their devices, and where they are in the pipeline.

    It enlarges what falls short, except for the settings that were `given`, and only where the
    machine `has_steps_for` the phases that this takes. If weights are to adapt, `reweigh`
    gives them and their least efficiencies, from what the scouting has measured, by round and task.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        settings: Settings,
        devices: list[jax.Device],
        given: Given = (),
        *,
        noisy: bool = False,
        has_steps_for: Callable[[list[Phase]], bool] = lambda phases: True,
        reweigh: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.layout = Layout.of(devices, len(tasks))
        self.given, self.noisy, self._has_steps_for = given, noisy, has_steps_for
        self.position, self.step_cost = 0, tasks[0].step_cost
        self.machine_steps: collections.Counter[str] = collections.Counter()  # of each task
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self.first_times: dict[str, float] = {}  # by `time.perf_counter`

        self._reports: dict[StageFunction, list[tuple[int, Any]]] = {}
        self._tasks = pytrees.stack([task.in_float32() for task in tasks])
        self._work: Workspace | None = None
        self._ahead: tuple[futures.Executor, int | None] | None = None
        self.phases: list[Phase] = []
        self._reweigh = reweigh
        self._follow([Phase(name, settings) for name in (WITH_SCOUTING if reweigh else PHASES)])

    def _follow(self, phases: list[Phase]) -> None:
        if not self.phases or phases[-1].settings != self.settings:
            self.compiled = Compiled(self._tasks, phases[-1].settings, self.layout)
        self.phases = phases
        division = self.layout.division(self.settings.agent)
        contacts, has_targets = self._tasks.space.contacts, bool(self._tasks.constraint)
        self.stages = stages_of(phases, self.weights.shape[1], division, contacts, has_targets)
        chunks = [i for i, stage in enumerate(self.stages) if stage.function is training.train]
        self._unreported = set(chunks) - set(chunks[:: -math.ceil(len(chunks) / MOST_REPORTS)])

    @property
    def settings(self) -> Settings:
        """Those of all the stages that are still to come."""
        return self.phases[-1].settings

    @property
    def weights(self) -> np.ndarray:
        """The values of c, with a row for each task."""
        return self._tasks.c

    @property
    def b(self) -> np.ndarray | None:
        """The prices of fluctuations that go with the weights, if they are in play."""
        return self._tasks.b

    @property
    def shapes(self) -> Workspace:
        return self.compiled.shapes

    @property
    def work(self) -> Workspace:
        """The workspaces, on their devices."""
        if self._work is None:
            self.repeat(START)
        assert self._work is not None
        return self._work

    @property
    def done(self) -> bool:
        return self.position == len(self.stages)

    @property
    def ended_phase(self) -> int | None:
        """The index of the phase whose last stage has just been carried out, if one has."""
        phase = self.stages[self.position - 1].phase if self.position else None
        return phase if self.done or self.stages[self.position].phase != phase else None

    def time_of(self, stage: Stage) -> int:
        """Return roughly how long a stage takes one task on a CPU core, in quick updates."""
        return round(stage.cost + stage.machine_steps * self.step_cost / UPDATE_MICROSECONDS)

    def next_position(self, function: StageFunction) -> int | None:
        """Return where this kind of stage comes next, if it still does."""
        coming = range(self.position, len(self.stages))
        return next((i for i in coming if self.stages[i].function is function), None)

    def has_done(self, function: StageFunction) -> bool:
        return any(stage.function is function for stage in self.stages[: self.position])

    def advance(self) -> Any:
        """Carry out the next stage, and return its report. Ctrl-C leaves it undone, or whole."""
        stage, _ = self.stages[self.position], self.work
        if stage.activity == "training" and self._has_diverged(stage.phase):
            self.position += 1
            return None
        function = self._ready(stage)
        self._prepare()
        with signals.uninterrupted():
            report = self._execute(stage, function)
            if report is not None and (
                self.position not in self._unreported or report.diverged.all()
            ):
                self._reports.setdefault(stage.function, []).append((self.position, report))
            self.machine_steps += {stage.activity: stage.machine_steps}  # type: ignore[arg-type]
            self.position += 1
            if stage.function is refining.choose_scouts:
                self._move_weights()
            self._enlarge()
        return report

    def _move_weights(self) -> None:
        """They follow from the reports, so a checkpoint need not hold them."""
        if self._reweigh and refining.choose_scouts in self._reports:
            c, least = self._reweigh(self.history(refining.choose_scouts)[1]).astype(np.float32)
            constraint = self._tasks.constraint and self._tasks.constraint._replace(least=least)
            self._tasks = dataclasses.replace(self._tasks, c=c, constraint=constraint)
            self.compiled.retask(self._tasks)

    def _has_diverged(self, phase: int) -> bool:
        """Whether the training of every task has, in this phase."""
        position, report = self._reports.get(training.train, [(0, None)])[-1]
        return bool(report and self.stages[position].phase == phase and report.diverged.all())

    def _enlarge(self) -> None:
        if (ended := self.ended_phase) is not None:
            done, pending = self.phases[: ended + 1], self.phases[ended + 1 :]
            found = self.diagnostics()
            if coming := enlarging.further_phases(
                done, pending, found, self.given, self._has_steps_for, bool(self._tasks.constraint)
            ):
                self.replan(coming)

    def diagnostics(self) -> Diagnostics:
        work, last_chunk = self.work, self.latest(training.train)
        units, scales, agent, refined = self.layout.gather(
            (
                work.observer.units,
                work.observer.scales,
                work.agent_objectives,
                work.refined_objectives,
            )
        )
        evidence = Evidence(
            units,
            scales,
            agent,
            refined,
            validation_error=self.latest(stages.validate_surrogate),
            memory_time=self.latest(stages.calibrate),
            last_round=self.latest(refining.choose_candidates),
            diverged=last_chunk is not None and last_chunk.diverged,
        )
        return diagnose(self._tasks, self.settings, evidence, noisy=self.noisy)

    def supply(self, runs: Runs) -> None:
        """Stand in for the next stage, a `measure`, with runs that were played elsewhere."""
        chex.assert_trees_all_equal_shapes(runs, self.work.latest)
        latest = jax.tree.map(lambda new, old: new.astype(old.dtype), runs, self.work.latest)
        self._work = self.work._replace(latest=self.layout.spread(latest))
        self.position += 1

    def replan(self, coming: Sequence[Phase]) -> None:
        """At the end of a phase, replace all later ones. The work keeps what fits the new sizes."""
        assert self.ended_phase is not None
        old, self._work = self.layout.gather(self.work), None
        self.compiled.abandon()
        self._follow([*self.phases[: self.ended_phase + 1], *coming])
        self._prepare()
        new_agent = any(phase.name == "training" for phase in coming)
        self._work = self.layout.spread(carried_over(old, self.layout.gather(self.work), new_agent))

    @contextlib.contextmanager
    def compiling_ahead(self, end: int | None = None) -> Iterator[None]:
        """Compile the coming stages, up to `end`, on spare cores while the earlier ones run."""
        pool = futures.ThreadPoolExecutor(2, "qtmjax-compile")
        self._ahead = pool, end
        try:
            self._prepare()
            yield
        finally:
            self._ahead = None
            pool.shutdown(cancel_futures=True)

    def _prepare(self) -> None:
        """Training takes longest to compile, so it goes first, and what follows it has to wait."""
        if self._ahead is not None:
            pool, end = self._ahead
            coming = [START] * (self._work is None) + self.stages[self.position : end]
            chunks = [i for i, stage in enumerate(coming) if stage.function is training.train]
            if chunks and not self.compiled.is_ready(coming[chunks[0]]):
                coming = [coming[chunks[0]], *coming[: chunks[0]]]
            self.compiled.prepare(coming, pool)

    def repeat(self, stage: Stage) -> None:
        """Carry out a stage without moving on in the pipeline, as a benchmark does."""
        if stage is not START:
            _ = self.work
        self._execute(stage, self._ready(stage))

    def _ready(self, stage: Stage) -> Callable[..., Any]:
        start = time.perf_counter()
        function = self.compiled.function(stage)
        self.seconds["compiling"] += time.perf_counter() - start
        return function

    def _execute(self, stage: Stage, function: Callable[..., Any]) -> Any:
        start = time.perf_counter()
        if stage.function is stages.fit_surrogate:
            self.first_times.setdefault("until_first_fit", start)
        elif stage.function is training.train and stage.traced[0] > 0:
            self.first_times.setdefault("until_first_update", start)
        self._work, report = jax.block_until_ready(function(self._work))
        self.seconds[stage.activity] += time.perf_counter() - start
        return self.layout.gather(report)

    def history(self, function: StageFunction) -> tuple[list[int], Any]:
        """Return the positions at which this stage reported, and its reports along a first axis."""
        positions, reports = zip(*self._reports[function], strict=True)
        return list(positions), pytrees.stack(reports)

    def latest(self, function: StageFunction) -> Any:
        """Return the last report of this stage, with a row for each task, or None."""
        return self._reports[function][-1][1] if function in self._reports else None

    def snapshot(self) -> tuple[dict[str, Any], Arrays]:
        """Return all that `restore` needs, as notes for JSON and named arrays."""
        arrays, positions = stored.flattened(self.layout.gather(self.work), stored.WORKSPACE), {}
        for function in self._reports:
            name = stored.REPORTS[function][0]
            positions[name], reports = self.history(function)
            arrays |= stored.flattened(reports, name)
        notes = {"position": self.position, "seconds": dict(self.seconds), "reports": positions}
        phases = [[name, settings.as_stored(), reason] for name, settings, reason in self.phases]
        return notes | {"phases": phases, "machine_steps": dict(self.machine_steps)}, arrays

    def start_over(self, phases: list[Phase]) -> None:
        """Follow other phases from their start."""
        self._work, self.position, self._reports = None, 0, {}
        self._follow(phases)

    def restore(self, notes: dict[str, Any], arrays: Arrays) -> None:
        phases = [Phase(name, Settings.from_stored(s), why) for name, s, why in notes["phases"]]
        self.start_over(phases)
        self._work = self.layout.spread(stored.unflattened(self.shapes, arrays, stored.WORKSPACE))
        self.position = notes["position"]
        self.machine_steps = collections.Counter(notes["machine_steps"])
        self.seconds.update(notes["seconds"])
        for function, (name, kind) in stored.REPORTS.items():
            if positions := notes["reports"].get(name):
                reports = stored.unflattened(kind(*kind._fields) if kind else name, arrays, name)
                self._reports[function] = [
                    (position, pytrees.pick(reports, i)) for i, position in enumerate(positions)
                ]
        self._move_weights()
