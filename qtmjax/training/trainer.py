"""Carrying out a programme on many runs at once, one compiled stage at a time."""

import collections
import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qtmjax import compiling, precision, pytrees
from qtmjax.files.arrays import Arrays, flattened, unflattened
from qtmjax.training import loop
from qtmjax.training.devices import RUN_AXIS, Layout
from qtmjax.training.programme import Stage, programme
from qtmjax.training.run import Run, Task, new_run, strongly_typed
from qtmjax.training.settings import Settings
from qtmjax.training.stages import fit_filter

MOST_REPORTS = 250  # points on a learning curve


def _start(task: Task, settings: Settings, run: None) -> tuple[Run, None]:
    return new_run(task, settings), None


_START = Stage("starting", _start)


def _reshaped(leaf: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Reshape in place. The CPU compiler would copy an array whose last axis has length 1."""
    flat = jax.lax.optimization_barrier(leaf.ravel()) if shape[-1:] == (1,) else leaf
    return flat.reshape(shape)


@functools.cache
def across_runs(function: Callable[..., Any], static: tuple, mesh: Mesh) -> Any:
    """Return a stage of one run, vectorised over runs and sharded over the mesh."""

    def stage(tasks: Task, settings: Settings, runs: Run, traced: tuple) -> tuple[Run, Any]:
        def one(task: Task, run: Run) -> tuple[Run, Any]:
            run, report = function(task, settings, run, *traced, **dict(static))
            return strongly_typed(run), report

        if len(tasks.seed) > 1:
            return jax.vmap(one)(tasks, runs)
        # An axis of length 1 would stand in the way of the compiler's fusions.
        outcome = one(*jax.tree.map(lambda leaf: _reshaped(leaf, leaf.shape[1:]), (tasks, runs)))
        return jax.tree.map(lambda leaf: _reshaped(leaf, (1, *leaf.shape)), outcome)

    rows, everywhere = PartitionSpec(RUN_AXIS), PartitionSpec()
    sharded = jax.shard_map(
        stage,
        mesh=mesh,
        in_specs=(rows, everywhere, rows, everywhere),
        out_specs=rows,
        check_vma=False,
    )
    placed = NamedSharding(mesh, rows)  # left to itself, the compiler replicates an empty array
    platform = mesh.devices.flat[0].platform
    networks = function is loop.train
    return compiling.jit(
        sharded, platform, networks=networks, donate_argnums=2, out_shardings=placed
    )


class Trainer:
    """Holds the runs on their devices, and where they are in the programme."""

    def __init__(
        self, tasks: Sequence[Task], settings: Settings, devices: list[jax.Device]
    ) -> None:
        self.settings = settings
        self.layout = Layout.of(devices, len(tasks))
        self.stages = programme(settings, len(tasks[0].c), self.layout.division(settings.agent))
        self.position = 0
        self.reports: dict[str, list[Any]] = collections.defaultdict(list)
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self.first_times: dict[str, float] = {}  # by `time.perf_counter`

        self._host_tasks = pytrees.stack([task.in_float32() for task in tasks])
        self._host_settings = pytrees.with_floats(settings, np.float32)
        self._compiled: dict[tuple, futures.Future] = {}
        self._runs: Run | None = None
        chunks = [i for i, stage in enumerate(self.stages) if stage.function is loop.train]
        self._unreported = set(chunks) - set(chunks[:: -math.ceil(len(chunks) / MOST_REPORTS)])

    @functools.cached_property
    def shapes(self) -> Run:
        """The shapes and types of one run."""
        with precision.float32():
            return jax.eval_shape(new_run, pytrees.pick(self._host_tasks, 0), self._host_settings)

    @functools.cached_property
    def _inputs(self) -> tuple[Task, Settings]:
        return self.layout.spread(self._host_tasks), self.layout.replicate(self._host_settings)

    @property
    def runs(self) -> Run:
        """The runs, on their devices."""
        if self._runs is None:
            self._execute(_START)
        assert self._runs is not None
        return self._runs

    @property
    def done(self) -> bool:
        return self.position == len(self.stages)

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
        """Carry out the next stage, and return its report."""
        stage, _ = self.stages[self.position], self.runs
        report = self._execute(stage)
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

    def abstract_arguments(self, stage: Stage) -> tuple[Any, ...]:
        """Return a stage's arguments with the runs as shapes, so that any thread can compile it."""
        runs = None if stage is _START else self.layout.shapes(self.shapes)
        return *self._inputs, runs, self._traced(stage)

    @contextlib.contextmanager
    def compiling_ahead(self, end: int | None = None) -> Iterator[None]:
        """Compile the coming stages, up to `end`, on spare cores while the earlier ones run."""
        coming = [_START] * (self._runs is None) + self.stages[self.position : end]
        _ = self.shapes, self._inputs
        pool = futures.ThreadPoolExecutor(2, "qtmjax-compile")
        try:
            for stage in coming:
                if stage.key not in self._compiled:
                    self._compiled[stage.key] = pool.submit(self._compile, stage)
            yield
        finally:
            pool.shutdown(cancel_futures=True)
            self._compiled = {
                key: job for key, job in self._compiled.items() if not job.cancelled()
            }

    def repeat(self, stage: Stage) -> None:
        """Carry out a stage without moving on in the programme, as a benchmark does."""
        _ = self.runs
        self._execute(stage)

    def _compile(self, stage: Stage) -> Any:
        with precision.float32():
            function = across_runs(*stage.key, self.layout.mesh)
            return function.lower(*self.abstract_arguments(stage)).compile()

    def _traced(self, stage: Stage) -> tuple[Any, ...]:
        return self.layout.replicate(jax.tree.map(np.asarray, stage.traced))

    def _execute(self, stage: Stage) -> Any:
        start = time.perf_counter()
        if stage.key not in self._compiled:
            with futures.ThreadPoolExecutor(1) as pool:
                self._compiled[stage.key] = pool.submit(self._compile, stage)
        compiled = self._compiled[stage.key].result()
        ready = time.perf_counter()
        if stage.function is fit_filter:
            self.first_times.setdefault("until_first_fit", ready)
        elif stage.function is loop.train and stage.traced[0] > 0:
            self.first_times.setdefault("until_first_update", ready)
        with precision.float32():
            outcome = compiled(*self._inputs, self._runs, self._traced(stage))
        self._runs, report = jax.block_until_ready(outcome)
        self.seconds["compiling"] += ready - start
        self.seconds[stage.phase] += time.perf_counter() - ready
        return self.layout.gather(report)

    def history(self, name: str) -> tuple[list[Stage], Any]:
        """Return the stages of this name that reported, and their reports along a first axis."""
        kept = self.reports.get(name, [])
        reports = pytrees.stack([report for _, report in kept]) if kept else None
        return [self.stages[position] for position, _ in kept], reports

    def snapshot(self) -> tuple[dict[str, Any], Arrays]:
        """Return all that `restore` needs, as notes for JSON and named arrays."""
        positions = {name: [at for at, _ in kept] for name, kept in self.reports.items()}
        arrays = flattened(self.layout.gather(self.runs), "run")
        for name in positions:
            arrays |= flattened(self.history(name)[1], name)
        return {
            "position": self.position,
            "seconds": dict(self.seconds),
            "reports": positions,
        }, arrays

    def restore(self, notes: dict[str, Any], arrays: Arrays) -> None:
        self._runs = self.layout.spread(unflattened(self.shapes, arrays, "run"))
        self.position = notes["position"]
        self.seconds.update(notes["seconds"])
        for name, positions in notes["reports"].items():
            like = loop.Report(*loop.Report._fields) if name == "train" else name  # type: ignore[arg-type]
            reports = unflattened(like, arrays, name)
            self.reports[name] = [(at, pytrees.pick(reports, i)) for i, at in enumerate(positions)]
