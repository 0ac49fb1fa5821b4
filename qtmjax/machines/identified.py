"""A machine that is known only by the steps that its heat fluxes showed."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.identification.identification import Identification
from qtmjax.machines import period
from qtmjax.machines.base import HeatFlux, Machine, State
from qtmjax.machines.counting import CountedPeriod, NoVarianceError
from qtmjax.problem import Action, Problem, natural_units
from qtmjax.steps import affine
from qtmjax.steps.outputs import reading_rows
from qtmjax.steps.steps import Steps
from qtmjax.support import pytrees
from qtmjax.support.checks import InputError

TIMING = 1e-6  # of dt, by which a sum of durations may be rounded


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Identified(Machine):
    """A model from actions and heat fluxes alone, as `identify` and `Learner.model` give it.

    `evaluate` and `optimize` take it like any machine. It knows no energies, entropy, coherence or
    fluctuations, and no steps shorter than those that were measured.

    Attributes:
        order: the numbers in its state.
        error: its mean error on runs that it was not made from, over the usual size of a reading.
        hold: the steps of `dt` for which each action was held.
    """

    name: str = pytrees.static("identified")  # type: ignore[misc]
    steps: Steps = dataclasses.field(repr=False)
    to_heat: Any = dataclasses.field(repr=False)  # from the outputs, in natural units
    error: float = pytrees.static(0.0, repr=False)
    hold: int = pytrees.static(1, repr=False)

    @classmethod
    def of(cls, problem: Problem, known: Identification, name: str) -> "Identified":
        assert known.steps is not None
        to_heat = reading_rows(problem) / natural_units(problem)[0]
        own = {"steps": known.steps, "to_heat": to_heat, "error": known.error, "hold": known.hold}
        return cls(**vars(problem.problem()), **own, name=name)

    @property
    def order(self) -> int:
        return self.steps.order

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return self.steps.order

    @property
    def works_at_rest(self) -> bool:
        """Its small errors may, so no law is imposed on its fluxes."""
        return True

    def __repr__(self) -> str:
        return f"Identified({self.name}, order={self.order}, error={self.error:.1g})"

    def parameters(self) -> dict[str, Any]:
        return self.problem().parameters()

    def initial_state(self) -> State:
        return jnp.asarray(self.steps.start, float)

    def step(self, state: State, action: Action, dt: Any = None) -> tuple[State, HeatFlux]:
        if dt is not None or self.hold > 1 or self.steps.line is not None:
            self._refuse("single steps of another length, or behind a slow control line,")
        return affine.apply(self._map(action), state)

    def _map(self, action: Action) -> Array:
        x = jnp.ravel(2 * (action.u - self.u_min) / (self.u_max - self.u_min) - 1).clip(-1, 1)
        step = self.steps.at(x[None], jnp.asarray(self.bath_index(action.bath))[None])[0]
        n, unit = self.order, 1 / self.baths.betas.min() / self.dt
        heats = jnp.matmul(self.to_heat * self.steps.units[None], step[n:], precision="highest")
        return jnp.vstack([step[:n] + jnp.eye(n, n + 1), heats * unit])

    def period_map(self, u: np.ndarray, bath: np.ndarray, dt: np.ndarray) -> period.Period:
        """Each stroke of equal actions must last a whole number of the measured steps."""
        actions = np.column_stack([u.reshape(len(u), -1), bath])
        (firsts,) = np.nonzero((actions != np.roll(actions, 1, 0)).any(1))
        ends = (dt.cumsum() - dt)[firsts] / (self.hold * self.dt)
        counts = np.diff(ends, append=ends[:1] + dt.sum() / (self.hold * self.dt))
        if np.abs(counts - counts.round()).max(initial=0) > TIMING:
            self._refuse(f"steps that are no whole multiples of {self.hold * self.dt:g}")
        index = np.repeat(firsts, counts.round().astype(int)) if len(firsts) else np.zeros(1, int)
        u, bath = u[index], bath[index]
        if self.steps.line is not None:
            u = _through_a_line(u.reshape(len(u), -1), self.steps.line)
        maps = period.in_blocks(_block_of_maps, self, u, bath)
        return period.Period(period.composed(maps, np.ones(len(u))), len(u))

    def exact_steps(self, *steps: np.ndarray, whole_state: bool = False) -> period.Steps:
        self._refuse("the energy, the entropy, the coherence and the state within a step")

    def counted_period(self, u: np.ndarray, bath: np.ndarray, dt: np.ndarray) -> CountedPeriod:
        self.require_means_only(True)
        raise AssertionError

    def require_means_only(self, counted: bool) -> None:
        if counted:
            raise NoVarianceError("a model from mean heat fluxes knows nothing of their variance")

    @classmethod
    def _together_in_own_units(cls, machines: Sequence[Any], whole_state: bool) -> list[Machine]:
        if whole_state:
            machines[0]._refuse("the machine's true states")
        return [cls(**vars(m) | m._own_problem(m.u_min, m.u_max)) for m in machines]

    def _replaceable(self) -> list[str]:
        return ["p0", "sigma0", "u_slew", "bath_dwell", "name"]

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(
            f"{what} need the physics, and {self.name} was identified from heat fluxes"
        )


pytrees.register(Identified)


@jax.jit
def _block_of_maps(model: Identified, u: Array, bath: Array, _: None) -> Array:
    return jax.vmap(model._map)(Action(u, bath))


def _through_a_line(u: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return what arrives of a periodic control, once the line has settled."""
    delay = np.exp(-2j * np.pi * np.fft.rfftfreq(len(u)))[:, None]
    return np.fft.irfft(np.fft.rfft(u, axis=0) * (1 - kept) / (1 - kept * delay), len(u), 0)
