"""What can be said of a machine's states: each kind gives the properties that it has."""

import numpy as np
from scipy.special import entr

Properties = dict[str, np.ndarray]  # each with a first axis of states

DEGENERATE = 1e-10  # of the spectrum's width: closer levels are one
NEGLIGIBLE, MOST_LEVELS = 1e-16, 4096  # the population of the last level of an oscillator


def entropy(probabilities: np.ndarray) -> np.ndarray:
    return entr(probabilities.clip(0)).sum(-1)


def of_probabilities(p: np.ndarray, energies: np.ndarray) -> Properties:
    return {"energy": (p * energies).sum(-1), "entropy": entropy(p), "populations": p}


def of_density_matrices(rho: np.ndarray, h: np.ndarray | None) -> Properties:
    """Coherence is the relative entropy S(ρ_diagonal) - S(ρ) in the eigenbasis of `h`.

    Among degenerate levels, that basis is the one in which ρ is diagonal too.
    """
    found = {"density_matrix": rho, "entropy": entropy(np.linalg.eigvalsh(rho))}
    if h is None:
        return found
    levels, basis = np.linalg.eigh(h)
    inside = basis.conj().mT @ rho @ basis
    apart = np.diff(levels) > DEGENERATE * np.ptp(levels, axis=-1, keepdims=True)
    group = np.pad(apart.cumsum(-1), ((0, 0), (1, 0)))
    # Populations lie within [0, 1], so shifting each group by its number keeps their order.
    blocks = inside * (group[:, :, None] == group[:, None]) + 2 * group[..., None] * np.eye(
        len(h[0])
    )
    populations = np.linalg.eigvalsh(blocks) - 2 * group
    plain = apart.all(-1)
    populations[plain] = np.einsum("sii->si", inside[plain]).real
    return found | {
        "energy": np.einsum("sij,sji->s", rho, h).real,
        "populations": populations,
        "coherence": entropy(populations) - found["entropy"],
    }


def of_gaussians(quanta: np.ndarray, squeezing: np.ndarray) -> Properties:
    """Take <a†a> and |<a²>| of centred Gaussian states of one mode.

    The populations have the generating function (A - 2 B z + C z²)^(-1/2), and so the recurrence
    of Legendre's polynomials.
    """
    n, m2 = quanta, squeezing**2
    a, b, c = (n + 1) ** 2 - m2, n * (n + 1) - m2, n**2 - m2
    levels = [0 * a, a**-0.5]
    while (k := len(levels) - 2) < MOST_LEVELS and np.max(levels[-2:]) > NEGLIGIBLE:
        levels.append(((2 * k + 1) * b * levels[-1] - k * c * levels[-2]) / ((k + 1) * a))
    populations, thermal = np.transpose(levels[1:]), (np.sqrt(b + 0.25) - 0.5).clip(0)
    own = entr(thermal) - entr(thermal + 1)
    return {"entropy": own, "populations": populations, "coherence": entropy(populations) - own}
