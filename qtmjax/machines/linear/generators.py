"""A linear equation as it is written: dx/dt = (drift + the generators in contact) x."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.machines.counting import NoVarianceError
from qtmjax.machines.linear import forms, normalisation
from qtmjax.machines.linear.equation import AS_TYPED, FROZEN, OFF_BALANCE, Equation, on_the_host
from qtmjax.machines.linear.propagators import Rates, library
from qtmjax.machines.properties import Properties, of_probabilities
from qtmjax.problem import Problem
from qtmjax.support import checks
from qtmjax.support.checks import InputError


class Matrices(NamedTuple):
    generators: Any  # the drift, and then each bath's
    energies: Any  # for each bath, the row of the energy less its chemical part


class Generators(Equation):
    """Its terms act on real numbers of order 1, whatever the units and the type of x.

    A complex x becomes its real parts, followed by its imaginary parts.
    """

    def _prepare(self) -> None:
        self._start = on_the_host(lambda _: forms.vector("start", self.given["start"]), self.low)
        checks.whole_number("the size of start", len(self._start), least=2, most=checks.MOST_STATE)
        written = [on_the_host(self._as_written, u) for u in self.sample_controls]
        parts = (self._start, *(part for terms in written for part in terms))
        self._is_complex = any(part.imag.any() for part in parts)
        generators, energies = map(np.array, zip(*map(self._real, written), strict=True))
        start = np.concatenate([self._start.real, self._start.imag][: 1 + self._is_complex])

        self.is_rate_equation = normalisation.are_rates(generators) and (start >= 0).all()
        if self.is_rate_equation:
            self._units = self._conserved = np.ones(len(start))
            if abs(start.sum() - 1) > AS_TYPED:
                self.is_rate_equation = False
                warnings.warn(
                    f"start adds up to {start.sum():g}, and not to 1 as probabilities do, so every "
                    "heat flux is that many times a single machine's",
                    stacklevel=6,
                )
        else:
            self._units = normalisation.units(generators, energies, start)
            scaled = generators * self._units / self._units[:, None]
            self._conserved = normalisation.conserved(scaled, start / self._units)
        self._kept, self._into = normalisation.eliminated(self._conserved, start / self._units)
        self.start, self.size = (start / self._units)[self._kept], len(self._kept)

    def _as_written(self, u: Any) -> Matrices:
        size, given = len(self._start), self.given
        causes = [("drift", given.get("drift")), *self._by_bath("generators", "matrices")]
        generators = [forms.square(name, each, u, size) for name, each in causes]
        energy, particles = forms.vector("energy", given["energy"], u, size), self._particles()
        energies = [energy - mu * particles for mu in self._potentials_at(u)]
        return Matrices(*(forms.library(*each).stack(each) for each in (generators, energies)))

    def _particles(self) -> np.ndarray:
        given, size = self.given.get("particles"), len(self._start)
        return np.zeros(size) if given is None else forms.vector("particles", given, size=size)

    def _real(self, written: Matrices) -> Matrices:
        (g, e), xp = written, forms.library(*written)
        if self._is_complex:
            blocks = [[g.real, -g.imag], [g.imag, g.real]]
            return Matrices(xp.block(blocks), xp.concatenate([e.real, -e.imag], -1))
        if xp is np and (g.imag.any() or e.imag.any()):
            raise InputError("the equation is complex only at some controls; is a rate negative?")
        return Matrices(g.real, e.real)

    def _read(self, u: Any) -> Matrices:
        generators, energies = self._real(self._as_written(u))
        ratios = self._units / self._units[:, None]
        return Matrices(generators * ratios[None], energies * self._units[None])

    def _require_laws(self, u: np.ndarray, terms: Matrices) -> None:
        causes = ["drift", *(f"generators[{name!r}]" for name in self.potentials)]
        for at, cause, column in np.argwhere(_changes(self._conserved, terms.generators))[:1]:
            sums = (self._conserved @ terms.generators[at, cause]) / self._units
            raise InputError(
                f"{causes[cause]} does not conserve probability: at u = {u[at]}, its column "
                f"{column % len(self._start)} adds up to {sums[column]:.3g}, and not to 0. In a "
                "rate matrix W[i, j] leads from j to i, and the diagonal takes that away; any "
                "other x needs a constant number, such as a last 1"
            )
        particles = self._real(Matrices(terms.generators.real[0], self._particles())).energies
        for at, _ in np.argwhere(_changes(particles * self._units, terms.generators[:, 0]))[:1]:
            raise InputError(f"drift does not conserve the particles at u = {u[at]}")

    def works_at_rest(self) -> bool:
        samples = (self.at(u) for u in self.sample_controls)
        return any(_changes(each.energies[0], each.generators[0], 1e-13).any() for each in samples)

    def in_units(self, terms: Matrices, time: Any) -> Matrices:
        return Matrices(terms.generators * time, terms.energies * time)

    def _without_offset(self, terms: Matrices) -> Matrices:
        return terms._replace(energies=terms.energies @ self._into[:, :-1] @ self._selection)

    def _effects(self, terms: Matrices) -> Matrices:
        return self._without_offset(terms)

    @property
    def _selection(self) -> np.ndarray:
        return np.eye(self.size + 1)[self._kept]

    def rates_by_cause(self, terms: Matrices) -> list[Rates]:
        xp, baths = library(terms.generators), len(self.potentials)
        into = self._into.astype(terms.generators.dtype)
        moves = terms.generators[..., self._kept, :] @ into
        # The heat is the change of the energy, to which its constant part adds nothing.
        heats = (terms.energies @ into[:, :-1])[..., None, :] @ moves[..., 1:, :, :]
        rows = [(0, 0)] * (heats.ndim - 3)
        fluxes = [
            xp.pad(heats[..., i, :, :], [*rows, (i, baths - 1 - i), (0, 0)]) for i in range(baths)
        ]
        fluxes = [xp.zeros_like(fluxes[0]), *fluxes]
        return [xp.concatenate([moves[..., i, :, :], flux], -2) for i, flux in enumerate(fluxes)]

    def rates(self, terms: Matrices, contact: Any) -> Rates:
        xp, (free, *baths) = library(terms.generators), self.rates_by_cause(terms)
        return free + sum(xp.where(contact[..., i, None, None], r, 0) for i, r in enumerate(baths))

    def counting_rates(
        self, u: np.ndarray, terms: Matrices, contact: np.ndarray, problem: Problem
    ) -> np.ndarray:
        if not (self.is_rate_equation and normalisation.are_rates(terms.generators)):
            raise NoVarianceError(
                "heat cannot be counted: this linear equation is not one of probabilities and "
                "their rates, so it has no jumps"
            )
        signs = problem.power(*np.eye(contact.shape[1]))[:, None, None]
        heats = signs * (terms.energies[..., :, None] - terms.energies[..., None, :])
        jumps = terms.generators[:, 1:] * contact[..., None, None]
        first, second = ((jumps * heats**order).sum(1) for order in (1, 2))
        sums = (each.sum(1, keepdims=True) for each in (first, second))
        return np.concatenate([first[:, self._kept], *sums], 1) @ self._into

    def moves_gibbs(self, terms: Matrices, bath: int, beta: float) -> bool:
        if not self.is_rate_equation:
            return False
        rates, energies = terms.generators[1 + bath], terms.energies[bath]
        gibbs = np.exp(-beta * (energies - energies.min()))
        allowed = OFF_BALANCE * -np.diag(rates) @ gibbs + FROZEN * np.abs(rates).max()
        return bool(np.abs(rates @ gibbs).max() > allowed)

    def properties(self, states: np.ndarray, u: np.ndarray) -> Properties:
        def row(u: Any) -> Any:
            energy = forms.vector("energy", self.given["energy"], u, len(self._start))
            return self._real(Matrices(np.zeros((1, 1)), energy)).energies

        energies = on_the_host(row, u)
        if self.is_rate_equation:
            return of_probabilities(states, energies)
        return {"energy": states @ energies}

    def packed(self, state: Array) -> Array:
        return (state / self._units.astype(state.dtype))[self._kept]

    def unpacked(self, state: Array) -> Array:
        into = (self._into * self._units[:, None]).astype(state.dtype)
        return (into * jnp.append(state, 1)[None]).sum(1)

    def unpacking(self, to_packed: np.ndarray) -> np.ndarray:
        one = np.eye(to_packed.shape[1])[-1]
        return self._units[:, None] * self._into @ np.vstack([to_packed, one])


def _changes(row: np.ndarray, generators: np.ndarray, share: float = AS_TYPED) -> np.ndarray:
    """Mark the columns by which generators change the mean of this row."""
    sizes = (np.abs(row) @ np.abs(generators)).max(-1, keepdims=True)
    noise = 1e-13 * np.abs(row).max() * np.abs(generators).max((-2, -1))[..., None]
    return np.abs(row @ generators) > share * sizes + noise
