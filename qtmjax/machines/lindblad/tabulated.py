"""A Lindblad machine in its own units, stepping by a table of its exact steps over the controls."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np

from qtmjax.machines.base import HeatFlux, Machine, State
from qtmjax.machines.lindblad import master_equation, table
from qtmjax.machines.lindblad.model import Model
from qtmjax.machines.lindblad.operators import sample_points
from qtmjax.machines.lindblad.subspace import Subspace
from qtmjax.machines.lindblad.table import Table
from qtmjax.periodic import affine
from qtmjax.support import pytrees
from qtmjax.support.checks import InputError
from qtmjax.terms import Action, Terms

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

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return self.start.shape[-1]

    @property
    def step_cost(self) -> float:
        return 0.1 + self.increments.lookup_size / 1000  # numbers read in a microsecond

    def initial_state(self) -> State:
        return jnp.asarray(self.start, float)

    def step(self, state: State, action: Action, dt: Any = None) -> tuple[State, HeatFlux]:
        change, heat_flux = affine.apply(self._increment(action, dt), state)
        return state + change, heat_flux

    def step_map(self, action: Action, dt: Any = None) -> affine.StepMap:
        return self._increment(action, dt) + master_equation.unchanged(self.state_size)

    def _increment(self, action: Action, dt: Any) -> affine.StepMap:
        if dt is not None:
            raise InputError("a table holds steps of the machine's own dt, and no others")
        return self.increments(jnp.ravel(action.u), self.bath_index(action.bath))


pytrees.register(Tabulated, static=("mode", "switchable"))


def alike(machines: Sequence[Tabulated]) -> list[Tabulated]:
    """Pad the tables and the states to one size. Added coordinates go to zero, and stay there."""
    if len(machines) == 1:
        return list(machines)
    size = max(machine.state_size for machine in machines)
    cells = np.max([[len(edges) - 1 for edges in m.increments.edges] for m in machines], axis=0)

    def padded(machine: Tabulated) -> Tabulated:
        n, increments = machine.state_size, machine.increments.with_cells(cells)
        values = np.insert(
            np.insert(increments.values, [n] * (size - n), 0, -1), [n] * (size - n), 0, -2
        )
        values[..., range(n, size), range(n, size)] = -1
        increments = dataclasses.replace(increments, values=values)
        return dataclasses.replace(
            machine, increments=increments, start=np.pad(machine.start, (0, size - n))
        )

    return [padded(machine) for machine in machines]


def tabulate(model: Model, terms: Terms, keep: Keep) -> tuple[Table, Subspace] | None:
    """Return the increments and their coordinates, or None if no table of modest size is exact."""
    if terms.controls > MOST_CONTROLS:
        return None

    def within(space: Subspace) -> tuple[Table, Subspace] | None:
        too_large = keep == "reached" and space.size * len(model.start) > MOST_REACHED
        return None if too_large else _table_within(model, terms, space)

    def build() -> tuple[Table, Subspace] | None:
        if keep == "whole":
            return within(Subspace.whole(len(model.start)))
        return model.in_subspace(terms, within, all_seen=keep == "reached")

    key = np.array([terms.u_min, terms.u_max], float).tolist(), float(terms.dt), terms.switchable
    return model.kept((key, keep), build)


def _table_within(model: Model, terms: Terms, space: Subspace) -> tuple[Table, Subspace] | None:
    n, controls = space.size, terms.controls
    units = np.repeat([float(terms.dt), float(terms.dt) ** 2], [n, 2])[:, None]

    def rates(x: np.ndarray) -> Iterator[np.ndarray]:
        """Yield blocks of the rates by point and by bath, in units of dt."""
        for free, hot, cold in model.rates_by_cause(space, terms.control(x)):
            by_bath = [free + hot, free + cold, free] if terms.switchable else [free + hot + cold]
            yield np.stack(by_bath, 1) * units

    def increments(x: np.ndarray) -> np.ndarray:
        return np.concatenate([master_equation.increment(block) for block in rates(x)])

    # An error in the state lasts until it is damped, so weak damping asks for more.
    samples = np.concatenate(list(rates(sample_points(controls))))
    damping = min(1, -np.trace(samples[..., :n, :n], 0, -2, -1).min() / n)

    def tolerance(values: np.ndarray) -> np.ndarray:
        change, flux = (np.abs(part).max() for part in np.split(values, [n], axis=-2))
        allowed = max(TOLERANCE * damping, FINEST * change), TOLERANCE * flux
        return np.repeat(allowed, [n, 2])[:, None]

    first_look = min(FIRST_LOOK * controls**2, FIRST_LOOK_ENTRIES / len(model.start) ** 2)
    cells = int(np.ceil(first_look ** (1 / controls) / (2 * table.DEGREE)))
    most = min(MOST_POINTS, MOST_BYTES / samples[0].nbytes, MOST_ENTRIES / len(model.start) ** 2)
    found = table.refined(increments, tolerance, controls, cells, most)
    return None if found is None else (found, space)
