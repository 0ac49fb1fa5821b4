"""Exact steps of a Lindblad equation with constant operators, and the heat drawn during them.

A Hermitian ρ is stored as the real matrix Re ρ + Im ρ. Its first entry follows from the trace,
and the other d² - 1 are the state. The rates take JAX arrays, or NumPy arrays
with any leading axes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from qtmjax.machines.linear.propagators import Rates, library, per_time

Matrix = Complex[Array, "levels levels"]
Stack = Complex[Array, "operators levels levels"]

DENSE_LEVELS = 5  # up to here a step exponentiates the generator; above, it sums a series on ρ
TAYLOR_REACH = 2.0  # of |generator| × time in one substep
BLOCK = 8  # jumps applied at once, where there are so many that skipping empty ones pays
NO_RATE = 1e-28  # of a bath's fastest jump: the square of an amplitude that is round-off


class Operators(NamedTuple):
    h: Any
    chemical: Any  # a stack of mu N for each bath, or an empty one
    jumps: tuple[Any, ...]  # a stack for each bath
    actions: tuple[Any, ...]  # for each bath, a stack of at most one superoperator on ρ.ravel()

    def energy(self, bath: int) -> Any:
        """Return H - mu N, whose change by a bath is its heat."""
        return from_lowest(self.h) - self.chemical[..., bath : bath + 1, :, :].sum(-3)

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


def unpacked(state: Array, levels: int) -> Matrix:
    first = 1 - state[levels :: levels + 1].sum()
    real = jnp.append(first, state).reshape(levels, levels)
    return jax.lax.complex(real + real.T, real - real.T) / 2


def unpacked_on_host(states: np.ndarray) -> np.ndarray:
    levels = round((states.shape[1] + 1) ** 0.5)
    first = 1 - states[:, levels :: levels + 1].sum(1)
    real = np.column_stack([first, states]).reshape(-1, levels, levels)
    return (real + real.mT + 1j * (real - real.mT)) / 2


def decay(jumps: Any) -> Any:
    """Return Σ A†A."""
    rows = jumps.reshape(*jumps.shape[:-3], jumps.shape[-3] * jumps.shape[-2], jumps.shape[-1])
    return rows.conj().mT @ rows


def dissipator(jumps: Any, actions: Any, rho: Any) -> Any:
    lost = decay(jumps) @ rho
    return (
        (jumps @ rho @ jumps.conj().mT).sum(0) - (lost + lost.conj().T) / 2 + _acted(actions, rho)
    )


def _acted(actions: Any, rho: Any) -> Any:
    return (actions @ rho.ravel()).sum(0).reshape(rho.shape) if len(actions) else 0


def from_lowest(h: Any) -> Any:
    """Remove the offset of the energies, which changes nothing and costs digits."""
    xp = library(h)
    lowest = xp.diagonal(h, 0, -2, -1).real.min(-1)[..., None, None]
    return xp.where(xp.broadcast_to(xp.eye(h.shape[-1], dtype=bool), h.shape), h - lowest, h)


def _heat_operator(h: Any, jumps: Any) -> Any:
    """Return the operator whose mean is the heat flux, Tr(H D[ρ])."""
    lost = decay(jumps) @ h
    gained = (jumps.conj().mT @ h[..., None, :, :] @ jumps).sum(-3)
    return gained - (lost + lost.conj().mT) / 2


def heat_of_actions(h: Any, actions: Any) -> Any:
    """Return the same for superoperators."""
    if not actions.shape[-3]:
        return 0
    return (h.mT.reshape(*h.shape[:-2], 1, -1) @ actions[..., 0, :, :]).reshape(h.shape).mT


def _heat(operators: Operators, bath: int) -> Any:
    h = operators.energy(bath)
    return _heat_operator(h, operators.jumps[bath]) + heat_of_actions(h, operators.actions[bath])


def _action(drift: Any, jumps: Any, actions: tuple[Any, ...]) -> Any:
    """Return the superoperator of dρ/dt = drift ρ + ρ drift† + Σ A ρ A† + Σ actions ρ."""
    xp = library(drift)
    one = xp.broadcast_to(xp.eye(drift.shape[-1], dtype=drift.dtype), drift.shape)
    left, right = (
        xp.concatenate([jumps, xp.stack(pair, -3)], -3) for pair in ((drift, one), (one, drift))
    )
    action = action_of_sum(left, right)
    return sum((each.reshape(action.shape) for each in actions if each.size), action)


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


def rates_by_cause(operators: Operators) -> list[Rates]:
    """Return the rates that are due to the Hamiltonian, and to each bath."""
    h, _, jumps, actions = operators
    none = [library(h).zeros_like(h)] * len(jumps)
    found = [as_rates(_action(-1j * from_lowest(h), jumps[0][..., :0, :, :], ()), none)]
    for i, own in enumerate(jumps):
        heats = [*none[:i], _heat(operators, i), *none[i + 1 :]]
        found.append(as_rates(_action(-decay(own) / 2, own, actions[i : i + 1]), heats))
    return found


def rates(operators: Operators) -> Rates:
    h, jumps = from_lowest(operators.h), library(operators.h).concatenate(operators.jumps, -3)
    action = _action(-1j * h - decay(jumps) / 2, jumps, operators.actions)
    return as_rates(action, [_heat(operators, i) for i in range(len(operators.jumps))])


def _summing(jumps: Stack) -> Callable[[Callable[[Stack], Matrix]], Matrix]:
    """Return a function that adds up a term of these jumps, skipping those that are round-off.

    A thermal bath has a jump for each pair of levels, and a symmetry leaves most of them empty.
    """
    if len(jumps) <= BLOCK:
        return lambda term: term(jumps)
    jumps = jnp.pad(jumps, ((0, -len(jumps) % BLOCK), (0, 0), (0, 0)))
    rates = jax.lax.stop_gradient((jumps.real**2 + jumps.imag**2).sum((1, 2)))
    order = jnp.argsort(rates, descending=True)
    weaker = jax.lax.cumsum(rates[order], reverse=True)[::BLOCK]
    blocks = (~(weaker <= jnp.finfo(rates.dtype).eps ** 1.5 * weaker[0])).sum()  # NaN counts
    order = order.reshape(-1, BLOCK)
    return lambda term: jax.lax.fori_loop(
        0, blocks, lambda i, total: total + term(jumps[order[i]]), jnp.zeros_like(jumps[0])
    )


@jax.default_matmul_precision("highest")
def taylor_step(operators: Operators, dt: Any, state: Array) -> tuple[Array, Array]:
    """Sum the exponential's series on ρ itself, in as many substeps as the generator needs.

    This costs d³ where the dense step costs d⁶, but grows with stiffness.
    """
    operators = operators.in_units(jnp.asarray(dt, operators.h.real.dtype))
    h, rho = operators.h, unpacked(state, len(operators.h))
    baths, actions = list(map(_summing, operators.jumps)), jnp.concatenate(operators.actions)
    actions = actions.sum(0, keepdims=True)[: len(actions)]
    lost = sum(over(decay) for over in baths)
    h -= jnp.trace(h) / len(h) * jnp.eye(len(h), dtype=h.dtype)
    drift = -1j * h - lost / 2
    norm = 2 * (jnp.abs(h).sum(0).max() + jnp.abs(lost).sum(0).max())
    norm += jnp.abs(actions).sum(1).max(initial=0)
    substeps = jnp.ceil(jax.lax.stop_gradient(norm) / TAYLOR_REACH).clip(1)
    orders = jnp.arange(1, 24 if rho.dtype == jnp.complex128 else 15, dtype=substeps.dtype)

    def add_term(sums: tuple, order: Array) -> tuple[tuple, None]:
        term, total, mean = sums
        gained = sum(over(lambda a: (a @ term @ a.conj().mT).sum(0)) for over in baths)
        half = drift @ term + (gained + _acted(actions, term)) / 2
        later = (half + half.conj().T) * (1 / (substeps * order))
        return (later, total + later, mean + term * (1 / (substeps * order))), None

    def substep(_: Array, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        return jax.lax.scan(add_term, (carry[0], *carry), orders)[0][1:]

    def heat(bath: int) -> Array:
        energy = operators.energy(bath)
        of_jumps = baths[bath](functools.partial(_heat_operator, energy))
        return jnp.trace((of_jumps + heat_of_actions(energy, operators.actions[bath])) @ mean).real

    rho, mean = jax.lax.fori_loop(0, substeps.astype(int), substep, (rho, 0 * rho))
    return packed(rho), per_time(jnp.stack(list(map(heat, range(len(baths))))), dt)
