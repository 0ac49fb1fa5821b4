"""The steps of a machine whose model is in hand."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.machines.base import Machine
from qtmjax.machines.counted import counted_in_own_units
from qtmjax.machines.identified import Identified
from qtmjax.machines.linear.equation import sample_points
from qtmjax.machines.linear.tabulated import Tabulated
from qtmjax.machines.linear.untabulated import Untabulated
from qtmjax.problem import MEANS, Action, action_space, natural_units
from qtmjax.search.ladder import Ladder
from qtmjax.steps import table
from qtmjax.steps.counted import CountedSteps, terms
from qtmjax.steps.limits import Limits
from qtmjax.steps.outputs import output_rows
from qtmjax.steps.steps import Steps
from qtmjax.support import precision, pytrees
from qtmjax.support.checks import InputError

TOLERANCE, ROUND_OFF = 1e-9, 1e-14  # of the largest entry of a closed form's steps, and of 1
FIRST_CELLS, MOST_POINTS = 16, 50_000
COPIES, MOST_BYTES = 128, 4e9  # of a cycle's steps, that the smallest search and its gradient hold


def require_small(machine: Machine, longest: int, counted: bool) -> None:
    """Refuse a state whose dense steps a search could not hold."""
    if isinstance(machine, Identified):
        return
    n = _in_own_units(machine, counted).state_size
    needed = (3 if counted else 1) * COPIES * longest * (n + len(machine.baths)) * (n + 1) * 4
    if needed > MOST_BYTES:
        raise InputError(
            f"optimize composes dense step maps, and for the {n} numbers of this state "
            f"it would need about {needed / 1e9:.3g} GB; lower longest_period, or use sweep"
        )


def _in_own_units(machine: Machine, counted: bool) -> Machine:
    return counted_in_own_units([machine])[0].inner if counted else machine.in_own_units()


def ladder_of(machine: Machine, counted: bool = False) -> Ladder:
    """Return its steps at every hold. If `counted`, their third output is minus the variance."""
    limits = Limits.of(machine)
    if isinstance(machine, Identified):
        machine.require_means_only(counted)
        return Ladder(machine.steps.held, limits.in_actions(machine.hold))
    steps = tabulate(machine, counted)
    if not counted:
        return Ladder(steps.held, limits)

    def at_hold(hold: int) -> Steps:
        """The noise of held steps does not follow from a product of matrices."""
        if hold == 1:
            return steps
        longer = tabulate(machine.replace(dt=hold * machine.dt), True, hold * steps.units)
        return dataclasses.replace(longer, units=steps.units)

    return Ladder(at_hold, limits)


def tabulate(machine: Machine, counted: bool = False, units: np.ndarray | None = None) -> Steps:
    """The `units` of the outputs are by default their largest entries."""
    own = _in_own_units(machine, counted)
    space, n, rows = action_space(own), own.state_size, output_rows(own, counted)
    points, heats = sample_points(space.controls), rows[:, : len(own.baths)]
    with precision.host_float64():
        start = np.asarray(pytrees.with_floats(own, np.float64).initial_state()) / own.state_units

    steps: Any = _StepOf(own, own.state_units, np.eye(n + len(own.baths)))
    steps = own.increments if isinstance(own, Tabulated) else _tabulated(steps, own)
    sizes = np.abs(heats @ table.on_host(steps, space)(points)[..., n:, :]).max((0, 1, 3))
    if counted:
        moments: Any = _MomentsOf(own, own.state_units)
        moments = own.moments if isinstance(own, Tabulated) else _tabulated(moments, own)
        squares = table.on_host(moments, space)(points)[..., -1, :]
        sizes[MEANS] = np.abs(rows[MEANS, -1] * squares @ terms(start, squares.shape[-1])).max()
    units = np.where(sizes > 0, sizes, 1) if units is None else units
    mixing = np.pad(heats / units[:, None], ((n, 0), (n, 0)))
    mixing[:n, :n] = np.eye(n)
    lookup = steps.mapped(lambda values: mixing @ values)
    if not counted:
        return Steps(lookup, start, units, space)
    factors = np.array([units[0] * natural_units(own)[0], rows[MEANS, -1] / units[MEANS]])
    return CountedSteps(lookup, start, units, space, MEANS + 1, moments=moments, factors=factors)


def _tabulated(function: Any, own: Machine) -> Any:
    """Return a table of a closed form, since that is quicker to differentiate, if one will do."""

    def tolerance(values: np.ndarray) -> np.ndarray:
        sizes = np.abs(values).max((*range(values.ndim - 2), -1))[:, None]
        return TOLERANCE * sizes + ROUND_OFF * (np.arange(len(sizes)) < own.state_size)[:, None]

    if isinstance(own, Untabulated) or own.controls > 1:
        return function
    on_host = table.on_host(function, action_space(own))
    found = table.refined(on_host, tolerance, 1, FIRST_CELLS, MOST_POINTS, float)
    return function if found is None else found.rounded_up()


@dataclasses.dataclass(frozen=True)
class _StepOf:
    """A machine's own step, on a state that counts in `units`, with its rows mixed by a matrix."""

    own: Machine
    units: Any
    mixing: Any

    def __call__(self, x: Array, bath: Array) -> Array:
        n, units = len(self.units), jnp.asarray(self.units)
        step = self.own.step_map(Action(self.own.control(x), bath)) * jnp.append(units, 1)[None]
        step = jnp.vstack([step[:n] / units[:, None] - jnp.eye(n, n + 1), step[n:]])
        return jnp.matmul(self.mixing, step, precision="highest")

    def mapped(self, function: Any) -> "_StepOf":
        """Mix the rows further, as a `Table` would."""
        return dataclasses.replace(self, mixing=function(self.mixing))


@dataclasses.dataclass(frozen=True)
class _MomentsOf:
    """The coefficients in the state's `terms` of a closed form's moments. See `CountedSteps`."""

    own: Machine
    units: Any

    def __call__(self, x: Array, bath: Array) -> Array:
        """A quadratic is fixed by its values at 0, at each unit vector, and at their sums."""
        own, n, action = self.own, len(self.units), Action(self.own.control(x), bath)

        def moments(state: Array) -> Array:
            later, heat_flux = own.step(state * self.units, action)
            covariance, variance = own.step_noise(state * self.units, action)
            heat = own.power(*heat_flux)
            return jnp.append((covariance + heat * later) / self.units, variance + heat**2)

        corners, (first, second) = np.eye(n + 1, n, -1), np.triu_indices(n + 1)
        states = corners[first] + corners[second]
        inverse = np.linalg.inv([terms(state, len(states)) for state in states])
        return jnp.matmul(inverse, jax.vmap(moments)(jnp.asarray(states))).T


pytrees.register(_StepOf)
pytrees.register(_MomentsOf)
