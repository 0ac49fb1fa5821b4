"""The Gibbs state, and whether a bath leaves it as it is."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtmjax.machines.lindblad import master_equation
from qtmjax.machines.lindblad.master_equation import Operators, active
from qtmjax.machines.linear.equation import FROZEN, OFF_BALANCE


def gibbs(h: Any, beta: Any) -> Any:
    if isinstance(h, jax.Array):  # without eigenvectors, which have no slope where levels meet
        lowest = jnp.linalg.eigvalsh(jax.lax.stop_gradient(h))[0]
        weights = jax.scipy.linalg.expm(-beta * (h - lowest * jnp.eye(len(h))), max_squarings=32)
        return weights / jnp.trace(weights)
    energies, vectors = np.linalg.eigh(h)
    weights = np.exp(-float(beta) * (energies - energies[0]))
    return (vectors * weights / weights.sum()) @ vectors.conj().T


def is_moved(terms: Operators, bath: int, beta: float) -> bool:
    """Take the operators at one control."""
    jumps, actions = active(terms.jumps[bath][None])[0], terms.actions[bath]
    rho = gibbs(terms.energy(bath), beta)
    change = np.abs(master_equation.dissipator(jumps, actions, rho)).max()
    traffic = np.trace(master_equation.decay(jumps) @ rho).real
    traffic += (np.abs(actions) @ np.abs(rho).ravel()).max(initial=0)
    fastest = np.abs(jumps).max(initial=0) ** 2 + np.abs(actions).max(initial=0)
    return bool(change > OFF_BALANCE * traffic + FROZEN * fastest)
