"""One scored cycle, and the verdict on it."""

import dataclasses
from collections.abc import Callable, Iterable

from qtmjax.cycles.cycle import Cycle
from qtmjax.cycles.scoring import Score, evaluate
from qtmjax.machines.base import Machine
from qtmjax.support.checks import NoLimitCycleError

AGENTS = ("sac", "sac-state")
BASELINES = ("trapezoid", "otto")
METHODS = (*AGENTS, "refined", "gradient", *BASELINES)

NEGLIGIBLE = 1e-3  # of the best return by the same method and seed
ROUNDING = 1e-9  # of a return of 1


@dataclasses.dataclass(frozen=True)
class Point:
    """What one method found, at one weight and with one seed.

    `status` is "ok", "failed", or "idle" where the evidence supports doing nothing.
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
    machine: Machine,
    method: str,
    seed: int,
    found: Iterable[tuple[float, Cycle | None]],
    why_not_idle: Callable[[float], str | None] = lambda c: None,
) -> list[Point]:
    """Score and judge the cycles of one method and seed, given with their weights.

    A weight without a working cycle is idle, unless `why_not_idle` has a reason to doubt that.
    """
    points = [_scored(machine, method, c, seed, cycle) for c, cycle in found]
    best = max((point.score.weighted_return for point in points if point.score), default=0)

    def judged(point: Point) -> Point:
        worth = point.score.weighted_return if point.score else 0
        if point.status == "failed" or worth > max(NEGLIGIBLE * best, ROUNDING):
            return point
        # At c = 0 the second law itself says that nothing beats doing nothing.
        if point.c > 0 and (doubt := why_not_idle(point.c)):
            return dataclasses.replace(point, status="failed", note=doubt)
        note = point.note or "found nothing better than doing nothing"
        return dataclasses.replace(point, status="idle", note=note)

    return list(map(judged, points))


def _scored(machine: Machine, method: str, c: float, seed: int, cycle: Cycle | None) -> Point:
    if cycle is None:
        return Point(method, c, seed, None, None, "failed", "diverged")
    if set(cycle.bath or ()) == {"none"}:
        return Point(method, c, seed, None, None, "idle", "best left uncoupled")
    try:
        return Point(method, c, seed, cycle, evaluate(machine, cycle, c))
    except NoLimitCycleError:
        return Point(method, c, seed, None, None, "failed", "no limit cycle")
