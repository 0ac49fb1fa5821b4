"""Means over seeds, and the merits by which cycles are compared."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtmjax.preferences import Preference
from qtmjax.results.points import Point


class Summary(NamedTuple):
    """One method at one preference, over the seeds. Failed seeds count in the mean."""

    method: str
    c: float
    runs: int  # the number of seeds
    failed: int
    idle: int
    mean: float  # of the return; a seed with nothing to score counts as 0
    spread: float  # the standard deviation
    best: Point

    @property
    def b(self) -> float:
        return self.best.b


def _return(point: Point) -> float:
    misses = point.least_efficiency and not point.meets_its_efficiency
    return point.score.weighted_return if point.score and not misses else 0.0


def summaries(points: Sequence[Point]) -> list[Summary]:
    groups: dict[tuple[str, Preference], list[Point]] = {}
    for point in points:
        groups.setdefault((point.method, point.preference), []).append(point)
    found = []
    for (method, (c, *_)), group in groups.items():
        returns, statuses = [_return(p) for p in group], [p.status for p in group]
        spread = float(np.std(returns, ddof=1)) if len(group) > 1 else 0.0
        counts = len(group), statuses.count("failed"), statuses.count("idle")
        best = max(group, key=lambda p: (p.score is not None, _return(p)))
        found.append(Summary(method, c, *counts, float(np.mean(returns)), spread, best))
    return found


def working(points: Sequence[Point]) -> list[Point]:
    """Return the points that work as the machine should."""
    return [p for p in points if p.status == "ok" and p.score and p.score.efficiency]


def merits(points: Sequence[Point], variance0: float | None) -> np.ndarray:
    """Return the power and the efficiency of each point, all of which must work.

    With `variance0` a third column is their steadiness, 1 / (1 + variance / variance0). Like the
    others it is 0 at its worst, which is where the variance cannot be counted.
    """
    scores = [point.score for point in points if point.score]
    columns = [[score.power for score in scores], [score.efficiency for score in scores]]
    if variance0 is not None:
        variances = np.array([score.power_variance for score in scores], float)
        columns.append(np.nan_to_num(1 / (1 + variances / variance0)).tolist())
    return np.array(columns, float).T
