"""Stages compiled for one set of tasks and settings: vectorised over runs, and sharded."""

import functools
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qtmjax import compiling, precision, pytrees
from qtmjax.training import loop
from qtmjax.training.devices import RUN_AXIS, Layout
from qtmjax.training.programme import Stage
from qtmjax.training.run import Run, Task, new_run, strongly_typed
from qtmjax.training.settings import Settings


def _start(task: Task, settings: Settings, run: None) -> tuple[Run, None]:
    return new_run(task, settings), None


START = Stage("starting", _start)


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


class Compiled:
    """`tasks` are host arrays, with a row for each run."""

    def __init__(self, tasks: Task, settings: Settings, layout: Layout) -> None:
        self._tasks, self._settings = tasks, pytrees.with_floats(settings, np.float32)
        self._layout = layout
        self._jobs: dict[tuple, futures.Future] = {}

    @functools.cached_property
    def shapes(self) -> Run:
        """The shapes and types of one run."""
        with precision.float32():
            return jax.eval_shape(new_run, pytrees.pick(self._tasks, 0), self._settings)

    @functools.cached_property
    def _inputs(self) -> tuple[Task, Settings]:
        return self._layout.spread(self._tasks), self._layout.replicate(self._settings)

    def abstract_arguments(self, stage: Stage) -> tuple[Any, ...]:
        """Return a stage's arguments with the runs as shapes, so that any thread can compile it."""
        runs = None if stage is START else self._layout.shapes(self.shapes)
        return *self._inputs, runs, self._traced(stage)

    def prepare(self, stages: Iterable[Stage], pool: futures.Executor) -> None:
        """Start compiling, in order, those of the stages that are not yet under way."""
        _ = self.shapes, self._inputs
        for stage in stages:
            if stage.key not in self._jobs or self._jobs[stage.key].cancelled():
                self._jobs[stage.key] = pool.submit(self._compile, stage)

    def abandon(self) -> None:
        """Drop the compilations that have not begun."""
        for job in self._jobs.values():
            job.cancel()

    def function(self, stage: Stage) -> Callable[[Run | None], tuple[Run, Any]]:
        """Wait for the stage to compile. The function that results uses up the runs it is given."""
        with futures.ThreadPoolExecutor(1) as pool:
            self.prepare([stage], pool)
        compiled, traced = self._jobs[stage.key].result(), self._traced(stage)

        def call(runs: Run | None) -> tuple[Run, Any]:
            with precision.float32():
                return compiled(*self._inputs, runs, traced)

        return call

    def _compile(self, stage: Stage) -> Any:
        with precision.float32():
            function = across_runs(*stage.key, self._layout.mesh)
            return function.lower(*self.abstract_arguments(stage)).compile()

    def _traced(self, stage: Stage) -> tuple[Any, ...]:
        return self._layout.replicate(jax.tree.map(np.asarray, stage.traced))
