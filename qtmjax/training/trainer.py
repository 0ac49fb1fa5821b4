"""Carrying out a programme on many runs at once, one compiled stage at a time."""

import collections
import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import jax
import numpy as np

from qtmjax import pytrees
from qtmjax.files.arrays import Arrays, flattened, unflattened
from qtmjax.training import cycle_stages, loop, signals
from qtmjax.training.compiled import START, Compiled
from qtmjax.training.devices import Layout
from qtmjax.training.programme import PARTS, Leg, Stage, programme
from qtmjax.training.run import Run, Task, carried_over
from qtmjax.training.settings import Settings
from qtmjax.training.stages import fit_filter

MOST_REPORTS = 250  # points on a learning curve
REPORT_KINDS: dict[str, Any] = {"train": loop.Report, "choose_challengers": cycle_stages.Round}


class Trainer:
    """Holds the runs on their devices, and where they are in the programme."""

    def __init__(
        self, tasks: Sequence[Task], settings: Settings, devices: list[jax.Device]
    ) -> None:
        self.layout = Layout.of(devices, len(tasks))
        self.position = 0
        self.reports: dict[str, list[Any]] = collections.defaultdict(list)
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self.first_times: dict[str, float] = {}  # by `time.perf_counter`

        self._tasks = pytrees.stack([task.in_float32() for task in tasks])
        self._runs: Run | None = None
        self._pool: futures.Executor | None = None
        self.legs: list[Leg] = []
        self._follow([Leg(part, settings) for part in PARTS])

    def _follow(self, legs: list[Leg]) -> None:
        if not self.legs or legs[-1].settings != self.settings:
            self.compiled = Compiled(self._tasks, legs[-1].settings, self.layout)
        self.legs = legs
        self.stages = programme(
            legs, self.weights.shape[1], self.layout.division(self.settings.agent)
        )
        chunks = [i for i, stage in enumerate(self.stages) if stage.function is loop.train]
        self._unreported = set(chunks) - set(chunks[:: -math.ceil(len(chunks) / MOST_REPORTS)])

    @property
    def settings(self) -> Settings:
        """Those of all the stages that are still to come."""
        return self.legs[-1].settings

    @property
    def weights(self) -> np.ndarray:
        """The values of c, with a row for each run."""
        return self._tasks.c

    @property
    def shapes(self) -> Run:
        return self.compiled.shapes

    @property
    def runs(self) -> Run:
        """The runs, on their devices."""
        if self._runs is None:
            self.repeat(START)
        assert self._runs is not None
        return self._runs

    @property
    def done(self) -> bool:
        return self.position == len(self.stages)

    @property
    def ended_leg(self) -> int | None:
        """The index of the leg whose last stage has just been carried out, if one has."""
        leg = self.stages[self.position - 1].leg if self.position else None
        return leg if self.done or self.stages[self.position].leg != leg else None

    def next_position(self, function: Callable[..., Any]) -> int | None:
        """Return where this kind of stage comes next, if it still does."""
        coming = range(self.position, len(self.stages))
        return next((i for i in coming if self.stages[i].function is function), None)

    @property
    def machine_steps(self) -> dict[str, int]:
        """The steps that each run has spent on its machine so far, by phase."""
        spent = dict.fromkeys((stage.phase for stage in self.stages), 0)
        for stage in self.stages[: self.position]:
            spent[stage.phase] += stage.machine_steps
        return {phase: steps for phase, steps in spent.items() if steps}

    def advance(self) -> Any:
        """Carry out the next stage, and return its report. Ctrl-C leaves it undone, or whole."""
        stage, _ = self.stages[self.position], self.runs
        function = self._ready(stage)
        with signals.uninterrupted():
            report = self._execute(stage, function)
            if report is not None and self.position not in self._unreported:
                self.reports[stage.function.__name__].append((self.position, report))
            self.position += 1
        return report

    def supply(self, objectives: np.ndarray) -> None:
        """Stand in for the next stage, a `measure`, with readings taken elsewhere."""
        latest = self.runs.latest._replace(
            objectives=self.layout.spread(objectives.astype(np.float32))
        )
        self._runs = self.runs._replace(latest=latest)
        self.position += 1

    def replan(self, coming: Sequence[Leg]) -> None:
        """At the end of a leg, replace all later ones. The runs keep what fits the new sizes."""
        assert self.ended_leg is not None
        old, self._runs = self.layout.gather(self.runs), None
        self.compiled.abandon()
        self._follow([*self.legs[: self.ended_leg + 1], *coming])
        self._prepare()
        new_agent = any(leg.part == "training" for leg in coming)
        self._runs = self.layout.spread(carried_over(old, self.layout.gather(self.runs), new_agent))

    @contextlib.contextmanager
    def compiling_ahead(self, end: int | None = None) -> Iterator[None]:
        """Compile the coming stages, up to `end`, on spare cores while the earlier ones run."""
        self._pool = pool = futures.ThreadPoolExecutor(2, "qtmjax-compile")
        try:
            self._prepare(end)
            yield
        finally:
            self._pool = None
            pool.shutdown(cancel_futures=True)

    def _prepare(self, end: int | None = None) -> None:
        if self._pool is not None:
            coming = [START] * (self._runs is None) + self.stages[self.position : end]
            self.compiled.prepare(coming, self._pool)

    def repeat(self, stage: Stage) -> None:
        """Carry out a stage without moving on in the programme, as a benchmark does."""
        if stage is not START:
            _ = self.runs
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
        self._runs, report = jax.block_until_ready(function(self._runs))
        self.seconds[stage.phase] += time.perf_counter() - start
        return self.layout.gather(report)

    def history(self, name: str) -> tuple[list[Stage], Any]:
        """Return the stages of this name that reported, and their reports along a first axis."""
        kept = self.reports.get(name, [])
        reports = pytrees.stack([report for _, report in kept]) if kept else None
        return [self.stages[position] for position, _ in kept], reports

    def latest(self, name: str) -> Any:
        """Return the last report of the stage of this name, with a row for each run, or None."""
        kept = self.reports.get(name)
        return kept[-1][1] if kept else None

    def snapshot(self) -> tuple[dict[str, Any], Arrays]:
        """Return all that `restore` needs, as notes for JSON and named arrays."""
        positions = {name: [at for at, _ in kept] for name, kept in self.reports.items()}
        arrays = flattened(self.layout.gather(self.runs), "run")
        for name in positions:
            arrays |= flattened(self.history(name)[1], name)
        legs = [leg._asdict() | {"settings": dataclasses.asdict(leg.settings)} for leg in self.legs]
        notes = {"position": self.position, "seconds": dict(self.seconds), "reports": positions}
        return notes | {"legs": legs}, arrays

    def start_over(self, legs: list[Leg]) -> None:
        """Follow another programme from its start."""
        self._runs, self.position = None, 0
        self._follow(legs)

    def restore(self, notes: dict[str, Any], arrays: Arrays) -> None:
        legs = (leg | {"settings": Settings().updated(leg["settings"])} for leg in notes["legs"])
        self.start_over([Leg(**leg) for leg in legs])
        self._runs = self.layout.spread(unflattened(self.shapes, arrays, "run"))
        self.position = notes["position"]
        self.seconds.update(notes["seconds"])
        for name, positions in notes["reports"].items():
            kind = REPORT_KINDS.get(name)
            reports = unflattened(kind(*kind._fields) if kind else name, arrays, name)
            self.reports[name] = [(at, pytrees.pick(reports, i)) for i, at in enumerate(positions)]
