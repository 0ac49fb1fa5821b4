"""The three-level absorption refrigerator, as in Correa et al., Sci. Rep. 4, 3949 (2014)."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.machines.base import State
from qtmjax.machines.builtin.base import ByGenerators, fixed, hopping
from qtmjax.support import pytrees

TRANSITIONS = {"cold": (0, 1), "work": (1, 2), "hot": (0, 2)}


@dataclasses.dataclass(frozen=True, kw_only=True)
class AbsorptionFridge(ByGenerators):
    """Levels 0, u and u + work_gap, with an ohmic bath on each transition.

    Heat from the work bath, the hottest, moves heat from the cold bath to the hot one. The state
    is the three populations.

    Args:
        work_gap: the energy of the work bath's transition.
        g_cold, g_work, g_hot: the couplings, with no unit.
        beta_cold, beta_work, beta_hot: the inverse temperatures, in 1 / energy.
        u_min, u_max: the range of the control.
        dt: the time for which each control is held.
        p0, sigma0, variance0: the units of power, entropy production and variance in the return.
            None has them measured.
        u_slew, bath_dwell: limits of the hardware, in `u` a step and in steps.

    Raises:
        InputError: if a parameter is out of its bounds.

    Example:
        >>> round(qtmjax.evaluate(qtmjax.AbsorptionFridge(), qtmjax.Cycle([0.5])).efficiency, 3)
        0.25
    """

    name: ClassVar[str] = "absorption-fridge"
    state_size: ClassVar[int] = 3
    bath_names: ClassVar = tuple(TRANSITIONS)
    mode: str = fixed("refrigerator")
    switchable: bool = fixed(False)
    target: str | None = fixed("cold")

    work_gap: float = 2.0
    g_cold: float = 1.0
    g_work: float = 1.0
    g_hot: float = 1.0
    beta_cold: float = 1.0
    beta_work: float = 0.25
    beta_hot: float = 0.5
    u_min: float = 0.1
    u_max: float = 1.2
    dt: float = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("work_gap", "u_min", above=0)
        self.require("g_cold", "g_work", "g_hot", least=0)

    def initial_state(self) -> State:
        return jnp.array([1.0, 0.0, 0.0])

    def energy(self, u: Any) -> Array:
        return jnp.array([0.0, u, u + self.work_gap])

    def generator(self, bath: str, u: Any) -> Array:
        (lower, upper), levels = TRANSITIONS[bath], self.energy(u)
        gap = levels[upper] - levels[lower]
        rate, quanta = getattr(self, f"g_{bath}") * gap, 1 / jnp.expm1(self.baths[bath].beta * gap)
        return hopping(3, lower, upper, rate * quanta, rate * (quanta + 1))


pytrees.register(AbsorptionFridge)
