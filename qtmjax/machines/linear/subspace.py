"""The part of a machine's state that matters. Symmetries often make it small.

A direction matters if the heat fluxes ever depend on it, and if the state can move along it.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from qtmjax.machines.linear.propagators import Rates, fluxes, moves
from qtmjax.machines.maps import Keep

UNREACHED = 1e-8  # of the largest rate: each new direction amplifies the round-off in the last
LEAK = 10 * UNREACHED  # the same at a control that the search did not see
CLEAR = 0.1  # of the strongest new direction; weaker ones wait, as they amplify it most


class LeakError(Exception):
    """The rates at the control that is the argument do not keep to the subspace."""


@dataclasses.dataclass(frozen=True)
class Subspace:
    """Coordinates for a state, such that `state[support] @ seen = origin + reached @ coordinates`.

    The rest of the state is exactly zero. Both matrices have orthonormal columns.
    """

    support: np.ndarray
    seen: np.ndarray
    origin: np.ndarray
    reached: np.ndarray
    fastest: float = np.inf  # a rate above this, as of a far level, makes no other negligible

    @classmethod
    def smallest(
        cls, start: np.ndarray, samples: Sequence[Rates], fastest: float, keep: Keep
    ) -> Self:
        """Return the subspace that gives what is to be kept from `start` on, under these rates."""
        links = np.any([moves(rates) != 0 for rates in samples], axis=0)
        support = _connected((start != 0) | links[:, -1], links[:, :-1])
        support[0] |= not support.any()  # a state needs at least one coordinate
        seen = np.eye(support.sum())
        if keep == "noise":  # which depends on more of the state than the fluxes do
            return cls(support, seen, np.zeros(len(seen)), seen)

        samples = [_on_support(support, rates[None])[0] for rates in samples]
        units = [min(np.abs(moves(rates)).max(), fastest) or 1 for rates in samples]
        heats = np.vstack(
            [rows[:, :-1] / (np.abs(rows).max() or 1) for rows in map(fluxes, samples)]
        )
        samples = [rates / unit for rates, unit in zip(samples, units, strict=True)]

        if keep == "heat":
            seen = _closure(heats.T, [moves(rates)[:, :-1].T for rates in samples])
        origin = start[support] @ seen
        visible = [moves(_as_seen(seen, rates[None])[0][0]) for rates in samples]
        first = np.transpose([move @ np.append(origin, 1) for move in visible])
        reached = _closure(first, [move[:, :-1] for move in visible])
        return cls(support, seen, origin * (reached.shape[1] < len(origin)), reached, fastest)

    @property
    def size(self) -> int:
        return self.reached.shape[1]

    @functools.cached_property
    def _embedding(self) -> tuple[np.ndarray, np.ndarray]:
        """The state at the origin, and the direction of each coordinate."""
        seen = np.zeros((len(self.support), self.seen.shape[1]))
        seen[self.support] = self.seen
        return seen @ self.origin, seen @ self.reached

    @jax.default_matmul_precision("highest")
    def coordinates(self, state: Any) -> Any:
        centre, directions = (each.astype(state.dtype) for each in self._embedding)
        return (state - centre) @ directions

    @jax.default_matmul_precision("highest")
    def states(self, coordinates: Any) -> Any:
        """The inverse of `coordinates`, if all of the state is seen."""
        centre, directions = (each.astype(coordinates.dtype) for each in self._embedding)
        return centre + coordinates @ directions.T

    def restricted(self, rates: Rates, u: np.ndarray) -> Rates:
        """Return the rates at these controls in its coordinates, or raise `LeakError`."""
        leaks = moves(rates)[:, ~self.support][..., np.append(self.support, True)].any((1, 2))
        rates = _on_support(self.support, rates)
        if self.size < self.support.sum():
            allowed = LEAK * np.abs(moves(rates)).max((1, 2)).clip(max=self.fastest)
            (visible, unseen), seen = _as_seen(self.seen, rates), self.seen.shape[1]
            leaks |= unseen[:, :seen].max(1) > allowed
            leaks |= unseen[:, seen:].max(1) > LEAK * np.abs(fluxes(rates)).max((1, 2))

            into = np.block([[self.reached, self.origin[:, None]], [np.zeros(self.size), 1]])
            changes, heats = np.split(visible @ into, [seen], axis=1)
            inside = self.reached.T @ changes
            leaks |= np.abs(changes - self.reached @ inside).max((1, 2)) > allowed
            rates = np.concatenate([inside, heats], axis=1)
        if leaks.any():
            raise LeakError(u[leaks.argmax()])
        return rates


def _connected(found: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Return these places, and all to which links lead from them: from a column to a row."""
    while (more := links[:, found].any(1) & ~found).any():
        found = found | more
    return found


def _on_support(support: np.ndarray, rates: Rates) -> Rates:
    if support.all():
        return rates
    rows = np.pad(support, (0, fluxes(rates).shape[1]), constant_values=True)
    return rates[:, rows][..., np.append(support, True)]


def _as_seen(seen: np.ndarray, rates: Rates) -> tuple[Rates, np.ndarray]:
    """Return the rates of the seen directions, and how much each row depends on the others."""
    if seen.shape[1] == len(seen):
        return rates, np.zeros(rates.shape[:2])
    rows = np.concatenate([seen.T @ moves(rates), fluxes(rates)], axis=1)
    linear = rows[..., :-1] @ seen
    unseen = np.abs(rows[..., :-1] - linear @ seen.T).max(-1)
    return np.concatenate([linear, rows[..., -1:]], axis=-1), unseen


def _closure(waiting: np.ndarray, maps: Sequence[np.ndarray]) -> np.ndarray:
    """Return a basis of the smallest space that holds these columns, and that no map leaves."""
    # Exact zeros are kept out of the arithmetic, where round-off would fill them.
    used = _connected(
        np.count_nonzero(waiting, 1) > 0, np.any([move != 0 for move in maps], axis=0)
    )
    waiting, maps = waiting[used], [move[np.ix_(used, used)] for move in maps]
    basis = np.zeros((len(waiting), 0))
    while basis.shape[1] < len(basis):
        for _ in range(2):  # once leaves the round-off of the part removed
            waiting = waiting - basis @ (basis.T @ waiting)
        if waiting.shape[1] > len(waiting):  # the same directions and sizes, and a quicker SVD
            waiting = np.linalg.qr(waiting.T, "r").T  # type: ignore[attr-defined]
        directions, sizes, _ = np.linalg.svd(waiting, full_matrices=False)
        if sizes[0] <= UNREACHED:
            break
        taken = sizes > max(UNREACHED, CLEAR * sizes[0])
        basis = np.hstack([basis, directions[:, taken]])
        left = (directions * sizes)[:, ~taken & (sizes > UNREACHED)]
        waiting = np.hstack([left, *(move @ directions[:, taken] for move in maps)])
    else:
        basis = np.eye(len(basis))
    return np.eye(len(used))[:, used] @ basis if basis.size else np.eye(len(used), 1)
