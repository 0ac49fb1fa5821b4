"""Stages compiled for one set of tasks and settings: vectorised over tasks, and sharded."""

import functools
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qtmjax.pipeline import extracting, refining, stages, training
from qtmjax.pipeline.phases import Stage
from qtmjax.pipeline.settings import Settings
from qtmjax.pipeline.task import Task
from qtmjax.pipeline.workspace import Workspace, new_workspace, strongly_typed
from qtmjax.runtime.devices import TASK_AXIS, Layout
from qtmjax.support import compiling, precision, pytrees


def _start(task: Task, settings: Settings, work: None) -> tuple[Workspace, None]:
    return new_workspace(task, settings), None


START = Stage("starting", _start)

# Every other stage only keeps the books.
HEAVY = {
    training.train,
    stages.measure,
    stages.fit_surrogate,
    extracting.propose_periods,
    refining.rescore_archive,
    refining.search_surrogate,
}
LONG_TRAINING = 50_000  # steps, which repay a slower compiler


def _reshaped(leaf: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Reshape in place. The CPU compiler would copy an array whose last axis has length 1."""
    flat = jax.lax.optimization_barrier(leaf.ravel()) if shape[-1:] == (1,) else leaf
    return flat.reshape(shape)


def across_tasks(
    function: Callable[..., Any], static: tuple, mesh: Mesh, *, long: bool = False
) -> Any:
    """Return a stage of one task, vectorised over tasks and sharded over the mesh."""
    work: compiling.Work = "long loops" if long else "loops" if function in HEAVY else "bookkeeping"
    return _jitted(function, static, mesh, work)


@functools.cache
def _jitted(function: Callable[..., Any], static: tuple, mesh: Mesh, kind: compiling.Work) -> Any:
    def stage(
        tasks: Task, settings: Settings, work: Workspace, traced: tuple
    ) -> tuple[Workspace, Any]:
        def one(task: Task, work: Workspace) -> tuple[Workspace, Any]:
            work, report = function(task, settings, work, *traced, **dict(static))
            return strongly_typed(work), report

        if len(tasks.seed) > 1:
            return jax.vmap(one)(tasks, work)
        # An axis of length 1 would stand in the way of the compiler's fusions.
        outcome = one(*jax.tree.map(lambda leaf: _reshaped(leaf, leaf.shape[1:]), (tasks, work)))
        return jax.tree.map(lambda leaf: _reshaped(leaf, (1, *leaf.shape)), outcome)

    rows, everywhere = PartitionSpec(TASK_AXIS), PartitionSpec()
    sharded = jax.shard_map(
        stage,
        mesh=mesh,
        in_specs=(rows, everywhere, rows, everywhere),
        out_specs=rows,
        check_vma=False,
    )
    placed = NamedSharding(mesh, rows)  # left to itself, the compiler replicates an empty array
    platform = mesh.devices.flat[0].platform
    return compiling.jit(sharded, platform, kind, donate_argnums=2, out_shardings=placed)


class Compiled:
    """`tasks` are host arrays, with a row for each task."""

    def __init__(self, tasks: Task, settings: Settings, layout: Layout) -> None:
        self._tasks, self._settings = tasks, pytrees.with_floats(settings, np.float32)
        self._layout = layout
        self._jobs: dict[tuple, futures.Future] = {}

    @functools.cached_property
    def shapes(self) -> Workspace:
        """The shapes and types of one workspace."""
        with precision.float32():
            return jax.eval_shape(new_workspace, pytrees.pick(self._tasks, 0), self._settings)

    @functools.cached_property
    def _inputs(self) -> tuple[Task, Settings]:
        return self._layout.spread(self._tasks), self._layout.replicate(self._settings)

    def retask(self, tasks: Task) -> None:
        """Go on with tasks that differ only in their numbers."""
        self._tasks = tasks
        self._inputs = self._layout.spread(tasks), self._inputs[1]

    def abstract_arguments(self, stage: Stage) -> tuple[Any, ...]:
        """Return a stage's arguments with only the workspaces' shapes, for any thread to use."""
        work = None if stage is START else self._layout.shapes(self.shapes)
        return *self._inputs, work, self._traced(stage)

    def prepare(self, coming: Iterable[Stage], pool: futures.Executor) -> None:
        """Start compiling, in order, those of the stages that are not yet under way."""
        _ = self.shapes, self._inputs
        for stage in coming:
            if stage.key not in self._jobs or self._jobs[stage.key].cancelled():
                self._jobs[stage.key] = pool.submit(self._compile, stage)

    def is_ready(self, stage: Stage) -> bool:
        return stage.key in self._jobs and self._jobs[stage.key].done()

    def abandon(self) -> None:
        """Drop the compilations that have not begun."""
        for job in self._jobs.values():
            job.cancel()

    def function(self, stage: Stage) -> Callable[[Workspace | None], tuple[Workspace, Any]]:
        """Wait for the stage to compile. Its function uses up the workspaces it is given."""
        with futures.ThreadPoolExecutor(1) as pool:
            self.prepare([stage], pool)
        compiled, traced = self._jobs[stage.key].result(), self._traced(stage)

        def call(work: Workspace | None) -> tuple[Workspace, Any]:
            with precision.float32():
                return compiled(*self._inputs, work, traced)

        return call

    def _compile(self, stage: Stage) -> Any:
        long = stage.function is training.train and self._settings.training.steps >= LONG_TRAINING
        with precision.float32():
            function = across_tasks(stage.function, stage.static, self._layout.mesh, long=long)
            return function.lower(*self.abstract_arguments(stage)).compile()

    def _traced(self, stage: Stage) -> tuple[Any, ...]:
        return self._layout.replicate(jax.tree.map(np.asarray, stage.traced))
