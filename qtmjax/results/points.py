"""One scored cycle, and the verdict on it."""

import dataclasses
from collections.abc import Iterable

from qtmjax.checks import NoLimitCycleError
from qtmjax.cycles.cycle import Cycle
from qtmjax.cycles.scoring import Score, evaluate
from qtmjax.machines.base import Machine

AGENTS = ("sac", "sac-state")
BASELINES = ("trapezoid", "otto")
METHODS = (*AGENTS, "refined", "gradient", *BASELINES)

NEGLIGIBLE = 1e-3  # of the best return by the same method and seed


@dataclasses.dataclass(frozen=True)
class Point:
    """What one method found, at one weight and with one seed.

    `status` is "ok", "failed", or "idle" where a search found nothing better than doing nothing.
    `cycle` and `score` are None where there is nothing to score, and `note` then says why.
    """

    method: str
    c: float
    seed: int
    cycle: Cycle | None
    score: Score | None
    status: str = "ok"
    note: str = ""

    def order(self) -> tuple[int, int, float]:
        return METHODS.index(self.method), self.seed, self.c


def scored(
    machine: Machine, method: str, seed: int, found: Iterable[tuple[float, Cycle | None]]
) -> list[Point]:
    """Score and judge the cycles of one method and seed, given with their weights."""
    points = [_scored(machine, method, c, seed, cycle) for c, cycle in found]
    best = max((point.score.weighted_return for point in points if point.score), default=0)
    status = "failed" if method in AGENTS else "idle"
    note = "found nothing better than doing nothing"
    return [
        dataclasses.replace(point, status=status, note=note)
        if point.score and point.score.weighted_return <= max(NEGLIGIBLE * best, 1e-9)
        else point
        for point in points
    ]


def _scored(machine: Machine, method: str, c: float, seed: int, cycle: Cycle | None) -> Point:
    if cycle is None:
        return Point(method, c, seed, None, None, "failed", "diverged")
    try:
        return Point(method, c, seed, cycle, evaluate(machine, cycle, c))
    except NoLimitCycleError:
        uncoupled = set(cycle.bath or ()) == {"none"}
        if uncoupled and method not in AGENTS:
            return Point(method, c, seed, None, None, "idle", "best left uncoupled")
        return Point(method, c, seed, None, None, "failed", "no limit cycle")
