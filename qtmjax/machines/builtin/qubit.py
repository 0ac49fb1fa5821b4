"""The superconducting qubit refrigerator of Karimi and Pekola, Phys. Rev. B 94, 184503."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Complex

from qtmjax.machines.base import HeatFlux, State
from qtmjax.machines.builtin.base import ClosedForm, PaperScale, fixed
from qtmjax.machines.builtin.relaxation import relax, rotation, x_coth_x
from qtmjax.machines.builtin.telegraph import Jumps, telegraph_noise
from qtmjax.machines.counting import Noise
from qtmjax.support import pytrees


@dataclasses.dataclass(frozen=True, kw_only=True)
class QubitFridge(ClosedForm):
    """H = -e0 (delta σx + u σz), always coupled to two resonant baths.

    The state is the Bloch vector. Unless `omega_hot` and `omega_cold` are set, the hot bath is
    resonant at u = 1/2 and the cold one at u = 0.

    Args:
        e0: the scale of the Hamiltonian, an energy.
        delta: the transverse field, in units of `e0`.
        g_hot, g_cold: the couplings, with no unit.
        q_hot, q_cold: the resonators' quality factors.
        omega_hot, omega_cold: their frequencies, as energies.
        beta_hot, beta_cold: the inverse temperatures, in 1 / energy.
        u_min, u_max: the range of the control.
        dt: the time for which each control is held.
        p0, sigma0, variance0: the units of power, entropy production and variance in the return.
            The defaults follow the unit of energy, and None has them measured.
        u_slew, bath_dwell: limits of the hardware, in `u` a step and in steps.

    Raises:
        InputError: if a parameter is out of its bounds.

    Example:
        >>> cycle = qtmjax.Cycle([0.04] * 13 + [0.52] * 7)
        >>> qtmjax.evaluate(qtmjax.QubitFridge(), cycle).j_hot < 0
        True
    """

    name: ClassVar[str] = "qubit-fridge"
    state_size: ClassVar[int] = 3
    energies: ClassVar = ("e0", "omega_hot", "omega_cold")
    powers_of_control: ClassVar = {"e0": -1, "delta": 1}
    mode: str = fixed("refrigerator")
    switchable: bool = fixed(False)

    e0: float = 1.0
    delta: float = 0.12
    g_hot: float = 1.0
    g_cold: float = 1.0
    q_hot: float = 4.0
    q_cold: float = 4.0
    omega_hot: float | None = None
    omega_cold: float | None = None
    beta_hot: float = 10 / 3
    beta_cold: float = 20 / 3
    u_min: float = 0.0
    u_max: float = 0.75
    dt: float = 5 * math.pi / 16
    p0: float | None = PaperScale(1 / 1510)
    sigma0: float | None = PaperScale(1 / 27)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("u_min", "u_max")
        self.require("e0", above=0)
        self.require("delta", "g_hot", "g_cold", "q_hot", "q_cold", least=0)
        resonances = (n for n in ("omega_hot", "omega_cold") if getattr(self, n) is not None)
        self.require(*resonances, least=0)

    @property
    def resonances(self) -> tuple[Any, Any]:
        """The frequencies of the hot and the cold bath."""
        hot, cold = 2 * self.e0 * (self.delta**2 + 0.25) ** 0.5, 2 * self.e0 * self.delta
        return (
            hot if self.omega_hot is None else self.omega_hot,
            cold if self.omega_cold is None else self.omega_cold,
        )

    def parameters(self) -> dict[str, Any]:
        hot, cold = self.resonances
        return super().parameters() | {"omega_hot": float(hot), "omega_cold": float(cold)}

    def _rescaled(self) -> Self:
        hot, cold = self.resonances  # unless they are set, they would move with the unit of `u`
        return ClosedForm._rescaled(self.replace(omega_hot=hot, omega_cold=cold))

    def initial_state(self) -> State:
        return jnp.zeros(3)

    def density_matrix(self, state: State) -> Complex[Array, "2 2"]:
        x, y, z = state
        return jnp.array([[1 + z, x - 1j * y], [x + 1j * y, 1 - z]]) / 2

    def hamiltonian_at(self, u: Any) -> Array:
        return -self.e0 * jnp.array([[u, self.delta], [self.delta, -u]])

    def field(self, u: Any) -> tuple[Array, Array, Array]:
        """Return the gap, and the x and z components of the ground state's Bloch vector."""
        delta, z, larger = _shares(self.delta, u)
        degenerate = larger == 0
        norm = jnp.sqrt(jnp.where(degenerate, 1.0, delta**2 + z**2))
        return 2 * self.e0 * larger * norm, delta / norm, jnp.where(degenerate, 1.0, z / norm)

    def couplings(self, u: Any) -> list[tuple[Array, Array]]:
        """Return the sum and the difference of the rates down and up, for each bath."""
        gap = self.field(u)[0]

        def rates(g: Any, quality: Any, omega: Any, beta: Any) -> tuple[Array, Array]:
            own, resonant, _ = _shares(gap, omega)
            peak = (own * resonant) ** 2
            width = peak + (quality * (own - resonant) * (own + resonant)) ** 2
            strength = g * jnp.where(quality == 0, 1.0, peak / jnp.where(width > 0, width, 1.0))
            return strength / beta * x_coth_x(beta * gap / 2), strength * gap / 2

        omega_hot, omega_cold = self.resonances
        return [
            rates(self.g_hot, self.q_hot, omega_hot, self.beta_hot),
            rates(self.g_cold, self.q_cold, omega_cold, self.beta_cold),
        ]

    def evolve(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        """The Bloch vector relaxes along the field, and turns about it while it shrinks."""
        gap, nx, nz = self.field(u)
        (hot, hot_bias), (cold, cold_bias) = self.couplings(u)
        x, y, z = state
        along, mean = relax(nx * x + nz * z, hot_bias + cold_bias, hot + cold, dt)

        shrink = jnp.exp(-(hot + cold) * dt / 2)
        cos, sin = (shrink * part for part in rotation(gap * dt))
        across = nz * x - nx * z
        across, y = cos * across + sin * y, cos * y - sin * across

        heat_flux = gap / 2 * jnp.stack([hot * mean - hot_bias, cold * mean - cold_bias])
        return jnp.stack([nx * along + nz * across, y, nz * along - nx * across]), heat_flux

    def heat_noise(self, state: State, u: Any, contact: Array, dt: Any) -> Noise:
        """Along the field the qubit is two levels. Across it, only runs with no jump remain."""
        gap, nx, nz = self.field(u)
        axis = jnp.stack([nx, jnp.zeros_like(nx), nz])
        hot, cold = (Jumps((r - bias) / 2, (r + bias) / 2) for r, bias in self.couplings(u))
        both = Jumps(hot.up + cold.up, hot.down + cold.down)
        with_excited, variance = telegraph_noise(
            (1 - (axis * state).sum()) / 2, gap, both, cold, dt
        )

        later, (_, j_cold) = self.evolve(state, u, contact, dt)
        across = later - (axis * later).sum() * axis
        return Noise(-2 * with_excited * axis - j_cold * dt * across, variance)


def _shares(a: Any, b: Any) -> tuple[Array, Array, Array]:
    """Return two numbers over the larger, and that. Their own powers could overflow float32."""
    larger = jnp.maximum(jnp.abs(a), jnp.abs(b))
    inverse = 1 / jnp.where(larger > 0, larger, 1.0)
    return a * inverse, b * inverse, larger


pytrees.register(QubitFridge)
