"""Means over seeds, the non-dominated set and its hypervolume."""

from collections.abc import Sequence
from typing import NamedTuple

import moocore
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


def working(
    points: Sequence[Point], variance0: float | None = None
) -> tuple[list[Point], np.ndarray]:
    """Return the points that work as the machine should, and their (power, efficiency).

    With `variance0` a third column is their steadiness, 1 / (1 + variance / variance0). Like the
    others it is 0 at its worst, which is where there is no variance.
    """
    kept = [p for p in points if p.status == "ok" and p.score and p.score.efficiency]
    scores = [p.score for p in kept if p.score]
    merits = np.array([(s.power, s.efficiency) for s in scores], float).reshape(-1, 2)
    if variance0 is None:
        return kept, merits
    variances = np.array([s.power_variance for s in scores], float)
    return kept, np.column_stack([merits, np.nan_to_num(1 / (1 + variances / variance0))])


def non_dominated(points: Sequence[Point], variance0: float | None = None) -> list[Point]:
    """Return, by rising power, those that no other beats in every column of `working`."""
    kept, merits = working(points, variance0)
    if not kept:
        return []
    on_front = moocore.is_nondominated(merits, maximise=True)
    return [kept[i] for i in np.argsort(merits[:, 0]) if on_front[i]]


def hypervolume(
    points: Sequence[Point], p0: float, carnot: float, variance0: float | None = None
) -> float:
    """Return the measure of what is dominated in P / p0, efficiency / Carnot's and steadiness."""
    merits = working(points, variance0)[1]
    merits[:, :2] /= [p0, carnot]
    origin = np.zeros(merits.shape[1])
    return float(moocore.hypervolume(merits, ref=origin, maximise=True)) if len(merits) else 0.0
