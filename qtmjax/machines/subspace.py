"""The part of the state space that a machine can reach. Symmetries often make it small."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from qtmjax.machines.master_equation import Rates

UNREACHED = 1e-11  # of the largest rate: a direction fed more slowly is fed by round-off
LEAK = 100 * UNREACHED  # the same at a control that the search did not see
CLEAR = 0.03  # of the strongest new direction; weaker ones wait, as they would amplify round-off


@dataclasses.dataclass(frozen=True)
class Subspace:
    """The states `origin + basis @ coordinates`."""

    origin: np.ndarray
    basis: np.ndarray  # orthonormal columns

    @classmethod
    def whole(cls, size: int) -> Self:
        return cls(np.zeros(size), np.eye(size))

    @classmethod
    def reached(cls, start: np.ndarray, samples: Sequence[Rates]) -> Self:
        """Return the smallest subspace around `start` that none of these rates leaves."""
        n = len(start)
        moves = [rates[:n] / size for rates in samples if (size := np.abs(rates[:n]).max())]
        basis, waiting, newest = np.zeros((n, 0)), np.zeros((n, 0)), np.append(start, 1)[:, None]
        while basis.shape[1] < n:
            waiting = np.hstack([waiting, *(move @ newest for move in moves)])
            for _ in range(2):  # once leaves the round-off of the part removed
                waiting -= basis @ (basis.T @ waiting)
            directions, sizes, _ = np.linalg.svd(waiting, full_matrices=False)
            if not (sizes > UNREACHED).any():
                # A state needs a coordinate, even if it never moves.
                return cls(start, basis if basis.size else np.eye(n, 1))
            taken = sizes > max(UNREACHED, CLEAR * sizes[0])
            waiting = (directions * sizes)[:, ~taken & (sizes > UNREACHED)]
            basis = np.hstack([basis, directions[:, taken]])
            newest = np.pad(directions[:, taken], ((0, 1), (0, 0)))
        return cls.whole(n)

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def coordinates(self, state: np.ndarray) -> np.ndarray:
        return (state - self.origin) @ self.basis

    def restricted(self, rates: Rates) -> tuple[Rates, np.ndarray]:
        """Return a batch of rates in these coordinates, and which of them lead out."""
        n = len(self.origin)
        if self.size == n:
            return rates, np.zeros(len(rates), bool)
        into = np.block([[self.basis, self.origin[:, None]], [np.zeros(self.size), 1]])
        changes, fluxes = np.split(rates @ into, [n], axis=1)
        inside = self.basis.T @ changes
        outside = np.abs(changes - self.basis @ inside).max((1, 2))
        leaks = outside > LEAK * np.abs(rates[:, :n]).max((1, 2))
        return np.concatenate([inside, fluxes], axis=1), leaks
