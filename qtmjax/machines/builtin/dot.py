"""The thermoelectric dot of Esposito, Lindenberg and Van den Broeck, EPL 85, 60010 (2009)."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.machines.base import State
from qtmjax.machines.builtin.base import ByGenerators, fixed, hopping
from qtmjax.machines.linear.forms import number
from qtmjax.support import pytrees
from qtmjax.support.checks import InputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class ThermoelectricDot(ByGenerators):
    """One level between two leads. `u` is that level, and the right lead's chemical potential.

    The left lead's is 0. The state is the probabilities that the dot is empty and full.

    Args:
        gamma_left, gamma_right: the tunnelling rates.
        beta_left, beta_right: the inverse temperatures, in 1 / energy.
        u_min, u_max: the range of the control.
        dt: the time for which each control is held.
        p0, sigma0, variance0: the units of power, entropy production and variance in the return.
            None has them measured.
        u_slew, bath_dwell: limits of the hardware, in `u` a step and in steps.

    Raises:
        InputError: if a parameter is out of its bounds.

    Example:
        >>> score = qtmjax.evaluate(qtmjax.ThermoelectricDot(), qtmjax.Cycle([[2, 0.6]]))
        >>> round(score.efficiency, 3)
        0.3
    """

    name: ClassVar[str] = "thermoelectric-dot"
    state_size: ClassVar[int] = 2
    bath_names: ClassVar = ("left", "right")
    potentials: ClassVar = {"right": lambda u: u[1]}
    particles: ClassVar = (0.0, 1.0)
    mode: str = fixed("engine")
    switchable: bool = fixed(False)

    gamma_left: float = 1.0
    gamma_right: float = 1.0
    beta_left: float = 1.0
    beta_right: float = 2.0
    u_min: Any = (0.5, 0.0)
    u_max: Any = (4.0, 1.5)
    dt: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.control_shape != (2,):
            raise InputError("u_min and u_max must each have two numbers: the level, and the bias")
        self.require("gamma_left", "gamma_right", least=0)

    def initial_state(self) -> State:
        return jnp.array([1.0, 0.0])

    def energy(self, u: Any) -> Array:
        return jnp.array([0.0, u[0]])

    def generator(self, bath: str, u: Any) -> Array:
        lead, rate = self.baths[bath], getattr(self, f"gamma_{bath}")
        odds = -lead.beta * (u[0] - number("mu", lead.mu, u))
        return hopping(2, 0, 1, rate * jax.nn.sigmoid(odds), rate * jax.nn.sigmoid(-odds))


pytrees.register(ThermoelectricDot)
