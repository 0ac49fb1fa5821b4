"""A linear machine in its own units that takes exact steps, where no table will do."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.machines.base import HeatFlux, Machine, State
from qtmjax.machines.linear.equation import Equation
from qtmjax.machines.linear.traced import CallBack, Function, Trace
from qtmjax.nn import linalg
from qtmjax.problem import Action
from qtmjax.steps.affine import StepMap
from qtmjax.support import pytrees

CALL_BACK_COST = 300  # microseconds, for terms that are asked of Python at every step


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Untabulated(Machine):
    """The machines of a grid share their `terms`, which JAX holds as static, and differ in dt."""

    name: ClassVar[str] = "untabulated"
    equation: Equation = pytrees.static()
    terms: Function = pytrees.static()
    duration: Any  # of a step, in the terms' unit of time
    start: Any
    needs: tuple[float, float] = pytrees.static()  # the microseconds and the bytes of a step

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return self.start.shape[-1]

    @property
    def step_cost(self) -> float:
        return self.needs[0]

    @property
    def step_bytes(self) -> float:
        return self.needs[1]

    def initial_state(self) -> State:
        return jnp.asarray(self.start, float)

    def evolve(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        terms = self.terms
        if isinstance(terms, Trace) and terms.factorises:
            terms = linalg.one_by_one(terms)
        state, heat_flux = self.equation.step(terms(u), contact, dt * self.duration, state)
        return state, heat_flux * self.duration**2

    def step_map(self, action: Action, dt: Any = None) -> StepMap:
        time = self.duration * (self.dt if dt is None else dt)
        step_map = self.equation.step_map(self.terms(action.u), self.contact(action.bath), time)
        return step_map.at[self.state_size :].multiply(self.duration**2)


pytrees.register(Untabulated)


def alike(machines: Sequence[Any]) -> list[Machine]:
    """Return linear machines with exact steps, on terms that cover the ranges of them all."""
    if len({machine._model.equation for machine in machines}) > 1:
        return [alike([machine])[0] for machine in machines]
    low = np.min([machine.u_min for machine in machines], axis=0).astype(float)
    high = np.max([machine.u_max for machine in machines], axis=0).astype(float)
    first, centre, half = machines[0], np.array((high + low) / 2), np.array((high - low) / 2)
    equation, dt = first._model.equation, float(first.dt)
    terms = first._model.kept(
        ("terms", low.tolist(), high.tolist(), dt), lambda: equation.rescaled(centre, half, dt)
    )
    cost, held = equation.step_needs(equation.at(first.u_min), dt)
    return [
        Untabulated(
            **m._own_problem((m.u_min - centre) / half, (m.u_max - centre) / half),
            equation=equation,
            terms=terms,
            duration=m.dt / first.dt,
            start=m._model.start,
            needs=(cost + CALL_BACK_COST * isinstance(terms, CallBack), held),
        )
        for m in machines
    ]
