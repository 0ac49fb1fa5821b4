"""What the built-in machines share: their parameters are plain fields, which JAX can trace."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.baths import Bath, Baths, require_hot_above_cold
from qtmjax.machines.base import UNLIMITED, HeatFlux, Machine, State
from qtmjax.machines.counting import CountedPeriod
from qtmjax.machines.linear import forms, propagators
from qtmjax.machines.linear.machine import Linear
from qtmjax.machines.period import Period, Steps
from qtmjax.machines.properties import Properties
from qtmjax.problem import POWERS_OF_ENERGY, SCALES
from qtmjax.steps import affine
from qtmjax.support import pytrees
from qtmjax.support.defaults import TWO_BATHS

# A machine is in other units than the paper's if its gap and its temperatures have all grown, or
# all shrunk, by the first of these factors; or by the second, and 1 / dt with them.
OTHER_SCALE, OTHER_UNITS = 10, 1.9


def fixed(value: Any) -> Any:
    """Declare a field that belongs to the kind of machine, and cannot be given."""
    return pytrees.static(value, init=False, repr=False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BuiltIn(Machine):
    """A subclass has a field `beta_NAME` for each of its baths."""

    bath_names: ClassVar[tuple[str, ...]] = TWO_BATHS
    potentials: ClassVar[dict[str, Any]] = {}  # the chemical ones, as functions of the control
    if TYPE_CHECKING:
        baths: Baths = fixed(None)
    else:  # no field: it follows from the others
        baths: ClassVar = property(lambda self: self._baths())
    target: str | None = fixed(None)

    def _baths(self) -> Baths:
        betas = {name: getattr(self, f"beta_{name}") for name in self.bath_names}
        return Baths({n: Bath.unchecked(b, self.potentials.get(n, 0.0)) for n, b in betas.items()})

    def _check_baths(self) -> None:
        self.require(*(f"beta_{name}" for name in self.bath_names), above=0)
        require_hot_above_cold(self.baths)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClosedForm(BuiltIn):
    """It lists the parameters that are energies or rates, and those that follow the control."""

    energies: ClassVar[tuple[str, ...]] = ()  # first the one that the control multiplies
    powers_of_control: ClassVar[dict[str, int]] = {}  # the parameters that follow the unit of `u`

    @classmethod
    def _together_in_own_units(cls, machines: Sequence[Any], whole_state: bool) -> list[Machine]:
        if "energies" in vars(cls):
            return [machine._rescaled() for machine in machines]
        return super()._together_in_own_units(machines, whole_state)

    def _rescaled(self) -> Self:
        powers = dict.fromkeys(self.energies, 1) | {f"beta_{name}": -1 for name in self.baths}
        changes = self._in_units_of(self.dt, POWERS_OF_ENERGY | powers)
        if self.powers_of_control:
            unit = 2.0 ** math.ceil(math.log2(max(abs(self.u_min), abs(self.u_max))))
            for name, power in ({"u_min": 1, "u_max": 1} | self.powers_of_control).items():
                changes[name] = changes.get(name, float(getattr(self, name))) / unit**power
        return self.replace(**changes, **UNLIMITED)

    def warn_of_paper_scales(self) -> None:
        paper: dict[str, Any] = {field.name: field.default for field in dataclasses.fields(self)}
        stale = [name for name in SCALES if paper[name] and getattr(self, name) == paper[name]]
        if not (self.energies and stale):
            return

        def logs_of_energies(values: dict[str, Any]) -> np.ndarray:
            gap = values[self.energies[0]] * max(abs(values["u_min"]), abs(values["u_max"]))
            times = *(f"beta_{name}" for name in self.baths), "dt"
            return np.log([float(gap), *(1 / float(values[name]) for name in times)])

        growth = logs_of_energies(vars(self)) - logs_of_energies(paper)
        if any(
            moved[:-1].min() >= math.log(OTHER_SCALE) or moved.min() >= math.log(OTHER_UNITS)
            for moved in (growth, -growth)
        ):
            warnings.warn(
                f"{self.name} has energies about {math.exp(growth[0]):.2g} times the paper's, but "
                f"the paper's {' and '.join(stale)}, so its returns are out of scale; give p0 and "
                "sigma0 in your units, or None to have them measured",
                stacklevel=3,
            )


@dataclasses.dataclass(frozen=True, kw_only=True)
class ByGenerators(BuiltIn):
    """It gives the arguments of `Linear` in JAX, and is tabulated, scored and counted as that."""

    particles: ClassVar[tuple[float, ...] | None] = None

    def energy(self, u: Any) -> Array:
        raise NotImplementedError

    def generator(self, bath: str, u: Any) -> Array:
        raise NotImplementedError

    def normalisation(self) -> np.ndarray:
        """Return the row whose product with the state is 1. It ends with a 1."""
        return np.ones(self.state_size)

    def properties(self, states: np.ndarray, u: Any) -> Properties:
        return self._linear.properties(states, u)

    @functools.cached_property
    def _linear(self) -> Linear:
        own = self.replace()  # without this very attribute
        with jax.enable_x64(True):
            start = np.array(own.initial_state())
        return Linear(
            energy=jax.jit(own.energy),
            generators={b: jax.jit(functools.partial(own.generator, b)) for b in self.baths},
            start=start,
            particles=self.particles,
            name=self.name,
            **vars(self.problem()),
        )

    def evolve(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        generators = jnp.stack([self.generator(name, u) for name in self.baths])
        generators *= dt * contact[:, None, None]
        particles = jnp.array(self.particles or 0)
        potentials = (forms.number("mu", bath.mu, u) * particles for bath in self.baths.values())
        energies = jnp.stack([self.energy(u) - potential for potential in potentials]) * dt
        rates = jnp.vstack([generators.sum(0), (energies[:, :, None] * generators).sum(1)])
        # So that a step forgets the sum of the state, which would make the limit cycle singular.
        state = state.at[-1].add(1 - (self.normalisation() * state).sum())
        return affine.apply(propagators.step_map(jnp.pad(rates, ((0, 0), (0, 1))), dt), state)

    def period_map(self, u: np.ndarray, bath: np.ndarray, dt: np.ndarray) -> Period:
        return self._linear.period_map(u, bath, dt)

    def exact_steps(
        self, u: np.ndarray, bath: np.ndarray, dt: np.ndarray, *, whole_state: bool = False
    ) -> Steps:
        return self._linear.exact_steps(u, bath, dt, whole_state=whole_state)

    def counted_period(self, u: np.ndarray, bath: np.ndarray, dt: np.ndarray) -> CountedPeriod:
        return self._linear.counted_period(u, bath, dt)

    @classmethod
    def _together_in_own_units(cls, machines: Sequence[Any], whole_state: bool) -> list[Machine]:
        return Linear._together_in_own_units([m._linear for m in machines], whole_state)

    @classmethod
    def _countable_in_own_units(cls, machines: Sequence[Any], whole_state: bool) -> list[Machine]:
        return Linear._countable_in_own_units([m._linear for m in machines], whole_state)


def hopping(size: int, lower: int, upper: int, up: Array, down: Array) -> Array:
    """Return the generator of jumps between two states, at these rates."""
    one = jnp.eye(size)
    return jnp.outer(one[upper] - one[lower], up * one[lower] - down * one[upper])
