"""Jump operators of a thermal bath, in the instantaneous eigenbasis of the Hamiltonian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from qtmjax import checks
from qtmjax.checks import InputError
from qtmjax.machines.operators import Stack, as_array, at

SAME_FREQUENCY = 1e-5  # of the width of the spectrum


def thermal_jumps(
    hamiltonian: Any, coupling: Any, spectrum: Any, beta: float
) -> Callable[[Any], Stack]:
    """Return the jumps of the secular master equation as a function of `u`, for `Lindblad`.

    Transitions of equal frequency join in one operator, so degenerate levels keep their coherence
    and the result does not depend on the basis chosen among them.

    Args:
        hamiltonian: a function of `u`, written with jax.numpy.
        coupling: the Hermitian operator through which the system touches the bath, or a function
            of `u` that gives it.
        spectrum: the rate at which the bath absorbs an energy ω > 0, as a number or a jax.numpy
            function of ω. Detailed balance sets the rate at which it emits: exp(-βω) times that.
        beta: the bath's inverse temperature.
    """
    beta = checks.number("beta", beta, above=0)
    if not callable(spectrum):
        checks.number("spectrum", spectrum, least=0)

    def jumps(u: Any) -> Stack:
        h, touch = as_array(at(hamiltonian, u)), as_array(at(coupling, u))
        if touch.shape != h.shape:
            raise InputError(f"coupling has shape {touch.shape}, and hamiltonian {h.shape}")
        if not isinstance(h + touch, jax.core.Tracer) and not jnp.allclose(touch, touch.conj().T):
            raise InputError("coupling is not Hermitian: give a + a†, say, and not a alone")
        energies, basis = jnp.linalg.eigh(h)
        released = (energies[None, :] - energies[:, None]).ravel()  # on going from column to row
        tolerance = SAME_FREQUENCY * (energies[-1] - energies[0]) + 1e-12
        absorption = jax.vmap(lambda w: at(spectrum, w) + 0.0 * w)(
            jnp.abs(released).clip(tolerance)
        )
        rate = absorption * jnp.exp(beta * released.clip(max=0))
        # Each transition brings all those of its frequency, and they share the rate.
        alike = jnp.abs(released[:, None] - released[None, :]) <= tolerance
        share = jnp.where(rate == 0, 0, jnp.sqrt(jnp.where(rate == 0, 1, rate) / alike.sum(1)))
        amplitudes = (alike * share[:, None]).reshape(-1, *h.shape)
        return basis @ (amplitudes * (basis.conj().T @ touch @ basis)[None]) @ basis.conj().T

    return jumps
