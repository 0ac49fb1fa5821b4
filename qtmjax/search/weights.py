"""Choosing weights that lie evenly along a front, from the cycles that are known so far.

The cycles that some weight prefers are the corners of the convex hull in the plane of entropy
production and power. Each is the best over an interval of the odds c / (1 - c).
"""

from typing import NamedTuple

import numpy as np

WEAKEST = 0.08  # of the most power: a front that runs on to no power at all is followed to here
BEYOND = 0.6  # times the odds at which the best known cycle breaks even: a trial of a lower weight
LAST = 4  # times the odds from which the strongest cycle is the best: as good as c = 1
GOLDEN = 0.618  # shifts the trials of each turn, so that they fall between the earlier ones
NEAR = 1.1  # times the odds at which it breaks even: the lowest weight
WIDEST = 0.2  # of the range of efficiencies: a wider gap is a hole, which no weight can fill
FILLERS = 3  # least efficiencies that may be put into holes
DIGITS = 3  # of c, or of 1 - c


class Hull(NamedTuple):
    """Its corners, from the most reversible to the strongest."""

    power: np.ndarray
    efficiency: np.ndarray
    log_odds: np.ndarray  # from which each is the best; the last entry closes the last interval

    @property
    def middles(self) -> np.ndarray:
        middles = (self.log_odds[:-1] + self.log_odds[1:]) / 2
        return np.append(self.log_odds[0] + np.log(NEAR), middles[1:])

    @property
    def places(self) -> np.ndarray:
        """The distance along the front, in the ranges of its power and its efficiency.

        A hole counts as no wider than a gap, since no weight lies in it.
        """
        steps = (np.diff(each) / (np.ptp(each) or 1) for each in (self.power, self.efficiency))
        return np.append(0, np.hypot(*steps).clip(max=WIDEST).cumsum())


def hull(power: np.ndarray, entropy: np.ndarray, efficiency: np.ndarray) -> Hull | None:
    """Take them in the units of the return. Return None if no cycle works."""
    works = np.isfinite([power, entropy, efficiency]).all(0) & (power > 0) & (entropy > 0)
    if not works.any():
        return None
    strong = works & (power >= WEAKEST * power[works].max())
    power, entropy, efficiency = power[strong], entropy[strong], efficiency[strong]
    corners, odds, at = [], [], (0.0, 0.0)
    while (ahead := np.flatnonzero((power > at[0]) & (entropy > at[1]))).size:
        ties = (entropy[ahead] - at[1]) / (power[ahead] - at[0])
        corners.append(ahead[ties.argmin()])
        odds.append(ties.min())
        at = power[corners[-1]], entropy[corners[-1]]
    ends = np.array([*odds[1:], LAST**2 * odds[-1]])
    kept = ends > NEAR * odds[0]  # the others earn next to nothing at any weight
    corners = np.array(corners)[kept].tolist()
    return Hull(power[corners], efficiency[corners], np.log([odds[0], *ends[kept]]))


def trials(front: Hull, count: int, turn: int) -> np.ndarray:
    """Return weights that fill the gaps of the front, and two that may extend its efficient end.

    Maximising the return where the best known cycle breaks even improves that cycle's power per
    entropy production (Dinkelbach, Manage. Sci. 13, 492 (1967)).
    """
    lowest = front.log_odds[0] + np.log([BEYOND, 1])
    shares = (np.arange(count - 3) + (GOLDEN * turn) % 1) / (count - 3)
    return _weights([*lowest, *_between(front, shares)])


def _between(front: Hull, shares: np.ndarray) -> np.ndarray:
    """Return the log-odds at which a smooth front would have gone these shares of its way."""
    if len(front.power) == 1:
        return np.interp(shares, [0, 1], [front.middles[0], front.log_odds[1]])
    return np.interp(shares * front.places[-1], front.places, front.middles)


def even(front: Hull, count: int) -> np.ndarray:
    """Return the weights of corners with the most even gaps, from the first corner to c = 1."""
    if len(front.power) < count:
        return _weights(_between(front, np.arange(count - 1) / (count - 1)))
    gaps = front.places - front.places[:, None]
    costs = np.where(np.triu(np.ones_like(gaps), 1), gaps**2, np.inf)
    total, before = np.where(np.arange(len(gaps)) == 0, 0, np.inf), []
    for _ in range(count - 1):
        before.append((total[:, None] + costs).argmin(0))
        total = (total[:, None] + costs).min(0)
    chosen = [len(gaps) - 1]
    for earlier in reversed(before):
        chosen.append(earlier[chosen[-1]])
    return _weights(front.middles[chosen[:0:-1]])


def fillers(front: Hull) -> np.ndarray:
    """Return efficiencies that divide the widest holes, and 0 for those that are not needed."""
    low, high = front.efficiency[1:], front.efficiency[:-1]
    if np.ptp(front.efficiency) <= WIDEST**3 * front.efficiency.max():  # nearly a single point
        return np.zeros(FILLERS)
    widths, parts = (high - low) / np.ptp(front.efficiency), np.ones(len(low), int)
    for _ in range(FILLERS):
        parts[(widths / parts).argmax()] += (widths / parts).max() > WIDEST
    found = [
        x for a, b, n in zip(low, high, parts, strict=True) for x in np.linspace(a, b, n + 1)[1:-1]
    ]
    rounded = sorted(float(f"{each:.{DIGITS + 1}g}") for each in found)
    return np.pad(rounded, (0, FILLERS - len(rounded)))


def nearest(front: Hull, efficiency: np.ndarray) -> np.ndarray:
    """Return the weight of the strongest corner that has each efficiency, or else of the first."""
    reaches = front.efficiency >= np.asarray(efficiency)[:, None]
    odds = np.exp(front.middles[(reaches * np.arange(len(front.power))).argmax(1)])
    return odds / (1 + odds)


def _weights(log_odds: np.ndarray | list[float]) -> np.ndarray:
    """Return distinct weights with few digits, in rising order, and then 1."""
    odds = np.exp(np.sort(log_odds))
    smaller = np.minimum(odds, 1) / (1 + odds)  # of c and 1 - c
    for digits in range(DIGITS, 12):
        rounded = np.array([float(f"{each:.{digits}g}") for each in smaller])
        found = np.append(np.where(odds < 1, rounded, (1 - rounded).round(14)), 1)
        if (np.diff(found) > 0).all():
            break
    return found
