"""Means over seeds, the non-dominated set and its hypervolume."""

from collections.abc import Sequence
from typing import NamedTuple

import moocore
import numpy as np

from qtmjax.results.points import Point


class Summary(NamedTuple):
    """One method at one weight, over the seeds. Failed seeds count in the mean."""

    method: str
    c: float
    runs: int  # the number of seeds
    failed: int
    idle: int
    mean: float  # of the return; a seed with nothing to score counts as 0
    spread: float  # the standard deviation
    best: Point


def _return(point: Point) -> float:
    return point.score.weighted_return if point.score else 0.0


def summaries(points: Sequence[Point]) -> list[Summary]:
    groups: dict[tuple[str, float], list[Point]] = {}
    for point in points:
        groups.setdefault((point.method, point.c), []).append(point)
    found = []
    for (method, c), group in groups.items():
        returns, statuses = [_return(p) for p in group], [p.status for p in group]
        spread = float(np.std(returns, ddof=1)) if len(group) > 1 else 0.0
        counts = len(group), statuses.count("failed"), statuses.count("idle")
        best = max(group, key=lambda p: (p.score is not None, _return(p)))
        found.append(Summary(method, c, *counts, float(np.mean(returns)), spread, best))
    return found


def working(points: Sequence[Point]) -> tuple[list[Point], np.ndarray]:
    """Return the points that work as the machine should, and their (power, efficiency)."""
    kept = [p for p in points if p.status == "ok" and p.score and p.score.efficiency]
    pairs = [(p.score.power, p.score.efficiency) for p in kept if p.score]
    return kept, np.array(pairs, float).reshape(-1, 2)


def non_dominated(points: Sequence[Point]) -> list[Point]:
    """Return, by rising power, those that no other beats in both power and efficiency."""
    kept, pairs = working(points)
    if not kept:
        return []
    on_front = moocore.is_nondominated(pairs, maximise=True)
    return [kept[i] for i in np.argsort(pairs[:, 0]) if on_front[i]]


def hypervolume(points: Sequence[Point], p0: float, carnot: float) -> float:
    """Return the area dominated in the plane of P / p0 and efficiency / Carnot's."""
    pairs = working(points)[1] / [p0, carnot]
    return float(moocore.hypervolume(pairs, ref=[0, 0], maximise=True)) if len(pairs) else 0.0
