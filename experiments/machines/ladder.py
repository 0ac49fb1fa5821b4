"""A truncated oscillator in its eigenbasis, whose frequency is the control."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import qtmjax


def ladder(levels: int = 4) -> qtmjax.Lindblad:
    lower = np.diag(np.sqrt(np.arange(1.0, levels)), 1)

    def bath(beta: float) -> Callable:
        return lambda u: [0.5 * lower, 0.5 * jnp.exp(-beta * u / 2) * lower.T]

    return qtmjax.Lindblad(
        hamiltonian=lambda u: u * (lower.T @ lower), jumps={"hot": bath(1), "cold": bath(2)},
        mode="engine", switchable=True, beta_hot=1, beta_cold=2, u_min=0.5, u_max=1, dt=0.5,
        name="oscillator",
    )  # fmt: skip
