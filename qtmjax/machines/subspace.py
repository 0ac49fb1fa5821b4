"""The part of a machine's state that matters. Symmetries often make it small.

A direction matters if the heat fluxes ever depend on it, and if the state can move along it.
"""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from qtmjax.machines.master_equation import Rates

UNREACHED = 1e-11  # of the largest rate: a direction fed more slowly is fed by round-off
LEAK = 100 * UNREACHED  # the same at a control that the search did not see
CLEAR = 0.03  # of the strongest new direction; weaker ones wait, as they would amplify round-off


class LeakError(Exception):
    """The rates at this place in a batch do not keep to the subspace."""


@dataclasses.dataclass(frozen=True)
class Subspace:
    """Coordinates for a state, such that `state @ seen = origin + reached @ coordinates`.

    Both matrices have orthonormal columns.
    """

    seen: np.ndarray
    origin: np.ndarray
    reached: np.ndarray

    @classmethod
    def whole(cls, size: int) -> Self:
        return cls(np.eye(size), np.zeros(size), np.eye(size))

    @classmethod
    def smallest(cls, start: np.ndarray, samples: Sequence[Rates]) -> Self:
        """Return the subspace that gives the fluxes from `start` on, under any of these rates."""
        n = len(start)
        fluxes = np.vstack([_normalised(rates[n:, :n]) for rates in samples])
        seen = _closure(fluxes.T, [_normalised(rates[:n, :n]).T for rates in samples])
        m, origin = seen.shape[1], start @ seen
        moves = [
            _as_seen(seen, rates[None])[0][0, :m] / (np.abs(rates[:n]).max() or 1)
            for rates in samples
        ]
        first = np.transpose([move @ np.append(origin, 1) for move in moves])
        reached = _closure(first, [move[:, :m] for move in moves])
        return cls(seen, origin * (reached.shape[1] < m), reached)

    @property
    def size(self) -> int:
        return self.reached.shape[1]

    def coordinates(self, state: np.ndarray) -> np.ndarray:
        return (state @ self.seen - self.origin) @ self.reached

    def restricted(self, rates: Rates) -> Rates:
        """Return a batch of rates in these coordinates, or raise `LeakError`."""
        n, m = self.seen.shape
        if self.size == n:
            return rates
        allowed = LEAK * np.abs(rates[:, :n]).max((1, 2))
        into = np.block([[self.reached, self.origin[:, None]], [np.zeros(self.size), 1]])
        visible, unseen = _as_seen(self.seen, rates)
        changes, fluxes = np.split(visible @ into, [m], axis=1)
        inside = self.reached.T @ changes
        leaks = np.abs(changes - self.reached @ inside).max((1, 2)) > allowed
        leaks |= unseen[:, :m].max(1) > allowed
        leaks |= unseen[:, m:].max(1) > LEAK * np.abs(rates[:, n:]).max((1, 2))
        if leaks.any():
            raise LeakError(leaks.argmax())
        return np.concatenate([inside, fluxes], axis=1)


def _normalised(matrix: np.ndarray) -> np.ndarray:
    return matrix / (np.abs(matrix).max() or 1)


def _as_seen(seen: np.ndarray, rates: Rates) -> tuple[Rates, np.ndarray]:
    """Return the rates of the seen directions, and how much each row depends on the others."""
    n, m = seen.shape
    if m == n:
        return rates, np.zeros(rates.shape[:2])
    rows = np.concatenate([seen.T @ rates[:, :n], rates[:, n:]], axis=1)
    linear = rows[..., :n] @ seen
    unseen = np.abs(rows[..., :n] - linear @ seen.T).max(-1)
    return np.concatenate([linear, rows[..., n:]], axis=-1), unseen


def _closure(waiting: np.ndarray, moves: Sequence[np.ndarray]) -> np.ndarray:
    """Return a basis of the smallest space that holds these columns, and that no move leaves."""
    n = len(waiting)
    basis = np.zeros((n, 0))
    while basis.shape[1] < n:
        for _ in range(2):  # once leaves the round-off of the part removed
            waiting = waiting - basis @ (basis.T @ waiting)
        directions, sizes, _ = np.linalg.svd(waiting, full_matrices=False)
        if sizes[0] <= UNREACHED:
            return basis if basis.size else np.eye(n, 1)  # a state needs at least one coordinate
        taken = sizes > max(UNREACHED, CLEAR * sizes[0])
        basis = np.hstack([basis, directions[:, taken]])
        left = (directions * sizes)[:, ~taken & (sizes > UNREACHED)]
        waiting = np.hstack([left, *(move @ directions[:, taken] for move in moves)])
    return np.eye(n)
