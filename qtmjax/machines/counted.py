"""A machine that gives one more reading: how fast the variance of its counted heat grows."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.machines import tables
from qtmjax.machines.base import Machine, State, Tabulated
from qtmjax.machines.builtin.base import ClosedForm
from qtmjax.steps import affine
from qtmjax.steps.counted import covariance_steps
from qtmjax.support import pytrees

DEARER = 3  # than a plain step: the state moves, the covariance moves, and the noise adds to it


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Counted(Tabulated):
    """The state is that of the tables, then its covariance with the count over the highest T."""

    name: ClassVar[str] = "counted"
    units: Any  # of both halves, so that an agent is shown the state as `in_own_units` has it

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return 2 * super().state_size

    @property
    def step_cost(self) -> float:
        return DEARER * super().step_cost

    def initial_state(self) -> State:
        return jnp.pad(super().initial_state() * self.units, (0, self.state_size // 2))

    def _stepped(self, state: State, u: Any, bath: Any, dt: Any) -> tuple[State, Array]:
        """Return the next state, and the means of each heat flux and of the variance's growth."""
        n, beta, x = self.state_size // 2, self.baths.betas.min(), jnp.ravel(u)
        state, covariance = state[:n] / self.units, state[n:] / self.units / beta
        step, moments = self.tables.steps(x, bath), self.tables.moments(x, bath)
        change, heat_flux = affine.apply(step, state)
        counting = jnp.vstack([step[:n], self.power(*step[n:])])
        carried, growth = affine.apply(covariance_steps(counting, moments, state), covariance)
        halves = (state + change) * self.units, (covariance + carried) * beta * self.units
        return jnp.concatenate(halves), jnp.append(heat_flux, growth)


pytrees.register(Counted)


def counted_in_own_units(machine: Machine, whole_state: bool) -> Counted:
    """Raise `NoVarianceError` with the reason, if its heat cannot be counted."""
    strokes = tables.Strokes.of(machine)
    found = tables.exact(machine, "whole" if whole_state else "noise", strokes, counted=True)
    units = machine.in_own_units().state_units if isinstance(machine, ClosedForm) else np.ones(())
    return Counted.of(machine, found, units=units)
