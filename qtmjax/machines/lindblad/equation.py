"""A master equation as a linear one: reading its operators, and holding them to their laws."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Array

from qtmjax.machines.lindblad import (
    coherent_part,
    counting,
    equilibrium,
    forms,
    master_equation,
    secular,
)
from qtmjax.machines.lindblad.coherent_part import BESIDE_THE_RATES, ROUND_OFF
from qtmjax.machines.lindblad.master_equation import DENSE_LEVELS, Operators, active
from qtmjax.machines.linear import from_qutip, propagators
from qtmjax.machines.linear.equation import (
    AS_TYPED,
    WORTH_COMPILING,
    Equation,
    on_the_host,
    sample_points,
)
from qtmjax.machines.linear.forms import library
from qtmjax.machines.linear.propagators import Rates
from qtmjax.machines.linear.traced import Function
from qtmjax.machines.properties import Properties, of_density_matrices
from qtmjax.problem import Problem
from qtmjax.support.checks import InputError

COPIES_OF_JUMPS = 4  # in complex64, that a step holds at once
SPOT_CHECKS = 16  # among controls whose operators JAX makes, and so `thermal_jumps` does not see
SURVEYED = 24  # controls besides the samples, by which a diagonal machine chooses its baths' form


class MasterEquation(Equation):
    def __init__(self, *arguments: Any) -> None:
        self.dims: from_qutip.Dims = {}
        with from_qutip.agreeing_dims(self.dims):
            super().__init__(*arguments)

    def _prepare(self) -> None:
        hamiltonians = (on_the_host(self._hamiltonian, u) for u in self.sample_controls)
        if len(sizes := set(map(len, hamiltonians))) > 1:
            raise InputError(f"the dimension of hamiltonian changes with u, among {sorted(sizes)}")
        self.levels = sizes.pop()
        self.size, self._secular = self.levels**2 - 1, secular.Findings()
        self._particles = None
        if (given := self.given.get("particles")) is not None:
            self._particles = on_the_host(lambda u: forms.operator("particles", given, u), self.low)
            if len(self._particles) != self.levels:
                shapes = f"{self._particles.shape}, and hamiltonian {(self.levels,) * 2}"
                raise InputError(f"particles has shape {shapes}")

        h, baths = self._as_given(self.sample_controls, secular.Findings())
        self._copies, rates = [], []
        for name, entries in zip(self.potentials, zip(*baths, strict=True), strict=True):
            rates.append(max(each.fastest() for each in entries))
            self._copies.append(0)
            if any(len(each.actions) for each in entries):
                actions = np.array([each.actions.sum(0) for each in entries])
                self._copies[-1] = coherent_part.copies(f"jumps[{name!r}]", h, actions, rates[-1])
        self._slowest = min(filter(None, rates), default=np.inf)
        has_choice = any(len(entries.pairs) for at_control in baths for entries in at_control)
        self._secular.suffices = (
            has_choice and secular.is_diagonal(h) and self._secular_suffices(self.low, self.high)
        )

    def _as_given(
        self, u: np.ndarray, findings: secular.Findings
    ) -> tuple[np.ndarray, list[list[forms.Entries]]]:
        """Return H and each bath's entries at these controls."""
        with findings.collecting(), from_qutip.agreeing_dims(self.dims):
            h = np.array([on_the_host(self._hamiltonian, each) for each in u])
            return h, [on_the_host(self._baths, each) for each in u]

    def _secular_suffices(self, low: np.ndarray, high: np.ndarray) -> bool:
        inside = np.random.default_rng(0).uniform(-1.2, 1.2, (SURVEYED, low.size)).clip(-1, 1)
        shares = (np.vstack([sample_points(low.size), inside]).reshape(-1, *low.shape) + 1) / 2
        findings = secular.Findings()
        h, baths = self._as_given((low + (high - low) * shares).clip(low, high), findings)
        return findings.diagonal and secular.suffices(h, baths)

    def holds_over(self, low: np.ndarray, high: np.ndarray) -> bool:
        return self.traceable and (not self._secular.suffices or self._secular_suffices(low, high))

    def _hamiltonian(self, u: Any) -> Any:
        return forms.operator("hamiltonian", self.given["hamiltonian"], u)

    def _baths(self, u: Any) -> list[forms.Entries]:
        entries = self._by_bath("jumps", "operators")
        return [forms.jump_operators(name, given, u, self.levels) for name, given in entries]

    def _read(self, u: Any) -> Operators:
        with self._secular.collecting():
            h, baths = self._hamiltonian(u), self._baths(u)
        actions = (_action(*each, h) for each in zip(baths, self._copies, strict=True))
        chemical = np.zeros((0, *h.shape), complex)
        if self._particles is not None:
            parts = [mu * self._particles for mu in self._potentials_at(u)]
            chemical = library(*parts).stack(parts)
        return Operators(h, chemical, tuple(bath.jumps for bath in baths), tuple(actions))

    def _exact(self, u: np.ndarray) -> Operators:
        with from_qutip.agreeing_dims(self.dims):
            return super()._exact(u)

    def blocks(self, u: np.ndarray) -> Iterator[tuple[slice, Operators]]:
        if self._secular.could_fail and len(u) >= WORTH_COMPILING and not self._has_changed():
            for each in u[:: len(u) // SPOT_CHECKS]:
                self._exact(each)
        for block in super().blocks(u):
            if warning := self._secular.news():
                warnings.warn(warning, stacklevel=2)
            yield block

    def _require_laws(self, u: np.ndarray, terms: Operators) -> None:
        h, largest = master_equation.from_lowest(terms.h), np.abs(terms.h).max((1, 2))
        # A slip that is tiny beside the energies may still be as large as the rates.
        unseen = np.minimum(AS_TYPED * largest, BESIDE_THE_RATES * self._slowest)
        unseen += ROUND_OFF * largest
        skew = np.abs(h - h.conj().mT).max((1, 2))
        for at in np.flatnonzero(skew > unseen)[:1]:
            raise InputError(
                f"hamiltonian is not Hermitian at u = {u[at]}: H - H† reaches {skew[at]:.3g}, "
                f"beside a rate of {self._slowest:.3g}. Give each term with its conjugate, and in "
                "double precision"
            )
        if (n := self._particles) is not None:
            changes = np.abs(h @ n - n @ h).max((1, 2))
            for at in np.flatnonzero(changes > np.abs(n).max() * unseen)[:1]:
                raise InputError(
                    f"hamiltonian does not conserve the particles: at u = {u[at]}, [H, N] is not 0"
                )
        for name, actions in zip(self.potentials, terms.actions, strict=True):
            action = actions.sum(1).reshape(-1, *[self.levels] * 4) if actions.size else None
            for law, change in () if action is None else _changes_of_laws(action):
                allowed = AS_TYPED * np.abs(actions).max((1, 2, 3)) + ROUND_OFF * largest
                for at in np.flatnonzero(np.abs(change).reshape(len(u), -1).max(1) > allowed)[:1]:
                    raise InputError(
                        f"the superoperator in jumps[{name!r}] does not keep ρ {law} at "
                        f"u = {u[at]}; it must be a dissipator, on the stacked columns of ρ"
                    )

    def in_units(self, terms: Operators, time: Any) -> Operators:
        return terms.in_units(time)

    def rates_by_cause(self, terms: Operators) -> list[Rates]:
        if isinstance(terms.h, np.ndarray):
            terms = terms._replace(jumps=tuple(map(active, terms.jumps)))
        return master_equation.rates_by_cause(terms)

    def rates(self, terms: Operators, contact: Any) -> Rates:
        return master_equation.rates(terms.coupled(contact))

    def counting_rates(
        self, u: np.ndarray, terms: Operators, contact: np.ndarray, problem: Problem
    ) -> np.ndarray:
        return counting.rates(u, terms.coupled(contact), problem)

    def step(self, terms: Operators, contact: Array, dt: Any, state: Array) -> tuple[Array, Array]:
        """Take the way that is cheaper at this size."""
        if self.levels <= DENSE_LEVELS:
            return super().step(terms, contact, dt, state)
        return master_equation.taylor_step(terms.coupled(contact), dt, state)

    def step_needs(self, terms: Operators, dt: float) -> tuple[float, float]:
        matrices = sum(map(len, terms.jumps)) + self.levels**2 * sum(map(len, terms.actions))
        held = COPIES_OF_JUMPS * 8 * matrices * self.levels**2
        if self.levels <= DENSE_LEVELS:
            return super().step_needs(terms, dt)[0], held
        norm = float(np.abs(master_equation.from_lowest(terms.h)).sum(0).max() * dt)
        products = sum(map(len, terms.jumps)) + self.levels * sum(map(len, terms.actions)) + 1
        return propagators.cost(14 * max(1, norm) * 8 * products * self.levels**3), held

    def properties(self, states: np.ndarray, u: np.ndarray, betas: np.ndarray) -> Properties:
        rho, h = master_equation.unpacked_on_host(states), on_the_host(self._hamiltonian, u)
        return of_density_matrices(rho, np.broadcast_to(h, rho.shape))

    def moves_gibbs(self, terms: Operators, betas: np.ndarray) -> np.ndarray:
        return np.array([equilibrium.is_moved(terms, *each) for each in enumerate(betas)])

    def _effects(self, terms: Operators) -> Any:
        """A bath can be written with many sets of jumps."""
        probe = np.random.default_rng(0).normal(size=(*terms.h.shape, 2)) @ [1, 1j]
        baths = zip(terms.jumps, terms.actions, strict=True)
        changes = [master_equation.dissipator(*bath, probe + probe.conj().T) for bath in baths]
        return master_equation.from_lowest(terms.h), terms.chemical, changes

    def _without_offset(self, terms: Operators) -> Operators:
        return terms._replace(h=terms.h - terms.h[0, 0] * np.eye(self.levels))

    def _of_one_shape(self, exact: Function, samples: list[Operators]) -> Function:
        # The number of jumps need not be fixed. Any bath can be written with d² of them.
        counts = (len(jumps) for sample in samples for jumps in sample.jumps)
        slots = max(*counts, self.levels**2 if self.levels <= DENSE_LEVELS else 1)
        most = max(len(actions) for sample in samples for actions in sample.actions)

        def fixed(u: np.ndarray) -> Operators:
            h, chemical, jumps, actions = exact(u)
            jumps = tuple(_in_slots(_fewer(each, slots), slots) for each in jumps)
            return Operators(h, chemical, jumps, tuple(_in_slots(each, most) for each in actions))

        return fixed


def _action(bath: forms.Entries, copies: int, h: Any) -> Any:
    """Return a stack of the bath's one superoperator, or an empty one."""
    parts = [bath.actions] if len(bath.actions) else []
    if parts and copies:
        parts.append(-copies * coherent_part.commutator(h)[None])
    if len(bath.pairs):
        parts.append(master_equation.redfield_action(bath.pairs))
    return sum(parts[1:], parts[0]) if parts else bath.actions


def _changes_of_laws(action: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    yield "of trace 1", np.einsum("uiikl->ukl", action)
    yield "Hermitian", action - np.einsum("uijkl->ujilk", action).conj()


def _fewer(jumps: np.ndarray, slots: int) -> np.ndarray:
    """Mixing the jumps by a unitary leaves the bath as it is."""
    if len(jumps) <= slots:
        return jumps
    return np.linalg.qr(jumps.reshape(len(jumps), -1)).R.reshape(-1, *jumps.shape[1:])


def _in_slots(stack: np.ndarray, slots: int) -> np.ndarray:
    if len(stack) > slots:
        raise InputError("give as many jumps at every control, with zero for those that are off")
    return np.pad(stack, ((0, slots - len(stack)), (0, 0), (0, 0)))
