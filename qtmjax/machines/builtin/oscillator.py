"""The harmonic oscillator engine of Rezek and Kosloff, New J. Phys. 8, 83."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from qtmjax.machines.base import HeatFlux, State
from qtmjax.machines.builtin.base import ClosedForm, PaperScale, fixed
from qtmjax.machines.builtin.relaxation import rotation
from qtmjax.machines.counting import Noise
from qtmjax.machines.properties import Properties, of_gaussians
from qtmjax.support import checks, pytrees


@dataclasses.dataclass(frozen=True, kw_only=True)
class OscillatorEngine(ClosedForm):
    """H = p²/2 + (u omega0)² q²/2, in contact with the hot bath, the cold one or neither.

    It stays in a centred Gaussian state, which (<q²>, <p²>, <qp + pq>) fix completely.

    Args:
        omega0: the frequency at u = 1, an energy.
        gamma_hot, gamma_cold: the rates at which its energy relaxes.
        beta_hot, beta_cold: the inverse temperatures, in 1 / energy.
        u_min, u_max: the range of the control.
        dt: the time for which each control is held.
        p0, sigma0, variance0: the units of power, entropy production and variance in the return.
            The defaults follow the unit of energy, and None has them measured.
        u_slew, bath_dwell: limits of the hardware, in `u` a step and in steps.

    Raises:
        InputError: if a parameter is out of its bounds.

    Example:
        >>> otto = qtmjax.Cycle([1.0, 0.5], ["hot", "cold"], dt=5)
        >>> qtmjax.evaluate(qtmjax.OscillatorEngine(), otto).j_cold < 0
        True
    """

    name: ClassVar[str] = "oscillator-engine"
    state_size: ClassVar[int] = 3
    energies: ClassVar = ("omega0", "gamma_hot", "gamma_cold")
    rates: ClassVar = ("gamma_hot", "gamma_cold")
    powers_of_control: ClassVar = {"omega0": -1}
    mode: str = fixed("engine")
    switchable: bool = fixed(True)

    omega0: float = 2.0
    gamma_hot: float = 0.6
    gamma_cold: float = 0.6
    beta_hot: float = 0.2
    beta_cold: float = 2.0
    u_min: float = 0.5
    u_max: float = 1.0
    dt: float = 0.2
    p0: float | None = PaperScale(0.175)
    sigma0: float | None = PaperScale(0.525)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("omega0", "u_min", above=0)
        self.require("gamma_hot", "gamma_cold", least=0)

    @property
    def state_units(self) -> Any:
        omega = self.omega0 * self.u_max
        return (jnp if pytrees.is_traced(omega) else np).array([1 / omega, omega, 1])

    def initial_state(self) -> State:
        """Return equilibrium with the cold bath, at the lowest frequency."""
        omega = self.omega0 * self.u_min
        energy = _thermal_energy(omega, self.beta_cold)
        return jnp.stack([energy / omega, energy * omega, jnp.zeros_like(energy)])

    def evolve(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        """The energy relaxes. The Lagrangian and the correlation turn at 2ω while they shrink."""
        omega = self.omega0 * u
        energy, lagrangian, correlation = _modes(state, omega)
        relaxed, heat = self._relaxation(energy, omega, contact, dt)
        energy += heat

        cos, sin = ((1 - relaxed) * part for part in rotation(2 * omega * dt))
        lagrangian, correlation = (
            cos * lagrangian - sin * correlation,
            sin * lagrangian + cos * correlation,
        )
        return _moments(energy, lagrangian, correlation, omega), contact * heat * omega / dt

    def heat_noise(self, state: State, u: Any, contact: Array, dt: Any) -> Noise:
        """The heat of a step is its change of energy, whose covariances follow by Wick's theorem.

        With E, L and C the three modes: Var E = E² + L² + C² - 1/4, and Cov(E, L) = 2 E L.
        """
        omega = self.omega0 * u
        energy, lagrangian, correlation = _modes(state, omega)
        relaxed, heat = self._relaxation(energy, omega, contact, dt)
        squeezing = lagrangian**2 + correlation**2
        forgotten = relaxed * (energy**2 + squeezing - 0.25)  # of Var E
        gained = heat * (2 * energy + heat) - relaxed * (2 - relaxed) * squeezing  # by Var E

        _, lagrangian, correlation = _modes(self.evolve(state, u, contact, dt)[0], omega)
        with_modes = gained + forgotten, 2 * heat * lagrangian, 2 * heat * correlation
        return Noise(omega * _moments(*with_modes, omega), omega**2 * (gained + 2 * forgotten))

    def properties(self, states: np.ndarray, u: Any) -> Properties:
        omega = float(self.omega0 * u)
        energy, lagrangian, correlation = _modes(states.T, omega)
        found = of_gaussians(np.array(energy) - 0.5, np.hypot(lagrangian, correlation))
        return found | {"energy": np.array(energy) * omega}

    def _relaxation(
        self, energy: Array, omega: Any, contact: Array, dt: Any
    ) -> tuple[Array, Array]:
        """Return the share of the way to equilibrium that a step goes, and its heat over ω."""
        rate = contact[0] * self.gamma_hot + contact[1] * self.gamma_cold
        beta = jnp.where(contact[0] > 0, self.beta_hot, self.beta_cold)
        relaxed = -jnp.expm1(-rate * dt)
        return relaxed, relaxed * (_thermal_energy(omega, beta) - energy)

    def density_matrix(
        self, state: State, size: int = 40, u: Any = 1.0
    ) -> Complex[Array, "size size"]:
        """Return the first `size` Fock levels of the oscillator at control `u`.

        The elements are exact, so the trace falls short of 1 by the weight of the higher levels.
        With n = <a†a>, m = <a²> and d = (n + 1)² - |m|², the state is
        exp(m a†² / 2d) (1 - (n + 1) / d)^(a†a) exp(m* a² / 2d) / √d.
        """
        size = checks.whole_number("size", size, least=1, most=1000)
        omega = self.omega0 * u
        q2, p2, qp = state
        n = (omega * q2 + p2 / omega - 1) / 2
        m = jax.lax.complex(omega * q2 - p2 / omega, qp) / 2
        d = (n + 1) ** 2 - m.real**2 - m.imag**2

        level = jnp.arange(size, dtype=state.dtype)
        raise_twice = m / (2 * d) * jnp.sqrt(level * (level - 1).clip(0))[:, None]

        def add_term(carry: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], None]:
            term = raise_twice * jnp.roll(carry[0], 2, axis=0) / order
            return (term, carry[1] + term), None

        one = jnp.eye(size, dtype=m.dtype)
        squeeze = jax.lax.scan(add_term, (one, one), level[1 : size // 2 + 1])[0][1]
        thermal = jnp.cumprod(jnp.where(level > 0, 1 - (n + 1) / d, 1.0))
        rho = jnp.matmul(squeeze * thermal[None], squeeze.conj().T, precision="highest")
        return rho / jnp.sqrt(d)


def _modes(state: Any, omega: Any) -> tuple[Array, Array, Array]:
    """Return the energy, the Lagrangian and the correlation over ω: ω² could leave float32."""
    q2, p2, qp = state
    return (p2 / omega + omega * q2) / 2, (p2 / omega - omega * q2) / 2, qp / 2


def _moments(energy: Array, lagrangian: Array, correlation: Array, omega: Any) -> State:
    """The inverse of `_modes`."""
    moments = (energy - lagrangian) / omega, (energy + lagrangian) * omega, 2 * correlation
    return jnp.stack(moments)


def _thermal_energy(omega: Any, beta: Any) -> Array:
    """Return it in units of ω."""
    return 0.5 / jnp.tanh(beta * omega / 2)


pytrees.register(OscillatorEngine)
