"""A machine that gives one more reading: how fast the variance of its counted heat grows."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.machines.base import Machine, State
from qtmjax.problem import MEANS, Action
from qtmjax.steps.affine import StepMap
from qtmjax.support import pytrees

DEARER = 3  # than a plain step: the state moves, the covariance moves, and the noise adds to it


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Counted(Machine):
    """The state is that of `inner`, then its covariance with the count over the highest T."""

    name: ClassVar[str] = "counted"
    in_play: ClassVar[int] = MEANS + 1
    inner: Machine

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return 2 * self.inner.state_size

    @property
    def state_units(self) -> np.ndarray:
        return np.tile(self.inner.state_units, 2)

    @property
    def step_cost(self) -> float:
        return DEARER * self.inner.step_cost

    @property
    def step_bytes(self) -> float:
        return DEARER * self.inner.step_bytes

    def initial_state(self) -> State:
        return jnp.pad(self.inner.initial_state(), (0, self.inner.state_size))

    def step(self, state: State, action: Action, dt: Any = None) -> tuple[State, Array]:
        """Return the next state, and the means of each heat flux and of the variance's growth."""
        (state, covariance), beta = jnp.split(state, 2), self.baths.betas.min()
        state, covariance, heat_flux, growth = self.inner.counted_step(
            state, covariance / beta, action, dt
        )
        readings = jnp.append(heat_flux, growth / (self.dt if dt is None else dt))
        return jnp.concatenate([state, covariance * beta]), readings

    def step_map(self, action: Action, dt: Any = None) -> StepMap:
        raise NotImplementedError("the noise is quadratic in the state, so no matrix is this step")


pytrees.register(Counted)


def counted_in_own_units(machines: Sequence[Machine], whole_state: bool = False) -> list[Counted]:
    """Convert the machines of a grid, or raise `NoVarianceError` with the reason."""
    converted = machines[0]._countable_in_own_units(machines, whole_state)
    return [Counted(**vars(own.problem()), inner=own) for own in converted]
