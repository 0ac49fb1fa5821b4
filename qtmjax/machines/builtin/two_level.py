"""The two-level engine of Erdman and Noé, npj Quantum Inf. 8, 1 (2022)."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from qtmjax.machines.base import HeatFlux, State
from qtmjax.machines.builtin.base import ClosedForm, PaperScale, fixed
from qtmjax.machines.builtin.telegraph import Jumps, telegraph_noise
from qtmjax.machines.counting import Noise
from qtmjax.support import pytrees


@dataclasses.dataclass(frozen=True, kw_only=True)
class TwoLevelEngine(ClosedForm):
    """Two levels a gap e0 u apart. The state is the population of the upper one.

    Args:
        e0: the gap at u = 1, an energy.
        gamma_hot, gamma_cold: the rates at which the population relaxes.
        beta_hot, beta_cold: the inverse temperatures, in 1 / energy.
        u_min, u_max: the range of the control.
        dt: the time for which each control is held.
        p0, sigma0, variance0: the units of power, entropy production and variance in the return.
            The defaults follow the unit of energy, and None has them measured.
        u_slew, bath_dwell: limits of the hardware, in `u` a step and in steps.

    Raises:
        InputError: if a parameter is out of its bounds.

    Example:
        >>> cycle = qtmjax.Cycle([0.8131, 0.5722], ["hot", "cold"])
        >>> round(qtmjax.evaluate(qtmjax.TwoLevelEngine(), cycle).power, 6)
        0.0091
    """

    name: ClassVar[str] = "two-level-engine"
    state_size: ClassVar[int] = 1
    energies: ClassVar = ("e0", "gamma_hot", "gamma_cold")
    rates: ClassVar = ("gamma_hot", "gamma_cold")
    powers_of_control: ClassVar = {"e0": -1}
    mode: str = fixed("engine")
    switchable: bool = fixed(True)

    e0: float = 2.5
    gamma_hot: float = 1.0
    gamma_cold: float = 1.0
    beta_hot: float = 1.0
    beta_cold: float = 2.0
    u_min: float = 0.3
    u_max: float = 1.0
    dt: float = 0.5
    p0: float | None = PaperScale(0.01)
    sigma0: float | None = PaperScale(0.02)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("u_min", "u_max")
        self.require("e0", above=0)
        self.require("gamma_hot", "gamma_cold", least=0)

    def initial_state(self) -> State:
        return jax.nn.sigmoid(-self.beta_cold * self.e0 * self.u_min)[None]

    def density_matrix(self, state: State) -> Complex[Array, "2 2"]:
        """Return it with the lower level first."""
        return jnp.diag(jnp.concatenate([1 - state, state])) + 0j

    def hamiltonian_at(self, u: Any) -> Array:
        return jnp.diag(jnp.array([0, self.e0 * u]))

    def evolve(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        """The population relaxes to the Fermi value of the bath in contact."""
        gap, (rate, beta) = self.e0 * u, self._bath(contact)
        change = -jnp.expm1(-rate * dt) * (jax.nn.sigmoid(-beta * gap) - state)
        return state + change, contact * gap * change / dt

    def heat_noise(self, state: State, u: Any, contact: Array, dt: Any) -> Noise:
        gap, (rate, beta) = self.e0 * u, self._bath(contact)
        jumps = Jumps(rate * jax.nn.sigmoid(-beta * gap), rate * jax.nn.sigmoid(beta * gap))
        covariance, variance = telegraph_noise(state[0], gap, jumps, jumps, dt)
        return Noise(covariance[None], variance)

    def _bath(self, contact: Array) -> tuple[Array, Array]:
        """Return the rate and the inverse temperature of the bath in contact."""
        rate = contact[0] * self.gamma_hot + contact[1] * self.gamma_cold
        return rate, jnp.where(contact[0] > 0, self.beta_hot, self.beta_cold)


pytrees.register(TwoLevelEngine)
