"""The Brownian engine of Schmiedl and Seifert, EPL 81, 20003 (2008)."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.machines.base import State
from qtmjax.machines.builtin.base import ByGenerators, fixed
from qtmjax.machines.properties import Properties
from qtmjax.support import pytrees


@dataclasses.dataclass(frozen=True, kw_only=True)
class BrownianEngine(ByGenerators):
    """An overdamped particle in a trap of stiffness u. The state is (<x²>, 1).

    Args:
        mobility: the velocity for a unit of force.
        beta_hot, beta_cold: the inverse temperatures, in 1 / energy.
        u_min, u_max: the range of the control.
        dt: the time for which each control is held.
        p0, sigma0, variance0: the units of power, entropy production and variance in the return.
            None has them measured.
        u_slew, bath_dwell: limits of the hardware, in `u` a step and in steps.

    Raises:
        InputError: if a parameter is out of its bounds.

    Example:
        >>> cycle = qtmjax.Cycle([0.8, 0.4], ["hot", "cold"])
        >>> round(qtmjax.evaluate(qtmjax.BrownianEngine(), cycle).efficiency, 3)
        0.5
    """

    name: ClassVar[str] = "brownian-engine"
    state_size: ClassVar[int] = 2
    mode: str = fixed("engine")
    switchable: bool = fixed(True)

    mobility: float = 1.0
    beta_hot: float = 1.0
    beta_cold: float = 4.0
    u_min: float = 0.2
    u_max: float = 0.8
    dt: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("mobility", "u_min", above=0)

    def initial_state(self) -> State:
        """Return equilibrium with the cold bath, in the softest trap."""
        return jnp.array([1 / (self.beta_cold * self.u_min), 1.0])

    def energy(self, u: Any) -> Array:
        return jnp.array([u / 2, 0.0])

    def normalisation(self) -> np.ndarray:
        return np.array([0.0, 1.0])

    def properties(self, states: np.ndarray, u: Any) -> Properties:
        entropy = np.log(2 * np.pi * np.e * states[:, 0]) / 2
        return super().properties(states, u) | {"entropy": entropy}

    def generator(self, bath: str, u: Any) -> Array:
        return 2 * self.mobility * jnp.array([[-u, 1 / self.baths[bath].beta], [0.0, 0.0]])


pytrees.register(BrownianEngine)
