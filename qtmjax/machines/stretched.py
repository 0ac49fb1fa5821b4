"""A machine in its own units that takes the exact steps of another, where no table will do."""

import dataclasses
from typing import Any, ClassVar

from jaxtyping import Array

from qtmjax import pytrees
from qtmjax.machines.base import HeatFlux, Machine, State
from qtmjax.periodic.affine import StepMap
from qtmjax.terms import Action


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Stretched(Machine):
    """`inner`, with its time stretched so that a step takes 1. The controls are those of `inner`.

    The machines of a grid can then share operators, which JAX holds as static, and differ in dt.
    """

    name: ClassVar[str] = "stretched"
    inner: Machine
    cost: float

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return self.inner.state_size

    @property
    def step_cost(self) -> float:
        return self.cost

    def initial_state(self) -> State:
        return self.inner.initial_state()

    def evolve(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        state, heat_flux = self.inner.evolve(state, u, contact, dt * self.inner.dt)
        return state, heat_flux * self.inner.dt**2

    def step_map(self, action: Action, dt: Any = None) -> StepMap:
        step_map = self.inner.step_map(action, None if dt is None else dt * self.inner.dt)
        return step_map.at[-2:].multiply(self.inner.dt**2)


pytrees.register(Stretched, static=("mode", "switchable", "cost"))
