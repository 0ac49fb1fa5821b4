"""How many states each state of a rate equation stands for, as a dot's two spins may be one.

Rate matrices may have leading axes, and `exponents` has the logarithms of their Gibbs weights.
"""

from fractions import Fraction

import numpy as np
from scipy.sparse import csgraph

from qtmjax.machines.linear.equation import FROZEN, OFF_BALANCE

MOST_UNLIKE = 8  # two degeneracies may be as p to q for any q up to this, or up to the states


def moved(rates: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Return whether each matrix changes the probabilities that have these weights."""
    weights = np.exp(exponents - exponents.max(-1, keepdims=True))
    traffic = -(np.diagonal(rates, 0, -2, -1) * weights).sum(-1)
    allowed = OFF_BALANCE * traffic + FROZEN * np.abs(rates).max((-2, -1))
    return np.abs(rates @ weights[..., None]).max((-2, -1)) > allowed


def logarithms(rates: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Return the logarithms of the degeneracies that make all matrices thermal, or else zeros."""
    size = exponents.shape[-1]
    rates, exponents, none = (
        rates.reshape(-1, size, size),
        exponents.reshape(-1, size),
        np.zeros(size),
    )
    if not moved(rates, exponents).any():
        return none
    # Detailed balance gives the ratio along each link, best where its slower rate is fastest.
    both_ways, found, seen = np.minimum(rates, rates.mT), np.zeros(size), np.zeros(size, bool)
    links = both_ways.max(0) > 0
    while not seen.all():
        order, parents = csgraph.breadth_first_order(links, seen.argmin(), directed=False)
        for state, parent in zip(order[1:], parents[order[1:]], strict=True):
            best = both_ways[:, state, parent].argmax()
            excess = np.log(rates[best, state, parent]) - np.log(rates[best, parent, state])
            excess -= exponents[best, state] - exponents[best, parent]
            found[state] = found[parent] + _of_whole_numbers(excess, max(MOST_UNLIKE, size))
        found[order] -= found[order].min()
        seen[order] = True
    return none if moved(rates, exponents + found).any() else found


def _of_whole_numbers(log_ratio: float, most: int) -> float:
    """Round to a simple fraction, so that a wrong temperature does not pass for a degeneracy."""
    ratio = Fraction(np.exp(min(abs(log_ratio), np.log(2.0**53)))).limit_denominator(most)
    return float(np.sign(log_ratio) * np.log(float(ratio)))
