"""Machines as physicists bring them: other steps and units, long memories, other media.

Each is a function, as in `qtmjax sweep experiments/machines/unlike.py:maser`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import qtmjax
from qtmjax import Lindblad, OscillatorEngine, QubitFridge

X, Y, Z = np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
UPPER = np.diag([0.0, 1])


def medium(hamiltonian: Callable, hot: tuple, cold: tuple, **terms: Any) -> Lindblad:
    """Each bath is a coupling operator, and the rate at which it absorbs an energy.

    The baths are secular, as are those for which the best returns are known.
    """
    jumps = {
        name: qtmjax.thermal_jumps(hamiltonian, *bath, terms[f"beta_{name}"], secular=True)
        for name, bath in (("hot", hot), ("cold", cold))
    }
    return Lindblad(hamiltonian=hamiltonian, jumps=jumps, **terms)


def transition(levels: int, a: int, b: int) -> np.ndarray:
    matrix = np.zeros((levels, levels))
    matrix[a, b] = matrix[b, a] = 1
    return matrix


def resonator(rate: float, centre: float, quality: float) -> Callable:
    return lambda w: rate * w**2 / (w**2 + (quality * (w**2 - centre**2) / centre) ** 2)


def fine_qubit() -> QubitFridge:
    return QubitFridge(dt=5 * np.pi / 64)


def fine_oscillator() -> OscillatorEngine:
    return OscillatorEngine(dt=0.05)


def qubit_in_hertz() -> QubitFridge:
    paper, e0 = QubitFridge(), 2 * np.pi * 5e9
    times = {name: getattr(paper, name) / e0 for name in ("beta_hot", "beta_cold", "dt")}
    return QubitFridge(e0=e0, p0=paper.p0 * e0**2, sigma0=paper.sigma0 * e0, **times)


def dot(**terms: Any) -> Lindblad:
    """A level between two leads, at inverse temperatures 1 and 2."""
    hot, cold = ((X, lambda w, beta=beta: 1 / (1 + jnp.exp(-beta * w))) for beta in (1, 2))
    return medium(lambda u: u * UPPER, hot, cold, switchable=True, beta_hot=1, beta_cold=2, **terms)


def fine_two_level() -> Lindblad:
    return dot(mode="engine", u_min=0.75, u_max=2.5, dt=0.01, p0=0.01, sigma0=0.02)


def two_level_fridge() -> Lindblad:
    return dot(mode="refrigerator", u_min=0.01, u_max=5, dt=0.5, p0=0.03, sigma0=0.3)


def weak_qubit() -> QubitFridge:
    return QubitFridge(g_hot=0.1, g_cold=0.1, p0=1 / 15100, sigma0=1 / 270)


def sharp_qubit() -> QubitFridge:
    return QubitFridge(q_hot=30, q_cold=30)


def wide_oscillator() -> OscillatorEngine:
    return OscillatorEngine(u_min=0.35, u_max=1.5)


def steered_spin() -> Lindblad:
    return medium(
        lambda u: (u[0] * X + u[1] * Z) / 2, (Y, 0.25), (Y, 0.25),
        mode="engine", switchable=True, beta_hot=0.5, beta_cold=1.5,
        u_min=[0.8, 0], u_max=[1.5, 4], dt=0.3, p0=0.01, sigma0=0.02,
    )  # fmt: skip


def maser() -> Lindblad:
    return medium(
        lambda u: np.diag([0.0, 1, 3]) + u * transition(3, 1, 2),
        (transition(3, 0, 2), 0.2), (transition(3, 0, 1), 0.2),
        mode="engine", beta_hot=0.1, beta_cold=1.5,
        u_min=-0.4, u_max=0.4, dt=0.4, p0=0.02, sigma0=0.03,
    )  # fmt: skip


def transmon_fridge() -> Lindblad:
    n = np.arange(4.0)
    charge = sum(np.sqrt(k) * transition(4, k - 1, k) for k in (1, 2, 3))
    return medium(
        lambda u: u * np.diag(n) - 0.03 * np.diag(n * (n - 1)),
        (charge, resonator(0.15, 1.4, 8)), (charge, resonator(0.15, 0.8, 8)),
        mode="refrigerator", beta_hot=2.2, beta_cold=2.5,
        u_min=0.7, u_max=1.5, dt=2.0, p0=0.002, sigma0=0.006,
    )  # fmt: skip


def lopsided_qubit() -> QubitFridge:
    """One narrow, strong bath and one broad, weak one, with the control in hertz."""
    return QubitFridge(
        e0=2e-10, delta=0.8e9, u_max=4e9, omega_hot=1.1, g_hot=1.5, g_cold=0.4, q_hot=18, q_cold=3,
        beta_hot=3.5, beta_cold=5.5, dt=0.6, p0=6e-4, sigma0=0.025,
    )  # fmt: skip


def weak_oscillator() -> OscillatorEngine:
    """Weakly damped, in a unit of energy as small as a joule makes it."""
    s = 1e-23
    return OscillatorEngine(
        omega0=2.4 * s, gamma_hot=0.25 * s, gamma_cold=0.15 * s,
        beta_hot=0.25 / s, beta_cold=1.6 / s,
        u_min=0.45, u_max=1.15, dt=0.1 / s, p0=None, sigma0=None,
    )  # fmt: skip


def spin_one() -> Lindblad:
    """A spin 1 with anisotropy, a tilted field and ohmic baths."""
    sx, sz = (transition(3, 0, 1) + transition(3, 1, 2)) / np.sqrt(2), np.diag([1.0, 0, -1])
    bath = sx, lambda w: 0.3 * w * jnp.exp(-w / 6)
    return medium(
        lambda u: 0.3 * sz @ sz + 0.4 * sx + u * sz, bath, bath,
        mode="refrigerator", switchable=True, beta_hot=0.8, beta_cold=1.3,
        u_min=0.5, u_max=4, dt=0.2,
    )  # fmt: skip


# The lopsided qubit and the spin 1 played no part in developing the method.
MACHINES: dict[str, Callable] = {
    make.__name__.replace("_", "-"): make
    for make in (
        fine_qubit, fine_oscillator, qubit_in_hertz, fine_two_level, weak_qubit, sharp_qubit,
        wide_oscillator, two_level_fridge, steered_spin, maser, transmon_fridge,
        lopsided_qubit, weak_oscillator, spin_one,
    )
}  # fmt: skip
