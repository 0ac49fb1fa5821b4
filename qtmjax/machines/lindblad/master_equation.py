"""Exact steps of a Lindblad equation with constant operators, and the heat drawn during them.

A Hermitian ρ is stored as the real matrix Re ρ + Im ρ. Its first entry follows from the trace,
and the other d² - 1 are the state. The rates and the dense step take JAX arrays, or NumPy arrays
with any leading axes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from qtmjax.machines.lindblad.exponential import expm1
from qtmjax.periodic import affine

Matrix = Complex[Array, "levels levels"]
Stack = Complex[Array, "operators levels levels"]
Rates = Any  # laid out as a step map: (state, 1) gives the state's rate of change, and both fluxes

DENSE_LEVELS = 5  # up to here a step exponentiates the generator; above, it sums a series on ρ
TAYLOR_REACH = 2.0  # of |generator| × time in one substep
BLOCK = 8  # jumps applied at once, where there are so many that skipping empty ones pays


def _library(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def packed(rho: Any) -> Any:
    return (rho.real + rho.imag).ravel()[1:]


def unpacked(state: Array, levels: int) -> Matrix:
    first = 1 - state[levels :: levels + 1].sum()
    real = jnp.append(first, state).reshape(levels, levels)
    return jax.lax.complex(real + real.T, real - real.T) / 2


def decay(jumps: Any) -> Any:
    """Return Σ A†A."""
    rows = jumps.reshape(*jumps.shape[:-3], jumps.shape[-3] * jumps.shape[-2], jumps.shape[-1])
    return rows.conj().mT @ rows


def dissipator(jumps: Any, rho: Any) -> Any:
    lost = decay(jumps) @ rho
    return (jumps @ rho @ jumps.conj().mT).sum(0) - (lost + lost.conj().T) / 2


def from_lowest(h: Any) -> Any:
    """Remove the offset of the energies, which changes nothing and costs digits."""
    xp = _library(h)
    lowest = xp.diagonal(h, 0, -2, -1).real.min(-1)[..., None, None]
    return xp.where(xp.broadcast_to(xp.eye(h.shape[-1], dtype=bool), h.shape), h - lowest, h)


def _heat_operator(h: Any, jumps: Any) -> Any:
    """Return the operator whose mean is the heat flux, Tr(H D[ρ])."""
    lost = decay(jumps) @ h
    gained = (jumps.conj().mT @ h[..., None, :, :] @ jumps).sum(-3)
    return gained - (lost + lost.conj().mT) / 2


def _rates(drift: Any, jumps: Any, heats: list[Any]) -> Rates:
    """Return the rates of dρ/dt = drift ρ + ρ drift† + Σ A ρ A†, and the means of `heats`."""
    xp = _library(drift)
    one = xp.broadcast_to(xp.eye(drift.shape[-1], dtype=drift.dtype), drift.shape)
    left, right = (
        xp.concatenate([jumps, xp.stack(pair, -3)], -3) for pair in ((drift, one), (one, drift))
    )
    return rates_of_sum(left, right, heats)


def rates_of_sum(left: Any, right: Any, heats: list[Any]) -> Rates:
    """Return the rates of dρ/dt = Σ left ρ right†, which is Hermitian, and the means of `heats`."""
    xp, (*batch, terms, _, levels) = _library(left), left.shape
    left, right = (side.reshape(*batch, terms, levels**2) for side in (left, right))
    action = (left.mT @ right.conj()).reshape(*batch, *[levels] * 4).swapaxes(-3, -2)
    changes = (action.real + action.imag.mT).reshape(*batch, levels**2, -1)[..., 1:, :]
    fluxes = xp.stack([(heat.real + heat.imag).reshape(*batch, -1) for heat in heats], -2)
    rows = xp.concatenate([changes, fluxes], -2)
    # The first entry is 1 minus the rest of the diagonal: its column becomes the constant term.
    diagonal = xp.eye(levels, dtype=rows.dtype).reshape(*[1] * len(batch), 1, -1)[..., 1:]
    return xp.concatenate([rows[..., 1:] - rows[..., :1] * diagonal, rows[..., :1]], -1)


def rates_by_cause(h: Any, hot: Any, cold: Any) -> tuple[Rates, Rates, Rates]:
    """Return the rates that are due to the Hamiltonian, to the hot bath and to the cold one."""
    h, none = from_lowest(h), _library(h).zeros_like(h)
    return (
        _rates(-1j * h, hot[..., :0, :, :], [none, none]),
        _rates(-decay(hot) / 2, hot, [_heat_operator(h, hot), none]),
        _rates(-decay(cold) / 2, cold, [none, _heat_operator(h, cold)]),
    )


def rates(h: Any, hot: Any, cold: Any) -> Rates:
    h, jumps = from_lowest(h), _library(h).concatenate([hot, cold], -3)
    return _rates(-1j * h - decay(jumps) / 2, jumps, [_heat_operator(h, b) for b in (hot, cold)])


def increment(rates: Rates) -> Any:
    """Return the step map over a time 1, less the map that changes nothing."""
    xp, n = _library(rates), rates.shape[-1] - 1
    # The heats are further coordinates. Their unit is arbitrary, and must not set the squarings.
    unit = xp.abs(rates[..., n:, :]).max((-2, -1), keepdims=True)
    unit = xp.where(unit > 0, unit, 1)
    unit = unit if xp is np else jax.lax.stop_gradient(unit)
    rows = [rates[..., :n, :], xp.zeros_like(rates[..., :1, :]), rates[..., n:, :] / unit]
    square = xp.pad(xp.concatenate(rows, -2), [(0, 0)] * (rates.ndim - 1) + [(0, 2)])
    change = expm1(square)[..., : n + 1]
    return xp.concatenate([change[..., :n, :], change[..., n + 1 :, :] * unit], -2)


def unchanged(size: int) -> np.ndarray:
    """Return the step map that keeps a state of this size, and draws no heat."""
    return np.pad(np.eye(size), ((0, 2), (0, 1)))


def _in_units_of(dt: Any, h: Matrix, hot: Stack, cold: Stack) -> tuple[Matrix, Stack, Stack]:
    """Products of energies can leave the range of float32, so the time goes in first."""
    dt = jnp.asarray(dt, h.real.dtype)
    return h * dt, hot * jnp.sqrt(dt), cold * jnp.sqrt(dt)


def per_time(heat: Array, dt: Any) -> Array:
    """Take a heat in units of 1 / dt back to a flux. A step of no duration draws none."""
    dt = jnp.where(dt > 0, dt, 1).astype(heat.dtype)
    return jax.lax.optimization_barrier(heat / dt) / dt


def dense_step(h: Matrix, hot: Stack, cold: Stack, dt: Any) -> Array:
    """Return the step map, by exponentiating the whole generator."""
    change = increment(rates(*_in_units_of(dt, h, hot, cold)))
    n = change.shape[1] - 1
    return jnp.vstack(
        [change[:n] + jnp.eye(n, n + 1, dtype=change.dtype), per_time(change[n:], dt)]
    )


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


def taylor_step(h: Matrix, hot: Stack, cold: Stack, dt: Any, rho: Matrix) -> tuple[Matrix, Array]:
    """Sum the exponential's series on ρ itself, in as many substeps as the generator needs.

    This costs d³ where the dense step costs d⁶, but grows with stiffness.
    """
    h, hot, cold = _in_units_of(dt, h, hot, cold)
    baths = _summing(hot), _summing(cold)
    lost = sum(over(decay) for over in baths)
    h -= jnp.trace(h) / len(h) * jnp.eye(len(h), dtype=h.dtype)
    drift = -1j * h - lost / 2
    norm = 2 * (jnp.abs(h).sum(0).max() + jnp.abs(lost).sum(0).max())
    substeps = jnp.ceil(jax.lax.stop_gradient(norm) / TAYLOR_REACH).clip(1)
    orders = jnp.arange(1, 24 if rho.dtype == jnp.complex128 else 15, dtype=substeps.dtype)

    def add_term(sums: tuple, order: Array) -> tuple[tuple, None]:
        term, total, mean = sums
        gained = sum(over(lambda a: (a @ term @ a.conj().mT).sum(0)) for over in baths)
        half = drift @ term + gained / 2
        later = (half + half.conj().T) * (1 / (substeps * order))
        return (later, total + later, mean + term * (1 / (substeps * order))), None

    def substep(_: Array, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        return jax.lax.scan(add_term, (carry[0], *carry), orders)[0][1:]

    rho, mean = jax.lax.fori_loop(0, substeps.astype(int), substep, (rho, 0 * rho))
    heats = [jnp.trace(over(functools.partial(_heat_operator, h)) @ mean).real for over in baths]
    return rho, per_time(jnp.stack(heats), dt)


def _coupled(operators: tuple[Matrix, Stack, Stack], contact: Array) -> tuple[Matrix, Stack, Stack]:
    h, hot, cold = operators
    return h, jnp.where(contact[0], hot, 0), jnp.where(contact[1], cold, 0)


def step_map(operators: tuple[Matrix, Stack, Stack], contact: Array, dt: Any) -> affine.StepMap:
    with jax.default_matmul_precision("highest"):
        return dense_step(*_coupled(operators, contact), dt)


def step(
    operators: tuple[Matrix, Stack, Stack], contact: Array, dt: Any, state: Array
) -> tuple[Array, Array]:
    """Return the next state and the mean heat fluxes, in the way that is cheaper at this size."""
    levels = len(operators[0])
    if levels <= DENSE_LEVELS:
        return affine.apply(step_map(operators, contact, dt), state)
    with jax.default_matmul_precision("highest"):
        rho, heat_flux = taylor_step(*_coupled(operators, contact), dt, unpacked(state, levels))
    return packed(rho), heat_flux


def step_cost(levels: int, jumps: int, norm: float) -> float:
    """Return roughly the microseconds of `step` in float32, where |H| dt is `norm`."""
    overhead, products_per_microsecond = 20, 4000
    if levels <= DENSE_LEVELS:
        products: float = 10 * levels**6
    else:
        products = 14 * max(1, norm) * 8 * (jumps + 1) * levels**3
    return overhead + products / products_per_microsecond
