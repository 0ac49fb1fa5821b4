"""A linear machine in its own units, stepping by a table of its exact steps over the controls."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np

from qtmjax.machines.base import HeatFlux, Machine, State
from qtmjax.machines.counting import Noise
from qtmjax.machines.linear import counting, propagators
from qtmjax.machines.linear.equation import sample_points
from qtmjax.machines.linear.model import LeakAtError, Model
from qtmjax.machines.linear.subspace import LeakError, Subspace
from qtmjax.problem import Action, Problem
from qtmjax.steps import affine, table
from qtmjax.steps.table import Table
from qtmjax.support import pytrees
from qtmjax.support.checks import InputError

TOLERANCE = 1e-5  # of the heat fluxes, and of the share of the state that a step damps
FINEST = 1e-7  # of the change in a step: float32 keeps no more
MOST_CONTROLS = 3  # a lookup reads six nodes along each
MOST_POINTS = 150_000  # exact steps to build a table from, at about 0.1 ms each when they are small
MOST_BYTES = 600e6  # of those steps in float64; the table keeps a quarter or less
MOST_ENTRIES = 3e9  # of the generators at those points, which take about 0.1 µs each
MOST_REACHED = 1e5  # numbers reached times those of the state: such a table takes minutes to build
FIRST_LOOK = 500  # points, so that a narrow feature is seen; fewer where they are dear
FIRST_LOOK_ENTRIES = 1e6  # of their generators, in all

# Of the state: all of it, what it can reach from its start, or what of that moves heat.
Keep = Literal["whole", "reached", "heard"]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Tabulated(Machine):
    """Controls run from -1 to 1. The state has a number for each direction that matters."""

    name: ClassVar[str] = "tabulated"
    increments: Table  # the step maps, less the map that changes nothing
    start: Any
    moments: Table | None = None  # of the heat Q counted in a step: Q times the state, and Q²

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return self.start.shape[-1]

    @property
    def step_cost(self) -> float:
        return 0.1 + self.increments.lookup_size / 1000  # numbers read in a microsecond

    def initial_state(self) -> State:
        return jnp.asarray(self.start, float)

    def step(self, state: State, action: Action, dt: Any = None) -> tuple[State, HeatFlux]:
        change, heat_flux = affine.apply(self._at(self.increments, action, dt), state)
        return state + change, heat_flux

    def step_noise(self, state: State, action: Action, dt: Any = None) -> Noise:
        assert self.moments is not None, "this table was made without counting"
        later, heat_flux = self.step(state, action, dt)
        first, (second,) = affine.apply(self._at(self.moments, action, dt), state)
        heat = self.power(*heat_flux)
        return Noise(first - heat * later, second - heat**2)

    def step_map(self, action: Action, dt: Any = None) -> affine.StepMap:
        unchanged = propagators.unchanged(self.state_size, len(self.baths))
        return self._at(self.increments, action, dt) + unchanged

    def _at(self, matrices: Table, action: Action, dt: Any) -> affine.StepMap:
        if dt is not None:
            raise InputError("a table holds steps of the machine's own dt, and no others")
        return matrices(jnp.ravel(action.u), self.bath_index(action.bath))


pytrees.register(Tabulated)


def alike(machines: Sequence[Tabulated]) -> list[Tabulated]:
    """Pad the tables and the states to one size. Added coordinates go to zero, and stay there."""
    if len(machines) == 1:
        return list(machines)
    size = max(machine.state_size for machine in machines)
    cells = np.max([[len(edges) - 1 for edges in m.increments.edges] for m in machines], axis=0)

    def widened(matrices: Table, diagonal: float) -> Table:
        n, matrices = matrices.values.shape[-1] - 1, matrices.with_cells(cells)
        values = np.insert(
            np.insert(matrices.values, [n] * (size - n), 0, -1), [n] * (size - n), 0, -2
        )
        values[..., range(n, size), range(n, size)] = diagonal
        return dataclasses.replace(matrices, values=values)

    def padded(machine: Tabulated) -> Tabulated:
        return dataclasses.replace(
            machine,
            increments=widened(machine.increments, -1),
            start=np.pad(machine.start, (0, size - machine.state_size)),
            moments=machine.moments and widened(machine.moments, 0),
        )

    return [padded(machine) for machine in machines]


def tabulate(model: Model, problem: Problem, keep: Keep) -> tuple[Table, Subspace] | None:
    """Return the increments and their coordinates, or None if no table of modest size is exact."""
    if problem.controls > MOST_CONTROLS:
        return None

    def within(space: Subspace) -> tuple[Table, Subspace] | None:
        too_large = keep == "reached" and space.size * len(model.start) > MOST_REACHED
        return None if too_large else _table_within(model, problem, space)

    def build() -> tuple[Table, Subspace] | None:
        if keep == "whole":
            return within(Subspace.whole(len(model.start)))
        return model.in_subspace(problem, within, all_seen=keep == "reached")

    return model.kept((key_of(problem), keep), build)


def tabulate_counted(
    model: Model, problem: Problem, whole_state: bool
) -> tuple[Table, Table, Subspace] | None:
    """Return the increments, the moments and their coordinates, or None as `tabulate` does.

    The noise depends on more of the state than the fluxes do, so only exact zeros are left out.
    """

    def within(support: np.ndarray) -> tuple[Table, Table, Subspace] | None:
        if support.sum() * len(support) > MOST_REACHED:
            return None
        if found := _table_within(model, problem, Subspace.on(support), counted=True):
            parts = np.split(found[0].values, [support.sum() + len(problem.baths)], axis=-2)
            increments, moments = (dataclasses.replace(found[0], values=part) for part in parts)
            return increments, moments, found[1]
        return None

    def build() -> tuple[Table, Table, Subspace] | None:
        support = counting.counted_support(
            model, problem, *_actions(problem, sample_points(controls))
        )
        if controls > MOST_CONTROLS:
            return None
        if not whole_state:
            with contextlib.suppress(LeakError, LeakAtError):  # between the samples
                return within(support)
        return within(np.ones_like(support))

    controls = problem.controls
    counted = problem.mode, problem.target, problem.baths.betas.min()
    return model.kept((key_of(problem), counted, whole_state), build)


def key_of(problem: Problem) -> tuple:
    return (
        np.array([problem.u_min, problem.u_max], float).tolist(),
        float(problem.dt),
        problem.switchable,
    )


def _actions(problem: Problem, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the control, and the baths that are coupled, of each point with each contact."""
    contact = problem.coupled(np.arange(problem.contacts))
    return problem.control(np.repeat(x, problem.contacts, 0)), np.tile(contact, (len(x), 1))


