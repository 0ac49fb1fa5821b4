"""Exact steps of a Lindblad equation with constant operators, and the heat drawn during them.

A Hermitian ρ is stored as the real matrix Re ρ + Im ρ. Its first entry follows from the trace,
and the other d² - 1 are the state.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import expm
from jaxtyping import Array

from qtmjax.machines.operators import Matrix, Stack
from qtmjax.periodic.affine import StepMap

MOST_SQUARINGS = 40  # `expm` gives NaN past its own default of 16, which stiff baths exceed
TAYLOR_REACH = 2.0  # of |generator| × time in one substep


def packed(rho: Matrix) -> Array:
    return (rho.real + rho.imag).ravel()[1:]


def unpacked(state: Array, levels: int) -> Matrix:
    first = 1 - state[levels :: levels + 1].sum()
    real = jnp.append(first, state).reshape(levels, levels)
    return jax.lax.complex(real + real.T, real - real.T) / 2


def _decay(jumps: Stack) -> Matrix:
    return (jumps.conj().mT @ jumps).sum(0)


def dissipator(jumps: Stack, rho: Matrix) -> Matrix:
    lost = _decay(jumps) @ rho
    return (jumps @ rho @ jumps.conj().mT).sum(0) - (lost + lost.conj().T) / 2


def _heat_operator(h: Matrix, jumps: Stack) -> Matrix:
    """Return the operator whose mean is the heat flux, Tr(H D[ρ])."""
    lost = _decay(jumps) @ h
    return (jumps.conj().mT @ h @ jumps).sum(0) - (lost + lost.conj().T) / 2


def dense_step(h: Matrix, hot: Stack, cold: Stack, dt: Array | float) -> StepMap:
    """Exponentiate the whole generator, with the two heats as further coordinates."""
    levels, jumps = len(h), jnp.concatenate([hot, cold])
    size, one = levels**2, jnp.eye(levels, dtype=h.dtype)
    drift = -1j * h - _decay(jumps) / 2
    action = jnp.einsum("nik,njl->ijkl", jumps, jumps.conj())
    action += jnp.einsum("ik,jl->ijkl", drift, one) + jnp.einsum("ik,jl->ijkl", one, drift.conj())
    rates = (action.real + action.imag.mT).reshape(size, size)[1:] * dt
    heats = jnp.stack([_heat_operator(h, bath) for bath in (hot, cold)])
    rows = jnp.vstack([rates, (heats.real + heats.imag).reshape(2, size)])

    # The first entry is 1 minus the rest of the diagonal: its column becomes the constant term.
    diagonal = jnp.eye(levels, dtype=rows.dtype).ravel()[1:]
    rows = jnp.column_stack([rows[:, 1:] - jnp.outer(rows[:, 0], diagonal), rows[:, 0]])
    generator = jnp.pad(jnp.insert(rows, size - 1, 0, axis=0), ((0, 0), (0, 2)))
    total = expm(generator, max_squarings=MOST_SQUARINGS)
    return jnp.vstack([total[: size - 1, :size], total[size:, :size]])


def taylor_step(h: Matrix, hot: Stack, cold: Stack, dt: Array, rho: Matrix) -> tuple[Matrix, Array]:
    """Sum the exponential's series on ρ itself, in as many substeps as the generator needs.

    This costs d³ where the dense step costs d⁶, but grows with stiffness.
    """
    jumps = jnp.concatenate([hot, cold])
    decay = _decay(jumps)
    shifted = h - jnp.trace(h) / len(h) * jnp.eye(len(h), dtype=h.dtype)
    drift = -1j * shifted - decay / 2
    norm = 2 * (jnp.abs(shifted).sum(0).max() + jnp.abs(decay).sum(0).max())
    substeps = jnp.ceil(jax.lax.stop_gradient(norm * dt) / TAYLOR_REACH).clip(1)
    orders = jnp.arange(1, 24 if rho.dtype == jnp.complex128 else 15, dtype=substeps.dtype)

    def add_term(sums: tuple, order: Array) -> tuple[tuple, None]:
        term, total, mean = sums
        half = drift @ term + (jumps @ term @ jumps.conj().mT).sum(0) / 2
        later = (half + half.conj().T) * (dt / substeps / order)
        return (later, total + later, mean + term / order / substeps), None

    def substep(_: Array, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        return jax.lax.scan(add_term, (carry[0], *carry), orders)[0][1:]

    rho, mean = jax.lax.fori_loop(0, substeps.astype(int), substep, (rho, 0 * rho))
    return rho, jnp.stack([jnp.trace(_heat_operator(h, bath) @ mean).real for bath in (hot, cold)])
