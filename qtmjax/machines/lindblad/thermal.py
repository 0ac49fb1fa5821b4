"""Jump operators of a thermal bath, in the instantaneous eigenbasis of the Hamiltonian."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtmjax.machines.lindblad import forms
from qtmjax.machines.lindblad.master_equation import Stack
from qtmjax.support import checks, precision
from qtmjax.support.checks import InputError

# Two frequencies are one if they differ by less than each of these shares. The first allows for
# matrices made in single precision. The others keep a far level from blurring the near ones.
OF_THE_WIDTH = 1e-5  # of the spectrum
OF_THE_TEMPERATURE = 1e-4  # or joining them would break detailed balance
OF_THE_RATE = 1e-2  # or the bath would have the time to tell them apart


def thermal_jumps(
    hamiltonian: Any, coupling: Any, spectrum: Any, beta: float
) -> Callable[[Any], Stack]:
    """Return the jumps of the secular master equation as a function of `u`, for `Lindblad`.

    Transitions of equal frequency join in one operator, so degenerate levels keep their coherence
    and the result does not depend on the basis chosen among them.

    Args:
        hamiltonian: in any form that `Lindblad` takes.
        coupling: the Hermitian operator through which the system touches the bath, in those forms.
        spectrum: the rate at which the bath absorbs an energy ω > 0, as a number or a function of
            one ω. Detailed balance sets the rate at which it emits: exp(-βω) times that. Between
            degenerate levels its limit for ω → 0 applies.
        beta: the bath's inverse temperature.
    """
    beta = checks.number("beta", beta, above=0)
    if not callable(spectrum):
        spectrum = checks.number("spectrum", spectrum, least=0)
    return ThermalBath(hamiltonian, coupling, spectrum, beta)


@dataclasses.dataclass(frozen=True, eq=False)
class ThermalBath:
    """Gives an operator for each pair of levels: in NumPy, or in JAX where `u` is traced."""

    hamiltonian: Any
    coupling: Any
    spectrum: Any
    beta: float

    def __call__(self, u: Any) -> Any:
        h = forms.operator("hamiltonian", self.hamiltonian, u)
        touch = forms.operator("coupling", self.coupling, u)
        if touch.shape != h.shape:
            raise InputError(f"coupling has shape {touch.shape}, and hamiltonian {h.shape}")
        xp, levels = forms.library(h, touch), len(h)
        energies, basis = xp.linalg.eigh((h + h.conj().T) / 2)
        elements = basis.conj().T @ touch @ basis
        released = (energies[None, :] - energies[:, None]).ravel()  # on going from column to row
        width, blur = energies[-1] - energies[0], 4 * levels * float(xp.finfo(energies.dtype).eps)
        noise, strengths = blur * xp.abs(energies).max(), xp.abs(elements).ravel()
        coupled = strengths > blur * strengths.max()

        frequencies = xp.where(xp.abs(released) > noise, xp.abs(released), 0)
        absorption = self._absorption(frequencies, width)
        # Where nothing couples, the spectrum may well overflow.
        absorption = xp.where(
            coupled | (xp.isfinite(absorption) & (absorption >= 0)), absorption, 0
        )
        if xp is np:
            for i in np.flatnonzero(~np.isfinite(absorption) | (absorption < 0))[:1]:
                raise InputError(
                    f"spectrum must give a finite rate that is not negative, got "
                    f"{absorption[i]:g} at ω = {frequencies[i]:g}, for u = {u}"
                )
        rate = absorption * xp.exp(self.beta * xp.minimum(released, 0))

        limit = xp.minimum(OF_THE_WIDTH * width, OF_THE_RATE * (rate * strengths**2).max())
        tolerance = xp.maximum(noise, xp.minimum(limit, OF_THE_TEMPERATURE / self.beta))
        # Each transition brings all those of its frequency, and they share the rate.
        alike = xp.abs(released[:, None] - released[None, :]) <= tolerance
        rate = rate / alike.sum(1)
        if xp is jnp:  # stored fingerprints fix the jumps in NumPy; in JAX each one costs time
            rate = _pooled(rate, alike, released)
        share = xp.where(rate == 0, 0, xp.sqrt(xp.where(rate == 0, 1, rate)))

        def operators(rows: Any) -> Any:
            amplitudes = (alike[rows] * share[rows, None]).reshape(-1, levels, levels)
            return basis @ (amplitudes * elements[None]) @ basis.conj().T

        if xp is jnp:
            return operators(slice(None))
        jumps, needed = np.zeros((levels**2, levels, levels), complex), alike[:, coupled].any(1)
        jumps[needed] = operators(needed)
        return jumps

    def _absorption(self, frequencies: Any, width: Any) -> Any:
        """Return the spectrum at each frequency, and its limit at those that are zero."""
        xp = forms.library(frequencies)
        if not callable(self.spectrum):
            return xp.full_like(frequencies, self.spectrum)
        # ω / (1 - exp(-βω)) is nearest its limit at βω = √ε: below that, round-off takes over.
        epsilon = float(xp.finfo(frequencies.dtype).eps)
        small = epsilon**0.5 / self.beta
        near_zero = xp.where(width > 0, xp.minimum(small, epsilon ** (1 / 3) * width), small)
        asked = xp.append(xp.where(frequencies > 0, frequencies, near_zero), small)
        if xp is jnp:
            found = jax.vmap(lambda w: self.spectrum(w) + 0.0 * w)(asked)
        else:
            distinct, places = np.unique(asked, return_inverse=True)
            with (
                jax.ensure_compile_time_eval(),
                precision.host_float64(),
                np.errstate(all="ignore"),
            ):
                found = np.array([self._rate(w) for w in distinct])[places]
        return xp.where((asked < small) & ~xp.isfinite(found), found[-1], found)[:-1]

    def _rate(self, frequency: np.float64) -> float:
        found = np.asarray(forms.called("spectrum", self.spectrum, frequency, "ω"))
        if found.size != 1 or found.dtype.kind not in "biufc" or abs(found.imag) > 0:
            raise InputError(f"spectrum must give one real rate for one ω, got {found!r:.60}")
        return float(found.real.item())


def _pooled(rate: Any, alike: Any, released: Any) -> Any:
    """Among transitions that bring the same others, give all the rate to the first."""
    ends = jnp.where(alike, released[None], jnp.inf).min(1), alike.sum(1)
    same = (ends[0][:, None] == ends[0][None]) & (ends[1][:, None] == ends[1][None])
    return jnp.where(same.argmax(1) == jnp.arange(len(rate)), (same * rate[None]).sum(1), 0)
