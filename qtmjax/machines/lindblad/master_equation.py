"""The rates of a master equation with constant operators, and its heat fluxes.

A Hermitian ρ is stored as the real matrix Re ρ + Im ρ. Its first entry follows from the trace,
and the other d² - 1 are the state. The rates take JAX arrays, or NumPy arrays
with any leading axes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex

from qtmjax.machines.linear.propagators import Rates
from qtmjax.support.pytrees import library

Matrix = Complex[Array, "levels levels"]
Stack = Complex[Array, "operators levels levels"]

NO_RATE = 1e-28  # of a bath's fastest jump: the square of an amplitude that is round-off


class Operators(NamedTuple):
    h: Any
    chemical: Any  # a stack of mu N for each bath, or an empty one
    jumps: tuple[Any, ...]  # a stack for each bath
    actions: tuple[Any, ...]  # for each bath, a stack of at most one superoperator on ρ.ravel()

    def energy(self, bath: int) -> Any:
        """Return H - mu N, whose change by a bath is its heat."""
        return from_lowest(self.h) - (self.chemical[..., bath, :, :] if self.chemical.size else 0)

    def in_units(self, time: Any) -> "Operators":
        jumps = tuple(each * time**0.5 for each in self.jumps)
        actions = tuple(each * time for each in self.actions)
        return Operators(self.h * time, self.chemical * time, jumps, actions)

    def coupled(self, contact: Any) -> "Operators":
        """Return them with zeros for the baths that are not in contact."""
        xp = library(self.h)
        jumps, actions = (
            tuple(xp.where(contact[..., i, None, None, None], a, 0) for i, a in enumerate(stacks))
            for stacks in (map(active, self.jumps) if xp is np else self.jumps, self.actions)
        )
        return self._replace(
            jumps=tuple(map(active, jumps)) if xp is np else jumps, actions=actions
        )


def active(jumps: np.ndarray) -> np.ndarray:
    """Drop the jumps that vanish at every control of a batch, as most of a thermal bath's do."""
    parts = np.ascontiguousarray(jumps).reshape(*jumps.shape[:2], jumps.shape[-1] ** 2).view(float)
    rates = np.einsum("uki,uki->uk", parts, parts)
    return jumps[:, (rates > NO_RATE * rates.max(1, keepdims=True, initial=0)).any(0)]


def packed(rho: Any) -> Any:
    return (rho.real + rho.imag).ravel()[1:]


def unpacked(states: Any) -> Any:
    xp, levels = library(states), math.isqrt(states.shape[-1] + 1)
    first = 1 - states[..., levels :: levels + 1].sum(-1, keepdims=True)
    real = xp.concatenate([first, states], -1).reshape(*states.shape[:-1], levels, levels)
    return (real + real.mT + 1j * (real - real.mT)) / 2


def decay(jumps: Any) -> Any:
    """Return Σ A†A."""
    rows = jumps.reshape(*jumps.shape[:-3], jumps.shape[-3] * jumps.shape[-2], jumps.shape[-1])
    return rows.conj().mT @ rows


def dissipator(jumps: Any, actions: Any, rho: Any) -> Any:
    lost = decay(jumps) @ rho
    change = (jumps @ rho @ jumps.conj().mT).sum(0) - (lost + lost.conj().T) / 2
    return sum(((action @ rho.ravel()).reshape(rho.shape) for action in actions), change)


def from_lowest(h: Any) -> Any:
    """Remove the offset of the energies, which changes nothing and costs digits."""
    xp = library(h)
    lowest = xp.diagonal(h, 0, -2, -1).real.min(-1)[..., None, None]
    return xp.where(xp.broadcast_to(xp.eye(h.shape[-1], dtype=bool), h.shape), h - lowest, h)


def heat_of_actions(h: Any, actions: Any) -> Any:
    """Return the operator whose mean is Tr(H D[ρ]), for a stack of at most one superoperator."""
    if not actions.shape[-3]:
        return 0
    return (h.mT.reshape(*h.shape[:-2], 1, -1) @ actions[..., 0, :, :]).reshape(h.shape).mT


def _heat(operators: Operators, bath: int) -> Any:
    """Return the operator whose mean is the bath's heat flux."""
    h, jumps = operators.energy(bath), operators.jumps[bath]
    gained, lost = (jumps.conj().mT @ h[..., None, :, :] @ jumps).sum(-3), decay(jumps) @ h
    return gained - (lost + lost.conj().mT) / 2 + heat_of_actions(h, operators.actions[bath])


def redfield_action(pairs: Any) -> Any:
    """Return ρ ↦ Σ B ρ A† - A† B ρ + h.c. on ρ.ravel(), from a stack of A and B side by side."""
    xp = library(pairs)
    a, b = xp.split(pairs, 2, -1)
    lost = (a.conj().mT @ b).sum(0, keepdims=True)
    one = xp.eye(lost.shape[-1], dtype=lost.dtype)[None]
    left, right = xp.concatenate([b, a, -lost, one]), xp.concatenate([a, b, one, -lost])
    return action_of_sum(left, right).reshape(1, one.size, one.size)


def action_of_sum(left: Any, right: Any) -> Any:
    """Return ρ ↦ Σ left ρ right†, with two axes for the result and then two for ρ."""
    *batch, terms, _, levels = left.shape
    left, right = (side.reshape(*batch, terms, levels**2) for side in (left, right))
    return (left.mT @ right.conj()).reshape(*batch, *[levels] * 4).swapaxes(-3, -2)


def as_rates(action: Any, heats: list[Any]) -> Rates:
    """Return the rates of a superoperator that keeps ρ Hermitian, and the means of `heats`."""
    xp, batch, levels = library(action), action.shape[:-4], action.shape[-1]
    changes = (action.real + action.imag.mT).reshape(*batch, levels**2, -1)[..., 1:, :]
    fluxes = xp.stack([(heat.real + heat.imag).reshape(*batch, -1) for heat in heats], -2)
    rows = xp.concatenate([changes, fluxes], -2)
    # The first entry is 1 minus the rest of the diagonal: its column becomes the constant term.
    diagonal = xp.eye(levels, dtype=rows.dtype).reshape(*[1] * len(batch), 1, -1)[..., 1:]
    return xp.concatenate([rows[..., 1:] - rows[..., :1] * diagonal, rows[..., :1]], -1)


def rates(operators: Operators, causes: Any) -> Rates:
    """dρ/dt = drift ρ + ρ drift† + Σ A ρ A† + Σ actions ρ, of those causes that act."""
    xp, operators = library(operators.h), operators.coupled(causes[..., 1:])
    h = xp.where(causes[..., 0, None, None], from_lowest(operators.h), 0)
    jumps = xp.concatenate(operators.jumps, -3)
    drift = -1j * h - decay(jumps) / 2
    one = xp.broadcast_to(xp.eye(h.shape[-1], dtype=h.dtype), h.shape)
    left, right = (
        xp.concatenate([jumps, xp.stack(pair, -3)], -3) for pair in ((drift, one), (one, drift))
    )
    action = action_of_sum(left, right)
    action = sum((each.reshape(action.shape) for each in operators.actions if each.size), action)
    return as_rates(action, [_heat(operators, i) for i in range(len(operators.jumps))])
