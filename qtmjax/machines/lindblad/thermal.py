"""The jumps of a bath in equilibrium, in the instantaneous eigenbasis of the Hamiltonian."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from qtmjax.baths import Bath
from qtmjax.machines.lindblad import forms, secular
from qtmjax.machines.lindblad.master_equation import Stack
from qtmjax.machines.linear import from_qutip
from qtmjax.machines.linear.forms import called, library, number
from qtmjax.support import checks, precision
from qtmjax.support.checks import InputError

# Two frequencies are one if they differ by less than each of these shares. The first allows for
# matrices made in single precision. The others keep a far level from blurring the near ones.
OF_THE_WIDTH = 1e-5  # of the spectrum
OF_THE_TEMPERATURE = 1e-4  # or joining them would break detailed balance
OF_THE_RATE = 1e-2  # or the bath would have the time to tell them apart


def thermal_jumps(
    hamiltonian: Any, coupling: Any, spectrum: Any, beta: float, *, secular: bool = True
) -> Callable[[Any], Stack]:
    """Return the jumps of a thermal bath as a function of `u`, for `Lindblad`.

    Transitions of equal frequency join in one operator, so degenerate levels keep their coherence
    and the result does not depend on the basis chosen among them.

    Args:
        hamiltonian: in any form that `Lindblad` takes.
        coupling: the Hermitian operator through which the system touches the bath, in those forms.
        spectrum: the rate at which the bath absorbs an energy ω > 0, as a number or a function of
            one ω. Detailed balance sets the rate at which it emits: exp(-βω) times that. Between
            degenerate levels its limit for ω → 0 applies.
        beta: the bath's inverse temperature.
        secular: whether to drop the terms between different frequencies, with a warning where
            those lie closer than their rates. If not, the one entry is the Bloch–Redfield
            dissipator without a Lamb shift, as a superoperator.

    Returns:
        A function of `u` that gives a stack of operators.

    Raises:
        InputError: if a rate is negative or not finite, or the shapes differ.

    Example:
        >>> jumps = qtmjax.thermal_jumps(np.diag([0, 1]), [[0, 1], [1, 0]], 0.5, beta=2)
        >>> (abs(jumps(0.0)) ** 2).sum(0).round(3)  # the rates down and up
        array([[0.   , 0.5  ],
               [0.068, 0.   ]])
    """
    return ThermalBath(hamiltonian, coupling, spectrum, Bath(beta=beta), secular)


def lead_jumps(
    hamiltonian: Any, annihilator: Any, rate: Any, beta: float, mu: Any = 0, *, secular: bool = True
) -> Callable[[Any], Stack]:
    """Return the jumps of a fermionic lead as a function of `u`, for `Lindblad`.

    A particle of energy ε enters at the rate Γ(ε) f(ε), and leaves at Γ(ε) (1 - f(ε)), where f is
    the lead's Fermi function. The other arguments are those of `thermal_jumps`.

    Args:
        annihilator: the operator that moves a particle from the system into the lead.
        rate: Γ, as a number or a function of one ε, which may be negative.
        mu: the chemical potential, as a number or a function of `u`.

    Returns:
        A function of `u` that gives a stack of operators.

    Raises:
        InputError: if a rate is negative or not finite, or the shapes differ.

    Example:
        >>> jumps = qtmjax.lead_jumps(np.diag([0, 1]), [[0, 1], [0, 0]], 1.0, beta=2, mu=1)
        >>> (abs(jumps(0.0)) ** 2).sum(0).round(3)  # the level is at the Fermi energy
        array([[0. , 0.5],
               [0.5, 0. ]])
    """
    return Lead(hamiltonian, annihilator, rate, Bath(beta=beta, mu=mu), secular)


class Levels(NamedTuple):
    """A Hamiltonian in its eigenbasis. Transitions go from a column to a row, and are flattened."""

    h: Any
    basis: Any
    released: Any  # the energy of each transition
    width: Any  # of the spectrum
    blur: float  # the round-off of a matrix element, against the largest
    noise: Any  # that of an energy

    @classmethod
    def of(cls, h: Any, xp: Any) -> "Levels":
        energies, basis = xp.linalg.eigh((h + h.conj().T) / 2)
        released, width = (
            (energies[None, :] - energies[:, None]).ravel(),
            energies[-1] - energies[0],
        )
        blur = 4 * len(h) * float(xp.finfo(energies.dtype).eps)
        return cls(h, basis, released, width, blur, blur * xp.abs(energies).max())

    def coupled(self, elements: Any) -> Any:
        return abs(elements).ravel() > self.blur * abs(elements).max()


@dataclasses.dataclass(frozen=True, eq=False)
class _Reservoir:
    """Gives its operators in NumPy, or in JAX where `u` is traced."""

    hamiltonian: Any
    coupling: Any
    spectrum: Any
    bath: Bath
    secular: bool

    names = "coupling", "spectrum"  # of the two arguments

    def __post_init__(self) -> None:
        if not isinstance(self.secular, bool | np.bool_):
            raise InputError(f"secular must be True or False, got {self.secular!r}")
        if not self._varies:
            rate = checks.number(self.names[1], self.spectrum, least=0)
            object.__setattr__(self, "spectrum", rate)
        stated = (
            getattr(self.spectrum, "T", None) if hasattr(self.spectrum, "power_spectrum") else None
        )
        if stated is not None and abs(stated * self.bath.beta - 1) > OF_THE_TEMPERATURE:
            raise InputError(f"the environment has T = {stated:g}, and beta is {self.bath.beta:g}")

    @property
    def _varies(self) -> bool:
        of_qutip = isinstance(self.spectrum, str) or "Environment" in type(self.spectrum).__name__
        return of_qutip or callable(self.spectrum) or hasattr(self.spectrum, "power_spectrum")

    def __call__(self, u: Any) -> Any:
        with from_qutip.agreeing_dims({}):
            h, touch = forms.operator("hamiltonian", self.hamiltonian, u), self._touch(u)
        if touch.shape != h.shape:
            raise InputError(f"{self.names[0]} has shape {touch.shape}, and hamiltonian {h.shape}")
        xp = library(h, touch, number("mu", self.bath.mu, u))
        levels = Levels.of(h, xp)
        channels = self._channels(u, levels, levels.basis.conj().T @ touch @ levels.basis)
        if self.secular:
            return xp.concatenate([self._jumps(u, levels, *channel) for channel in channels])
        return xp.stack([_bloch_redfield(levels, *each) for each in channels]).sum(0, keepdims=True)

    def _touch(self, u: Any) -> Any:
        raise NotImplementedError

    def _channels(self, u: Any, levels: Levels, elements: Any) -> list[tuple[Any, Any]]:
        """Return each operator in the eigenbasis, with the rate of its every transition."""
        raise NotImplementedError

    def _jumps(self, u: Any, levels: Levels, elements: Any, rate: Any) -> Any:
        """Return an operator for each pair of levels."""
        xp, size, released = library(levels.released), len(elements), levels.released
        strengths = xp.abs(elements).ravel()
        limit = xp.minimum(OF_THE_WIDTH * levels.width, OF_THE_RATE * (rate * strengths**2).max())
        tolerance = xp.maximum(levels.noise, xp.minimum(limit, OF_THE_TEMPERATURE / self.bath.beta))
        # Each transition brings all those of its frequency, and they share the rate.
        alike = xp.abs(released[:, None] - released[None, :]) <= tolerance
        if xp is np:
            secular.check(u, levels.h, released, strengths, rate, alike)
        rate = rate / alike.sum(1)
        if xp is jnp:  # stored fingerprints fix the jumps in NumPy; in JAX each one costs time
            rate = _pooled(rate, alike, released)
        share = xp.where(rate == 0, 0, xp.sqrt(xp.where(rate == 0, 1, rate)))

        def operators(rows: Any) -> Any:
            amplitudes = (alike[rows] * share[rows, None]).reshape(-1, size, size)
            return levels.basis @ (amplitudes * elements[None]) @ levels.basis.conj().T

        if xp is jnp:
            return operators(slice(None))
        jumps = np.zeros((size**2, size, size), complex)
        needed = alike[:, levels.coupled(elements)].any(1)
        jumps[needed] = operators(needed)
        return jumps

    def _spectrum_at(self, u: Any, frequencies: Any) -> Any:
        xp = library(frequencies)
        if not self._varies:
            return xp.full_like(frequencies, self.spectrum)
        at_control = from_qutip.spectrum(self.names[1], self.spectrum)

        def spectrum(w: Any) -> Any:
            return at_control(u, w)

        if xp is jnp:
            return jax.vmap(lambda w: spectrum(w) + 0.0 * w)(frequencies)
        distinct, places = np.unique(frequencies, return_inverse=True)
        with jax.ensure_compile_time_eval(), precision.host_float64(), np.errstate(all="ignore"):
            return np.array([self._rate(spectrum, w) for w in distinct])[places]

    def _rate(self, spectrum: Any, frequency: np.float64) -> float:
        name = self.names[1]
        found = np.asarray(called(name, spectrum, frequency, "ω"))
        if found.size != 1 or found.dtype.kind not in "biufc" or abs(found.imag) > 0:
            raise InputError(f"{name} must give one real rate for one ω, got {found!r:.60}")
        return float(found.real.item())

    def _checked(self, u: Any, rates: Any, frequencies: Any, coupled: Any) -> Any:
        """Where nothing couples, the spectrum may well overflow."""
        xp = library(rates, coupled)
        rates = xp.where(coupled | (xp.isfinite(rates) & (rates >= 0)), rates, 0)
        for i in np.flatnonzero(~np.isfinite(rates) | (rates < 0))[:1] if xp is np else ():
            raise InputError(
                f"{self.names[1]} must give a finite rate that is not negative, got "
                f"{rates[i]:g} at ω = {frequencies[i]:g}, for u = {u}"
            )
        return rates


class ThermalBath(_Reservoir):
    def _touch(self, u: Any) -> Any:
        return forms.operator("coupling", self.coupling, u)

    def _channels(self, u: Any, levels: Levels, elements: Any) -> list[tuple[Any, Any]]:
        xp, released = library(levels.released), levels.released
        frequencies = xp.where(xp.abs(released) > levels.noise, xp.abs(released), 0)
        absorption = self._absorption(u, frequencies, levels.width)
        absorption = self._checked(u, absorption, frequencies, levels.coupled(elements))
        return [(elements, absorption * xp.exp(self.bath.beta * xp.minimum(released, 0)))]

    def _absorption(self, u: Any, frequencies: Any, width: Any) -> Any:
        """Return the spectrum at each frequency, and its limit at those that are zero."""
        xp = library(frequencies)
        # ω / (1 - exp(-βω)) is nearest its limit at βω = √ε: below that, round-off takes over.
        epsilon = float(xp.finfo(frequencies.dtype).eps)
        small = epsilon**0.5 / self.bath.beta
        near_zero = xp.where(width > 0, xp.minimum(small, epsilon ** (1 / 3) * width), small)
        asked = xp.append(xp.where(frequencies > 0, frequencies, near_zero), small)
        found = self._spectrum_at(u, asked)
        return xp.where((asked < small) & ~xp.isfinite(found), found[-1], found)[:-1]


class Lead(_Reservoir):
    names = "annihilator", "rate"

    def _touch(self, u: Any) -> Any:
        return forms.operator("annihilator", self.coupling, u, hermitian=False)

    def _channels(self, u: Any, levels: Levels, elements: Any) -> list[tuple[Any, Any]]:
        energies = levels.released  # of a particle that leaves
        rate = self._checked(u, self._spectrum_at(u, energies), energies, levels.coupled(elements))
        odds = self.bath.beta * (energies - number("mu", self.bath.mu, u))
        fermi = expit if library(odds) is np else jax.nn.sigmoid
        entering = (rate * fermi(-odds)).reshape(elements.shape).T.ravel()
        return [(elements, rate * fermi(odds)), (elements.conj().T, entering)]


def _bloch_redfield(levels: Levels, elements: Any, rate: Any) -> Any:
    """Return ρ ↦ B ρ A† - A† B ρ + h.c., where B is A with each transition times half its rate."""
    xp, basis = library(levels.released), levels.basis
    a, b = (
        basis @ m @ basis.conj().T for m in (elements, elements * rate.reshape(basis.shape) / 2)
    )
    one, lost = xp.eye(len(a), dtype=a.dtype), a.conj().T @ b
    gained = xp.kron(a.conj(), b) + xp.kron(b.conj(), a)
    return gained - xp.kron(one, lost) - xp.kron(lost.conj(), one)


def _pooled(rate: Any, alike: Any, released: Any) -> Any:
    """Among transitions that bring the same others, give all the rate to the first."""
    ends = jnp.where(alike, released[None], jnp.inf).min(1), alike.sum(1)
    same = (ends[0][:, None] == ends[0][None]) & (ends[1][:, None] == ends[1][None])
    return jnp.where(same.argmax(1) == jnp.arange(len(rate)), (same * rate[None]).sum(1), 0)
