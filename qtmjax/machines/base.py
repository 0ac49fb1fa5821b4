"""What every machine offers."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtmjax.baths import Bath
from qtmjax.machines import period
from qtmjax.machines.counting import CountedPeriod, Noise, NoVarianceError, noise_of_steps
from qtmjax.machines.properties import Properties, of_density_matrices
from qtmjax.problem import MEANS, POWERS_OF_ENERGY, Action, Problem
from qtmjax.steps.affine import StepMap
from qtmjax.support import checks, precision, pytrees
from qtmjax.support.checks import InputError

State = Float[Array, " n"]
HeatFlux = Float[Array, " baths"]  # the means over a step, out of each bath

UNLIMITED = {"u_slew": None, "bath_dwell": None}  # whoever drives a machine keeps to them


@dataclasses.dataclass(frozen=True, kw_only=True)
class Machine(Problem):
    """A working medium between baths, whose state is a vector of real numbers.

    A subclass gives `initial_state`, `density_matrix` and `evolve`, which is affine in the state.
    With `heat_noise`, its scores have a power variance.
    """

    name: ClassVar[str]
    state_size: ClassVar[int]
    in_play: ClassVar[int] = MEANS  # the objectives that its readings give

    @property
    def step_cost(self) -> float:
        """Roughly the microseconds that one step in a batch takes on a CPU core. Never timed."""
        return 0.1

    @property
    def step_bytes(self) -> float:
        """Roughly the memory that each copy in a batch needs during a step."""
        return 0

    @property
    def bytes_to_prepare(self) -> float:
        """Roughly the memory that `in_own_units` needs."""
        return 0

    @property
    def keeps_positivity(self) -> bool:
        """Whether the form of its equation guarantees that probabilities stay positive."""
        return True

    @property
    def works_at_rest(self) -> bool:
        """Whether it can do work or take it in while the control is constant."""
        return self.baths.exchange_particles

    @property
    def difference(self) -> float:
        """The share of the range over which central differences of its steps keep most digits."""
        return 1e-6

    @property
    def start_was_given(self) -> bool:
        """Whether the user chose the initial state."""
        return False

    @property
    def _dims(self) -> dict[int, Any]:
        """The tensor factors that its QuTiP operators have."""
        return {}

    @property
    def state_units(self) -> np.ndarray:
        """The natural size of each number in the state. Dividing by it removes all units."""
        return np.ones(self.state_size)

    def initial_state(self) -> State:
        raise NotImplementedError

    def density_matrix(self, state: State) -> Array:
        raise NotImplementedError

    def hamiltonian_at(self, u: Any) -> Any:
        """Return H in the basis of `density_matrix`, if it is known."""
        return None

    def properties(self, states: np.ndarray, u: Any) -> Properties:
        """Return the energy, entropy and so on of some states at one control, in float64."""
        with contextlib.suppress(NotImplementedError), precision.host_float64():
            rho, h = _operators(self, states, u)
            h = None if h is None else np.broadcast_to(h, rho.shape)
            return of_density_matrices(np.asarray(rho), h)
        return {}

    def _density_matrices(self, states: np.ndarray, levels: int | None = None) -> np.ndarray:
        """`levels` is for a machine that has no end of them."""
        with precision.host_float64():
            return np.asarray(jax.vmap(self.density_matrix)(jnp.asarray(states)))

    def evolve(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        """Hold `u` for `dt`. `contact` is 1 or 0 for each bath."""
        raise NotImplementedError

    def heat_noise(self, state: State, u: Any, contact: Array, dt: Any) -> Noise:
        """Return how the heat that counts towards the power fluctuates, during that `evolve`."""
        raise NotImplementedError

    def step(self, state: State, action: Action, dt: Any = None) -> tuple[State, HeatFlux]:
        """Hold an action for one step. It is a pure function, for `jit`, `vmap` and `grad`.

        Args:
            state: as `initial_state` or an earlier step gave it.
            action: the control, and the bath where that is a choice.
            dt: another duration than the machine's own.

        Returns:
            The state after the step, and each bath's mean heat flux during it.
        """
        contact = self.contact(action.bath).astype(state.dtype)
        stepped = self.evolve(state, action.u, contact, self.dt if dt is None else dt)
        return self._if_it_exists(action.bath, stepped)

    def _if_it_exists(self, bath: Any, stepped: tuple[State, HeatFlux]) -> tuple[State, HeatFlux]:
        """An index that JAX traces cannot be refused, so a step with a wrong one gives NaN."""
        if not (self.switchable and isinstance(bath, jax.core.Tracer)):
            return stepped
        exists = (bath == np.arange(self.contacts)).any()
        return jax.tree.map(lambda part: jnp.where(exists, part, jnp.nan), stepped)

    def step_noise(self, state: State, action: Action, dt: Any = None) -> Noise:
        """Return how the heat that counts towards the power fluctuates, during that `step`."""
        contact = self.contact(action.bath).astype(state.dtype)
        return self.heat_noise(state, action.u, contact, self.dt if dt is None else dt)

    def step_map(self, action: Action, dt: Any = None) -> StepMap:
        """Return the step as a matrix that takes (state, 1) to (next state, heat fluxes)."""
        origin = jnp.zeros_like(self.initial_state())
        offset, linear = jax.linearize(lambda s: jnp.concatenate(self.step(s, action, dt)), origin)
        columns = jax.vmap(linear, out_axes=1)(jnp.eye(len(origin), dtype=origin.dtype))
        return jnp.column_stack([columns, offset])

    def differentiable_steps(self, u: Array, bath: Array) -> tuple[StepMap, State]:
        """Return the maps of some steps, with true derivatives, and their first state."""
        return jax.vmap(self.step_map)(Action(u, bath)), self.initial_state()

    def period_map(self, u: np.ndarray, bath: np.ndarray, dt: np.ndarray) -> period.Period:
        """Return what these steps do together to `state / state_units`, exactly."""
        step_map = period.composed(period.step_maps(self, u, bath, dt), dt)
        return period.Period(self._without_units(step_map), len(u))

    def exact_steps(
        self, u: np.ndarray, bath: np.ndarray, dt: np.ndarray, *, whole_state: bool = False
    ) -> period.Steps:
        """Return the map of each step. Only with `whole_state` must it keep all of the state."""
        maps = np.concatenate(list(period.step_maps(self, u, bath, dt)))
        to_state = np.eye(self.state_size, self.state_size + 1) * self.state_units[:, None]
        return period.Steps(self._without_units(maps), np.ones(len(u)), to_state)

    def _without_units(self, maps: np.ndarray) -> np.ndarray:
        rows = np.append(self.state_units, np.ones(len(self.baths)))
        with np.errstate(over="ignore"):
            return maps * np.append(self.state_units, 1) / rows[:, None]

    def counted_step(
        self, state: State, covariance: State, action: Action, dt: Any = None
    ) -> tuple[State, State, HeatFlux, Array]:
        """Step the state, and its covariance with the heat counted so far, which starts at zero.

        Return both, the mean heat fluxes, and what the step adds to the variance of that heat.
        """
        (later, heat_flux), (carried, correlated) = jax.jvp(
            lambda state: self.step(state, action, dt), (state,), (covariance,)
        )
        noise = self.step_noise(state, action, dt)
        growth = noise.variance + 2 * self.power(*correlated) * (self.dt if dt is None else dt)
        return later, carried + noise.covariance, heat_flux, growth

    def counted_period(self, u: np.ndarray, bath: np.ndarray, dt: np.ndarray) -> CountedPeriod:
        """Return the period of these steps, with its noise, or raise `NoVarianceError`."""
        self._require_heat_noise()
        means, units = self.period_map(u, bath, dt), self.state_units
        moves, fluxes = np.split(means.step_map, [len(units)])
        step_map = np.vstack([moves, self.power(*fluxes) * dt.sum()])

        def noise(state: np.ndarray) -> Noise:
            covariance, variance = noise_of_steps(self, state * units, u, bath, dt)
            return Noise(covariance / units, variance)

        return CountedPeriod(means._replace(step_map=step_map), noise)

    @classmethod
    def _require_heat_noise(cls) -> None:
        """A subclass that changes the physics must not inherit the noise of the old one."""
        author = next(c for c in cls.__mro__ if {"evolve", "heat_noise"} & vars(c).keys())
        if "heat_noise" not in vars(author):
            raise NoVarianceError(
                f"heat cannot be counted: {author.__name__} defines evolve, but not heat_noise"
            )

    def contact(self, bath: Any) -> Array:
        """Return whether each bath is coupled."""
        return self.coupled(jnp.asarray(self.bath_index(bath)))

    def bath_index(self, bath: Any) -> Any:
        """Return the number of the discrete action: 0 where there is no choice."""
        if bath is None and self.switchable:
            names = ", ".join(self.baths)
            raise InputError(f"{self.name} needs a bath in each action: {names} or none")
        if isinstance(bath, str):
            if not self.switchable:
                raise InputError(
                    f"the baths of {self.name} are always coupled, so an action cannot choose "
                    f"{bath!r}; leave out the bath"
                )
            return self.contact_index(bath)
        is_known = bath is not None and not isinstance(bath, jax.core.Tracer)
        if is_known and not np.isin(bath, range(len(self.contact_names))).all():
            known = ", ".join(f"{i} for {name}" for i, name in enumerate(self.contact_names))
            raise InputError(f"{self.name} has no bath of index {bath}; give {known}")
        return bath if self.switchable else 0

    def in_own_units(self, *, whole_state: bool = False) -> "Machine":
        """Return the same physics in units where dt = 1, in the form that is fastest to step.

        Its numbers are moderate whatever the user's units, so it can step in float32. A heat flux
        there is dt² times the user's, and `control(x)` is the same control in both.

        A linear machine keeps only the directions of its state that matter. With `whole_state`,
        and in a closed form, the state is `state / state_units * own.state_units`.
        """
        return self._together_in_own_units([self], whole_state)[0]

    @classmethod
    def _together_in_own_units(cls, machines: Sequence[Any], whole_state: bool) -> list["Machine"]:
        """Convert the machines of a grid, so that they have one structure and one set of shapes."""
        return [_Stretched(**m._own_problem(m.u_min, m.u_max), inner=m) for m in machines]

    @classmethod
    def _countable_in_own_units(cls, machines: Sequence[Any], whole_state: bool) -> list["Machine"]:
        """Convert them so that `counted_step` works too, or raise `NoVarianceError`."""
        cls._require_heat_noise()
        return cls._together_in_own_units(machines, whole_state)

    def _own_problem(self, low: Any, high: Any) -> dict[str, Any]:
        converted = self._in_units_of(self.dt, POWERS_OF_ENERGY)
        baths = {name: Bath(beta=bath.beta / float(self.dt)) for name, bath in self.baths.items()}
        changes = {"u_min": low, "u_max": high, "baths": baths}
        return vars(self.problem()) | converted | UNLIMITED | changes

    def fingerprint(self) -> str | None:
        """Return a digest of whatever defines the machine beyond its parameters."""
        return None

    def replace(self, **changes: Any) -> Self:
        """Return the machine with some parameters changed.

        Raises:
            InputError: if it has no such parameter, or a value is out of its bounds.

        Example:
            >>> qtmjax.QubitFridge().replace(q_hot=6).q_hot
            6
        """
        for name in changes:
            checks.one_of(f"{self.name} parameter", name, self._replaceable())
        return dataclasses.replace(self, **changes)

    def _replaceable(self) -> list[str]:
        return [f.name for f in dataclasses.fields(self) if f.repr]  # not the fixed ones


@jax.jit
def _operators(machine: Machine, states: Array, u: Array) -> tuple[Array, Array | None]:
    return jax.vmap(machine.density_matrix)(states), machine.hamiltonian_at(u)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class _Stretched(Machine):
    """A kind that does not list its energies steps in the user's units, and is converted after."""

    name: ClassVar[str] = "stretched"
    inner: Machine

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return self.inner.state_size

    @property
    def state_units(self) -> np.ndarray:
        return self.inner.state_units

    def initial_state(self) -> State:
        return self.inner.initial_state()

    def evolve(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        state, heat_flux = self.inner.evolve(state, u, contact, dt * self.inner.dt)
        return state, heat_flux * self.inner.dt**2

    def heat_noise(self, state: State, u: Any, contact: Array, dt: Any) -> Noise:
        covariance, variance = self.inner.heat_noise(state, u, contact, dt * self.inner.dt)
        return Noise(covariance * self.inner.dt, variance * self.inner.dt**2)


pytrees.register(_Stretched)
