"""The agent's functions for many tasks at once: vectorised, sharded, and compiled ahead."""

import functools
import itertools
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qtmjax.settings.tables import Settings
from qtmjax.support import compiling, precision, pytrees
from qtmjax.training import periods, training
from qtmjax.training.devices import TASK_AXIS, Layout
from qtmjax.training.task import Task
from qtmjax.training.training import Report, State

LONG_TRAINING = 50_000  # steps, which repay a slower compiler

Call = tuple[Callable[..., Any], tuple, tuple]  # a function, its static and its traced arguments


def _start(task: Task, settings: Settings, state: None) -> tuple[State, None]:
    return training.start(task, settings), None


def _cut(task: Task, settings: Settings, state: State) -> tuple[State, Any]:
    policy = state.learned.average_policy
    return state, (periods.proposed(task, settings, policy), policy)


START: Call = _start, (), ()
CUT: Call = _cut, (), ()


def _reshaped(leaf: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Reshape in place. The CPU compiler would copy an array whose last axis has length 1."""
    flat = jax.lax.optimization_barrier(leaf.ravel()) if shape[-1:] == (1,) else leaf
    return flat.reshape(shape)


@functools.cache
def across_tasks(
    function: Callable[..., Any], static: tuple, mesh: Mesh, work: compiling.Work
) -> Any:
    """Return a function of one task and its state, vectorised over tasks and sharded."""

    def of_all(tasks: Task, settings: Settings, states: State, traced: tuple) -> tuple[State, Any]:
        def one(task: Task, state: State) -> tuple[State, Any]:
            state, report = function(task, settings, state, *traced, **dict(static))
            # A weak type would make the same function compile twice.
            return jax.tree.map(lambda a: jax.lax.convert_element_type(a, a.dtype), state), report

        if len(tasks.seed) > 1:
            return jax.vmap(one)(tasks, states)
        # An axis of length 1 would stand in the way of the compiler's fusions.
        outcome = one(*jax.tree.map(lambda leaf: _reshaped(leaf, leaf.shape[1:]), (tasks, states)))
        return jax.tree.map(lambda leaf: _reshaped(leaf, (1, *leaf.shape)), outcome)

    rows, everywhere = PartitionSpec(TASK_AXIS), PartitionSpec()
    specs = rows, everywhere, rows, everywhere
    sharded = jax.shard_map(of_all, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
    placed = NamedSharding(mesh, rows)  # left to itself, the compiler replicates an empty array
    platform = mesh.devices.flat[0].platform
    return compiling.jit(sharded, platform, work, donate_argnums=2, out_shardings=placed)


class Trainer:
    """Holds the state of every task on its device. Only numbers may change after it is made."""

    def __init__(
        self, tasks: Sequence[Task], settings: Settings, devices: list[jax.Device]
    ) -> None:
        self.layout = Layout.of(devices, len(tasks))
        self.use(tasks, settings)
        with precision.float32():
            self.shapes: State = jax.eval_shape(training.start, tasks[0], self._numbers)
        self.waited = 0.0  # seconds, for the compiler
        self._state: State | None = None
        self._jobs: dict[tuple, futures.Future] = {}

    def use(self, tasks: Sequence[Task], settings: Settings) -> None:
        self.tasks, self.settings = tasks, settings
        self._numbers = pytrees.with_floats(settings, np.float32)
        self._inputs = (
            self.layout.spread(pytrees.stack(tasks)),
            self.layout.replicate(self._numbers),
        )

    def chunks(self) -> list[tuple[int, int]]:
        """Return where each call of a training starts and ends. The first only fills the replay."""
        t = self.settings.training
        return list(itertools.pairwise([0, *range(t.first_update, t.steps, t.chunk), t.steps]))

    def chunk(self, first: int, end: int) -> Call:
        """Traced, the lengths of its loops let one program serve any training. Static, they spare
        an accelerator from telling the host after every round whether to go on.
        """
        counts = {"steps": end - first, "learning": int(first > 0)}
        static = (("division", self.layout.division(self.settings.agent)),)
        if self.settings.training.fixed_loops:
            return training.train, (*static, *counts.items()), (first,)
        return training.train, static, (first, *counts.values())

    def calls(self) -> list[Call]:
        """Return one of each program that it needs, the slowest to compile first."""
        every = [*(self.chunk(*each) for each in reversed(self.chunks())), START, CUT]
        return list({call[:2]: call for call in every}.values())

    def prepare(self, pool: futures.Executor, calls: Sequence[Call] = ()) -> None:
        """Start compiling whatever is not yet under way."""
        for call in calls or self.calls():
            if call[:2] not in self._jobs or self._jobs[call[:2]].cancelled():
                self._jobs[call[:2]] = pool.submit(self._compiled, call)

    def _compiled(self, call: Call) -> Any:
        return self.lowered(call).compile()

    def lowered(self, call: Call, **options: Any) -> Any:
        with precision.float32():
            return self.traced(call).lower(**options)

    def traced(self, call: Call) -> Any:
        function, static, traced = call
        work: compiling.Work = "bookkeeping" if call is START else "loops"
        if function is training.train and self.settings.training.steps >= LONG_TRAINING:
            work = "long loops"
        state = None if call is START else self.layout.shapes(self.shapes)
        with precision.float32():
            jitted = across_tasks(function, static, self.layout.mesh, work)
            return jitted.trace(*self._inputs, state, self._placed(traced))

    def start(self) -> None:
        self._state = None
        self._run(START)

    def train(self, first: int, end: int) -> Report:
        return self._run(self.chunk(first, end))

    def cut(self) -> tuple[list[periods.Periods], Any]:
        """Return periods of each task's policy, and that policy."""
        return self._run(CUT)

    @property
    def state(self) -> State | None:
        """A copy on the host, with a row for each task."""
        return self.layout.gather(self._state)

    @state.setter
    def state(self, state: State | None) -> None:
        self._state = self.layout.spread(state)

    def _run(self, call: Call) -> Any:
        began = time.perf_counter()
        with futures.ThreadPoolExecutor(1) as pool:
            self.prepare(pool, [call])
        compiled = self._jobs[call[:2]].result()
        self.waited += time.perf_counter() - began
        with precision.float32():
            self._state, report = compiled(*self._inputs, self._state, self._placed(call[2]))
        return self.layout.gather(report)

    def _placed(self, traced: tuple) -> tuple:
        return self.layout.replicate(tuple(np.array(each, np.int32) for each in traced))
