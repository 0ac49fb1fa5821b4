"""A Lindblad machine in its own units that takes exact steps, where no table will do."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.machines.base import HeatFlux, Machine, State
from qtmjax.machines.lindblad import master_equation
from qtmjax.machines.lindblad.traced import Function, Trace
from qtmjax.nn import linalg
from qtmjax.periodic.affine import StepMap
from qtmjax.problem import Action
from qtmjax.support import pytrees

COPIES_OF_JUMPS = 4  # in complex64, that a step holds at once


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Untabulated(Machine):
    """The machines of a grid share `operators`, which JAX holds as static, and differ in dt."""

    name: ClassVar[str] = "untabulated"
    operators: Function
    duration: Any  # of a step, in the operators' unit of time
    start: Any
    cost: float
    jumps: int

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return self.start.shape[-1]

    @property
    def step_cost(self) -> float:
        return self.cost

    @property
    def step_bytes(self) -> float:
        return COPIES_OF_JUMPS * 8 * self.jumps * (self.state_size + 1)

    def initial_state(self) -> State:
        return jnp.asarray(self.start, float)

    def evolve(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        operators = self.operators
        if isinstance(operators, Trace) and operators.factorises:
            operators = linalg.one_by_one(operators)
        state, heat_flux = master_equation.step(operators(u), contact, dt * self.duration, state)
        return state, heat_flux * self.duration**2

    def step_map(self, action: Action, dt: Any = None) -> StepMap:
        time = self.duration * (self.dt if dt is None else dt)
        step_map = master_equation.step_map(
            self.operators(action.u), self.contact(action.bath), time
        )
        return step_map.at[-2:].multiply(self.duration**2)


pytrees.register(Untabulated, static=("mode", "switchable", "operators", "cost", "jumps"))
