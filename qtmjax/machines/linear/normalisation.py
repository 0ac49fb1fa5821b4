"""What a linear equation leaves unsaid: the sizes of its numbers, and the sum that it conserves.

Generators come by sample control and by cause, with the drift first.
"""

import math

import numpy as np

from qtmjax.machines.linear.equation import AS_TYPED
from qtmjax.machines.linear.propagators import expm1

EXACT = 1e-12  # a singular value, against the largest; a slow rate must not pass for a law
SQUARINGS = 10  # of a trial period, after which the start is forgotten
RUNAWAY = 1e3  # growth in such a time, from which the trial counts as pumping the machine


def sums_of_probabilities(size: int) -> np.ndarray:
    """Return the rows that add up a list of probabilities and, if x can be one, a trace."""
    levels = math.isqrt(size)
    return np.array([np.ones(size), *[np.eye(levels).ravel()] * (levels**2 == size)])


def leak(row: np.ndarray, generators: np.ndarray) -> float:
    """Return how far they are from conserving this row: the worst share of what they move."""
    sizes = (row @ np.abs(generators)).max(-1)
    return float((np.abs(row @ generators).max(-1) / np.where(sizes > 0, sizes, 1)).max())


def units(generators: np.ndarray, energies: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return a unit for each number, so that no tolerance depends on those of the user.

    It lies halfway between how large the number gets in a trial period, and how large it would
    have to be to matter to the heat: the diagonal of a balanced realisation (Moore, 1981).
    """
    one = np.eye(len(start))
    with np.errstate(all="ignore"):
        steps = []
        for drift, *baths in generators:
            rate = np.abs(np.diagonal(baths, 0, 1, 2)).mean() * len(baths)
            steps += [one + expm1((drift + bath) / (rate or 1)) for bath in baths]
        period, state = np.linalg.multi_dot(steps[::-1]), start
        if np.isfinite(period).all():
            growth = np.abs(np.linalg.eigvals(period)).max() ** 2**SQUARINGS
            state = np.linalg.matrix_power(period, 2**SQUARINGS * int(growth < RUNAWAY)) @ start
        reached = np.abs(state)
        for step in steps:
            reached, state = np.fmax(reached, np.abs(step) @ np.abs(state)), step @ state
        heats = np.abs(energies[..., None, :] @ generators[:, 1:]).max((0, 1, 2))
        felt = np.max([heats, *(heats @ np.abs(step) for step in steps)], 0)
        logs = np.log2([reached, (heats @ reached) / felt])
    known = np.isfinite(logs)
    return 2.0 ** np.round(logs.sum(0, where=known) / known.sum(0).clip(1))


def conserved(generators: np.ndarray, start: np.ndarray) -> np.ndarray | None:
    """Return a row whose product with x never changes and is not 0, if there is one."""
    constant = ~generators.any((0, 1, 3)) & (start != 0)
    if constant.any():
        return np.eye(len(start))[constant][-1]
    causes = (g / (np.abs(g).max() or 1) for sample in generators for g in sample)
    rows, sizes, _ = np.linalg.svd(np.hstack(list(causes)), full_matrices=False)
    for tolerance in (EXACT, AS_TYPED):
        laws = rows[:, sizes <= tolerance * sizes[0]]
        if np.abs(start @ laws).max(initial=0) > AS_TYPED * np.abs(start @ rows).max():
            return laws @ (start @ laws) / np.linalg.norm(start @ laws)
    return None


def eliminated(law: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of all numbers but one, and the matrix that takes (those, 1) to all."""
    pivot = np.abs(law).argmax()
    kept = np.delete(np.arange(len(law)), pivot)
    into = np.insert(np.eye(len(kept), len(law)), pivot, 0, axis=0)
    into[pivot] = np.append(-law[kept], law @ start) / law[pivot]
    return kept, into
