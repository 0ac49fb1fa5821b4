"""What every machine offers."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtmjax import checks
from qtmjax.checks import InputError
from qtmjax.periodic.affine import StepMap
from qtmjax.terms import BATHS, Action, Terms

State = Float[Array, " n"]
HeatFlux = Float[Array, "2"]  # the means over a step of (J_hot, J_cold), out of the baths


@dataclasses.dataclass(frozen=True, kw_only=True)
class Machine(Terms):
    """A working medium between two baths, whose state is a vector of real numbers.

    A subclass gives `initial_state`, `density_matrix` and `evolve`, which is affine in the state.
    """

    name: ClassVar[str]
    state_size: ClassVar[int]

    def initial_state(self) -> State:
        raise NotImplementedError

    def density_matrix(self, state: State) -> Array:
        raise NotImplementedError

    def evolve(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        """Hold `u` for `dt`. `contact` is 1 or 0 for the hot bath, and for the cold one."""
        raise NotImplementedError

    def step(self, state: State, action: Action, dt: Any = None) -> tuple[State, HeatFlux]:
        """Return the state after one step, and the mean (J_hot, J_cold) during it."""
        contact = self.contact(action.bath).astype(state.dtype)
        return self.evolve(state, action.u, contact, self.dt if dt is None else dt)

    def step_map(self, action: Action, dt: Any = None) -> StepMap:
        """Return the step as a matrix that takes (state, 1) to (next state, heat fluxes)."""
        origin = jnp.zeros_like(self.initial_state())
        offset, linear = jax.linearize(lambda s: jnp.concatenate(self.step(s, action, dt)), origin)
        columns = jax.vmap(linear, out_axes=1)(jnp.eye(len(origin), dtype=origin.dtype))
        return jnp.column_stack([columns, offset])

    def contact(self, bath: Any) -> Array:
        """Return whether the hot bath, and the cold one, are coupled."""
        if not self.switchable:
            return jnp.ones(2, bool)
        if bath is None:
            raise InputError(f"{self.name} needs a bath in each action: hot, cold or none")
        if isinstance(bath, str):
            bath = BATHS.index(checks.one_of("bath", bath, BATHS))
        return jnp.arange(2) == bath

    def fingerprint(self) -> str | None:
        """Return a digest of whatever defines the machine beyond its parameters."""
        return None

    def replace(self, **changes: Any) -> Self:
        """Return the machine with some parameters changed."""
        known = [f.name for f in dataclasses.fields(self) if f.repr]  # not the fixed ones
        for name in changes:
            checks.one_of(f"{self.name} parameter", name, known)
        return dataclasses.replace(self, **changes)


def fixed(value: Any) -> Any:
    """Declare a field that belongs to the kind of machine, and cannot be given."""
    return dataclasses.field(default=value, init=False, repr=False)
