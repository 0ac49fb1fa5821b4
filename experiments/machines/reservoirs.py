"""Machines beyond two plain baths, as users write them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

import qtmjax
from qtmjax import Bath


def hopping(size: int, lower: int, upper: int, rate: float, cost: float) -> np.ndarray:
    """Return the rates between two states, of which the upper costs so many temperatures more."""
    one = np.eye(size)
    return rate * np.outer(
        one[upper] - one[lower], expit(-cost) * one[lower] - expit(cost) * one[upper]
    )


def harvester(beta_gate: float = 0.4, leak: float = 0.02) -> qtmjax.Linear:
    """A hot gate dot pushes charge through a second dot (Sánchez and Büttiker, PRB 83, 085428).

    `u` is the second dot's level, and the bias. The states are empty, that dot, the gate, both.
    """
    baths = {
        "gate": Bath(beta=beta_gate),
        "left": Bath(beta=2),
        "right": Bath(beta=2, mu=lambda u: u[1]),
    }

    def energy(u: Any) -> np.ndarray:
        return np.array([0, u[0], -1, u[0] + 3])

    def lead(name: str, *links: tuple[int, int, float]) -> Callable[[Any], Any]:
        def rates(u: Any) -> Any:
            free = energy(u) - (name == "right") * u[1] * np.array([0, 1, 1, 2])
            return sum(
                hopping(4, a, b, r, baths[name].beta * (free[b] - free[a])) for a, b, r in links
            )

        return rates

    return qtmjax.Linear(
        energy=energy,
        generators={
            "gate": lead("gate", (0, 2, 1), (1, 3, 1)),
            "left": lead("left", (0, 1, 1), (2, 3, leak)),
            "right": lead("right", (0, 1, leak), (2, 3, 1)),
        },
        particles=[0, 1, 1, 2],
        start=[1, 0, 0, 0],
        baths=baths,
        mode="engine",
        u_min=[-2, 0],
        u_max=[1, 2.5],
        dt=0.5,
        name="harvester",
    )


def switched_absorption() -> qtmjax.Linear:
    """Three levels that touch one bath at a time, so that a cycle needs three strokes."""
    betas, links = (
        {"cold": 1, "work": 0.25, "hot": 0.5},
        {"cold": (0, 1), "work": (1, 2), "hot": (0, 2)},
    )

    def energy(u: float) -> np.ndarray:
        return np.array([0, u, u + 2])

    def bath(name: str) -> Callable[[float], np.ndarray]:
        a, b = links[name]
        return lambda u: hopping(3, a, b, 2, betas[name] * (energy(u)[b] - energy(u)[a]))

    return qtmjax.Linear(
        energy=energy,
        generators={name: bath(name) for name in betas},
        start=[1, 0, 0],
        baths={name: Bath(beta=beta) for name, beta in betas.items()},
        mode="refrigerator",
        switchable=True,
        u_min=0.3,
        u_max=0.7,
        dt=0.5,
        name="three-strokes",
    )


def eight_baths() -> qtmjax.Linear:
    """Two levels. The extreme temperatures couple weakly, so the best pair is not obvious."""
    betas, rates = np.array([1.2, 3, 0.8, 2, 0.5, 1.6, 4, 1]), [1, 0.3, 1, 1, 0.2, 2, 0.05, 0.7]
    return qtmjax.Linear(
        energy=lambda u: [0, u],
        generators={
            f"b{i}": lambda u, i=i: hopping(2, 0, 1, rates[i], betas[i] * u) for i in range(8)
        },
        start=[1, 0],
        baths={f"b{i}": Bath(beta=beta) for i, beta in enumerate(betas)},
        mode="engine",
        switchable=True,
        u_min=0.3,
        u_max=4,
        dt=0.5,
        name="eight-baths",
    )


def double_dot() -> qtmjax.Lindblad:
    """Two coupled levels between biased leads, beyond the secular form. `u` detunes them."""
    lower = np.array([[0.0, 1], [0, 0]])
    left, right = np.kron(lower, np.eye(2)), np.kron(np.diag([1, -1]), lower)
    baths = {"left": Bath(beta=1), "right": Bath(beta=3, mu=0.9)}

    def hamiltonian(u: float) -> np.ndarray:
        return 2 * left.T @ left + u * right.T @ right + 0.3 * (left.T @ right + right.T @ left)

    jumps = {
        name: qtmjax.lead_jumps(hamiltonian, site, 0.5, bath.beta, bath.mu)
        for (name, bath), site in zip(baths.items(), (left, right), strict=True)
    }
    return qtmjax.Lindblad(
        hamiltonian=hamiltonian,
        jumps=jumps,
        particles=left.T @ left + right.T @ right,
        baths=baths,
        mode="engine",
        u_min=1,
        u_max=3,
        dt=0.5,
        name="double-dot",
    )


def quartic_trap(cells: int = 30) -> qtmjax.Linear:
    """An overdamped particle in the potential u x⁴, as a Fokker–Planck equation on a grid."""
    x = np.linspace(-2, 2, cells)

    def bath(beta: float) -> Callable[[float], Any]:
        rate = 2 / beta / (x[1] - x[0]) ** 2
        return lambda u: sum(
            hopping(cells, i, i + 1, rate, beta * u * (x[i + 1] ** 4 - x[i] ** 4))
            for i in range(cells - 1)
        )

    return qtmjax.Linear(
        energy=lambda u: u * x**4,
        generators={"hot": bath(1), "cold": bath(3)},
        start=np.full(cells, 1 / cells),
        mode="engine",
        switchable=True,
        beta_hot=1,
        beta_cold=3,
        u_min=0.5,
        u_max=2,
        dt=0.03,
        name="quartic-trap",
    )


MACHINES: dict[str, Callable[[], Any]] = {
    "thermoelectric-dot": qtmjax.ThermoelectricDot,
    "absorption-fridge": qtmjax.AbsorptionFridge,
    "brownian-engine": qtmjax.BrownianEngine,
    "harvester": harvester,
    "three-strokes": switched_absorption,
    "eight-baths": eight_baths,
    "double-dot": double_dot,
    "quartic-trap": quartic_trap,
}
