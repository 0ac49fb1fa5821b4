"""Carrying out a programme on many tasks at once, one compiled stage at a time."""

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
from qtmjax.probing.runs import Runs
from qtmjax.runtime import stored
from qtmjax.runtime.compiled import START, Compiled
from qtmjax.runtime.devices import Layout
from qtmjax.support import pytrees, signals
from qtmjax.training import loop
from qtmjax.training.cycle_stages import choose_challengers
from qtmjax.training.findings import Findings, Standing, findings
from qtmjax.training.programme import PARTS, Leg, Stage, programme
from qtmjax.training.settings import Settings
from qtmjax.training.stages import check_filter, fit_filter
from qtmjax.training.task import Task
from qtmjax.training.workspace import Workspace, carried_over

MOST_REPORTS = 250  # points on a learning curve

StageFunction = Callable[..., Any]


class Trainer:
    """Holds the workspaces on their devices, and where they are in the programme."""

    def __init__(
        self, tasks: Sequence[Task], settings: Settings, devices: list[jax.Device]
    ) -> None:
        self.layout = Layout.of(devices, len(tasks))
        self.position, self.step_cost = 0, tasks[0].step_cost
        self._reports: dict[StageFunction, list[tuple[int, Any]]] = {}
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self.first_times: dict[str, float] = {}  # by `time.perf_counter`

        self._tasks = pytrees.stack([task.in_float32() for task in tasks])
        self._work: Workspace | None = None
        self._ahead: tuple[futures.Executor, int | None] | None = None
        self.legs: list[Leg] = []
        self._follow([Leg(part, settings) for part in PARTS])

    def _follow(self, legs: list[Leg]) -> None:
        if not self.legs or legs[-1].settings != self.settings:
            self.compiled = Compiled(self._tasks, legs[-1].settings, self.layout)
        self.legs = legs
        division = self.layout.division(self.settings.agent)
        self.stages = programme(legs, self.weights.shape[1], division, self._tasks.space.baths)
        chunks = [i for i, stage in enumerate(self.stages) if stage.function is loop.train]
        self._unreported = set(chunks) - set(chunks[:: -math.ceil(len(chunks) / MOST_REPORTS)])

    @property
    def settings(self) -> Settings:
        """Those of all the stages that are still to come."""
        return self.legs[-1].settings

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
    def ended_leg(self) -> int | None:
        """The index of the leg whose last stage has just been carried out, if one has."""
        leg = self.stages[self.position - 1].leg if self.position else None
        return leg if self.done or self.stages[self.position].leg != leg else None

    def next_position(self, function: StageFunction) -> int | None:
        """Return where this kind of stage comes next, if it still does."""
        coming = range(self.position, len(self.stages))
        return next((i for i in coming if self.stages[i].function is function), None)

    @property
    def machine_steps(self) -> dict[str, int]:
        """The steps that each task has spent on its machine so far, by phase."""
        spent = dict.fromkeys((stage.phase for stage in self.stages), 0)
        for stage in self.stages[: self.position]:
            spent[stage.phase] += stage.machine_steps
        return {phase: steps for phase, steps in spent.items() if steps}

    def advance(self) -> Any:
        """Carry out the next stage, and return its report. Ctrl-C leaves it undone, or whole."""
        stage, _ = self.stages[self.position], self.work
        function = self._ready(stage)
        self._prepare()
        with signals.uninterrupted():
            report = self._execute(stage, function)
            if report is not None and self.position not in self._unreported:
                self._reports.setdefault(stage.function, []).append((self.position, report))
            self.position += 1
        return report

    def supply(self, runs: Runs) -> None:
        """Stand in for the next stage, a `measure`, with runs that were played elsewhere."""
        chex.assert_trees_all_equal_shapes(runs, self.work.latest)
        latest = jax.tree.map(lambda new, old: new.astype(old.dtype), runs, self.work.latest)
        self._work = self.work._replace(latest=self.layout.spread(latest))
        self.position += 1

    def replan(self, coming: Sequence[Leg]) -> None:
        """At the end of a leg, replace all later ones. The work keeps what fits the new sizes."""
        assert self.ended_leg is not None
        old, self._work = self.layout.gather(self.work), None
        self.compiled.abandon()
        self._follow([*self.legs[: self.ended_leg + 1], *coming])
        self._prepare()
        new_agent = any(leg.part == "training" for leg in coming)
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
            training = [i for i, stage in enumerate(coming) if stage.function is loop.train]
            if training and not self.compiled.is_ready(coming[training[0]]):
                coming = [coming[training[0]], *coming[: training[0]]]
            self.compiled.prepare(coming, pool)

    def repeat(self, stage: Stage) -> None:
        """Carry out a stage without moving on in the programme, as a benchmark does."""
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
        if stage.function is fit_filter:
            self.first_times.setdefault("until_first_fit", start)
        elif stage.function is loop.train and stage.traced[0] > 0:
            self.first_times.setdefault("until_first_update", start)
        self._work, report = jax.block_until_ready(function(self._work))
        self.seconds[stage.phase] += time.perf_counter() - start
        return self.layout.gather(report)

    def history(self, function: StageFunction) -> tuple[list[int], Any]:
        """Return the positions at which this stage reported, and its reports along a first axis."""
        positions, reports = zip(*self._reports[function], strict=True)
        return list(positions), pytrees.stack(reports)

    def latest(self, function: StageFunction) -> Any:
        """Return the last report of this stage, with a row for each task, or None."""
        return self._reports[function][-1][1] if function in self._reports else None

    def findings(self, *, noisy: bool) -> Findings:
        standing = self.layout.gather(Standing.of(self.work))
        error, last = self.latest(check_filter), self.latest(choose_challengers)
        return findings(standing, self._tasks.prices, self.settings, error, last, noisy=noisy)

    def snapshot(self) -> tuple[dict[str, Any], Arrays]:
        """Return all that `restore` needs, as notes for JSON and named arrays."""
        arrays, positions = stored.flattened(self.layout.gather(self.work), stored.WORKSPACE), {}
        for function in self._reports:
            name = stored.REPORTS[function][0]
            positions[name], reports = self.history(function)
            arrays |= stored.flattened(reports, name)
        legs = [
            {"part": part, "settings": dataclasses.asdict(settings), "why": why}
            for part, settings, why in self.legs
        ]
        notes = {"position": self.position, "seconds": dict(self.seconds), "reports": positions}
        return notes | {"legs": legs}, arrays

    def start_over(self, legs: list[Leg]) -> None:
        """Follow another programme from its start."""
        self._work, self.position = None, 0
        self._follow(legs)

    def restore(self, notes: dict[str, Any], arrays: Arrays) -> None:
        legs = [Leg(g["part"], Settings().updated(g["settings"]), g["why"]) for g in notes["legs"]]
        self.start_over(legs)
        self._work = self.layout.spread(stored.unflattened(self.shapes, arrays, stored.WORKSPACE))
        self.position = notes["position"]
        self.seconds.update(notes["seconds"])
        for function, (name, kind) in stored.REPORTS.items():
            if positions := notes["reports"].get(name):
                reports = stored.unflattened(kind(*kind._fields) if kind else name, arrays, name)
                self._reports[function] = [
                    (position, pytrees.pick(reports, i)) for i, position in enumerate(positions)
                ]