def rates_by_contact(
    model: Model, problem: Problem, space: Subspace, x: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield blocks of the rates by point and by contact, in units of dt."""
    dt = float(problem.dt)
    units = np.repeat([dt, dt**2], [space.size, len(problem.baths)])[:, None]
    for free, *added in model.rates_by_cause(space, problem.control(x)):
        by_contact = [*added, 0] if problem.switchable else [sum(added)]
        yield np.stack([free + each for each in by_contact], 1) * units


def _table_within(
    model: Model, problem: Problem, space: Subspace, *, counted: bool = False
) -> tuple[Table, Subspace] | None:
    """If `counted`, the rows of the moments follow those of the increments."""
    n, controls, baths = space.size, problem.controls, len(problem.baths)
    rows = [n, baths, n, 1] if counted else [n, baths]  # each part has a tolerance of its own
    rates = functools.partial(rates_by_contact, model, problem, space)

    def increments(x: np.ndarray) -> np.ndarray:
        found = np.concatenate([propagators.increment(block) for block in rates(x)])
        if not counted:
            return found
        moments = counting.step_moments(model, problem, space.support, *_actions(problem, x))
        return np.concatenate([found, moments.reshape(*found.shape[:2], n + 1, n + 1)], -2)

    # An error in the state lasts until it is damped, so weak damping asks for more.
    samples = np.concatenate(list(rates(sample_points(controls))))
    damping = min(1, -np.trace(samples[..., :n, :n], 0, -2, -1).min() / n)

    def tolerance(values: np.ndarray) -> np.ndarray:
        parts = np.split(values, np.cumsum(rows[:-1]), axis=-2)
        change, *others = (np.abs(part).max() for part in parts)
        allowed = max(TOLERANCE * damping, FINEST * change), *(TOLERANCE * np.array(others))
        return np.repeat(allowed, rows)[:, None]

    first_look = min(FIRST_LOOK * controls**2, FIRST_LOOK_ENTRIES / len(model.start) ** 2)
    cells = int(np.ceil(first_look ** (1 / controls) / (2 * table.DEGREE)))
    point_bytes = samples[0].nbytes * sum(rows) / (n + baths)
    most = min(MOST_POINTS, MOST_BYTES / point_bytes, MOST_ENTRIES / len(model.start) ** 2)
    found = table.refined(increments, tolerance, controls, cells, most)
    return None if found is None else (found, space)
