"""Finding the machine's own Hamiltonian in a bath's superoperator, where QuTiP puts it."""

from typing import Any

import numpy as np

from qtmjax.machines.lindblad import master_equation
from qtmjax.support.checks import InputError
from qtmjax.support.pytrees import library

BESIDE_THE_RATES = 1e-3  # an energy below this share of a bath's rate has no effect that shows
ROUND_OFF = 1e-13  # of the largest energy
# A Lamb shift is at most this share of the Hamiltonian, and this many times its bath's rate.
OF_THE_HAMILTONIAN, OF_THE_RATE = 0.25, 100


def commutator(h: Any) -> Any:
    """Return ρ ↦ -i[H, ρ] on ρ.ravel()."""
    xp = library(h)
    h, one = master_equation.from_lowest(h), xp.eye(len(h), dtype=h.dtype)
    return -1j * (xp.kron(h, one) - xp.kron(one, h.T))


def copies(name: str, h: Any, actions: Any, rate: float | None) -> Any:
    """Return how many times a bath holds H. Both come at some controls, along a first axis.

    Without the bath's `rate`, JAX is tracing them, and nothing can be refused.
    """
    xp, levels = library(h, actions), h.shape[-1]
    drift = xp.einsum("uijkj->uik", actions.reshape(-1, *[levels] * 4)) / levels
    noise, h = ROUND_OFF * xp.abs(h).max(), _traceless(h)
    held, sizes = _traceless(0.5j * (drift - drift.conj().mT)), xp.linalg.norm(h, axis=(1, 2))
    along = (h.conj() * held).real.sum((1, 2)) / xp.where(sizes > 0, sizes, 1)
    share = along @ sizes / xp.where(sizes.any(), sizes @ sizes, 1)
    count = xp.round(share)
    if rate is None:
        return count
    is_exact = np.abs(along - count * sizes).max() <= BESIDE_THE_RATES * rate + noise
    rest = np.abs(held - count * h).max()
    if not (is_exact or abs(share) <= OF_THE_HAMILTONIAN) or rest > OF_THE_RATE * rate + noise:
        raise InputError(
            f"the superoperator in {name} holds a Hamiltonian that is not the machine's own at "
            "every control, and is too large for a Lamb shift; give the dissipator alone, as by "
            "subtracting qutip.liouvillian(H), and put all energies in hamiltonian"
        )
    return int(count)


def _traceless(matrices: Any) -> Any:
    one = np.eye(matrices.shape[-1])
    return matrices - matrices.trace(0, 1, 2)[:, None, None] * one[None] / len(one)
