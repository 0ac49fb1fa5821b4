"""One scored cycle, and its status."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

from qtmjax.baths import NONE
from qtmjax.cycles.baselines import Tuned
from qtmjax.cycles.cycle import Cycle
from qtmjax.cycles.scoring import Score, evaluate
from qtmjax.machines.base import Machine
from qtmjax.machines.counting import NoVarianceError
from qtmjax.periodic.search import EQUALLY_GOOD
from qtmjax.support import checks
from qtmjax.support.checks import NoLimitCycleError

AGENTS = ("sac", "sac-state")
BASELINES = ("trapezoid", "otto", "steady")
METHODS = (*AGENTS, "refined", "gradient", *BASELINES)

NEGLIGIBLE = 1e-3  # of the best return by the same method and seed
ROUNDING = 1e-9  # of a return of 1


@dataclasses.dataclass(frozen=True)
class Point:
    """What one method found, at one weight `c` and price `b`, and with one seed.

    `status` is "ok", "failed", or "idle" where the evidence supports doing nothing.
    `cycle` and `score` are None where there is nothing to score, and `note` then says why.

    An agent's cycle is a stretch of a rollout of its policy. `policy_return` is what that whole
    rollout measured, and `aperiodicity` is the RMS change of its actions over one period, with
    controls scaled to [-1, 1] and another bath counting as 1.
    """

    method: str
    c: float
    seed: int
    cycle: Cycle | None
    score: Score | None
    status: str = "ok"
    note: str = ""
    b: float = 0.0
    policy_return: float | None = None
    aperiodicity: float | None = None

    def order(self) -> tuple[int, int, float, float]:
        return METHODS.index(self.method), self.seed, self.b, self.c


def scored(
    machine: Machine,
    method: str,
    seed: int,
    found: Iterable[tuple[tuple[float, float], Cycle | None]],
    why_not_idle: Callable[[float, float], str | None] = lambda c, b: None,
) -> list[Point]:
    """Score and judge the cycles of one method and seed, each given with its (c, b).

    A pair without a working cycle is idle, unless `why_not_idle` has a reason to doubt that.
    """
    points = [_scored(machine, Point(method, c, seed, cycle, None, b=b)) for (c, b), cycle in found]
    best = max(map(_comparable_return, points), default=0)
    if any(point.b for point in points):  # then every variance is counted, and so stored
        for score in (point.score for point in points if point.score):
            score._counted()

    def judged(point: Point) -> Point:
        if point.status == "failed" or _comparable_return(point) > max(NEGLIGIBLE * best, ROUNDING):
            return point
        # At c = 0 the second law itself says that nothing beats doing nothing.
        if point.c > 0 and (reason := why_not_idle(point.c, point.b)):
            return dataclasses.replace(point, status="failed", note=reason)
        note = point.note or "found nothing better than doing nothing"
        return dataclasses.replace(point, status="idle", note=note)

    return list(map(judged, points))


def _comparable_return(point: Point) -> float:
    """Return the return without its factor 1 - b, so that all prices can be compared."""
    return point.score.weighted_return / (1 - point.b) if point.score else 0


def _scored(machine: Machine, point: Point) -> Point:
    def unscored(status: str, note: str) -> Point:
        return dataclasses.replace(point, cycle=None, status=status, note=note)

    if point.cycle is None:
        return unscored("failed", "diverged")
    if set(point.cycle.bath or ()) == {NONE}:
        return unscored("idle", "best left uncoupled")
    try:
        return dataclasses.replace(point, score=evaluate(machine, point.cycle, point.c, point.b))
    except NoLimitCycleError:
        return unscored("failed", "no limit cycle")
    except NoVarianceError as reason:
        return unscored("failed", str(reason))


def steady_unless_beaten(driven: Point, steady: Point) -> Point:
    """Report a single step where no drive is clearly better. Both must have used the model."""
    beaten = (1 - EQUALLY_GOOD) * _comparable_return(driven) > _comparable_return(steady)
    if beaten or steady.status != "ok":
        return driven
    return dataclasses.replace(steady, method=driven.method, seed=driven.seed)


def baseline_points(
    machine: Machine,
    weights: tuple[float, ...],
    found: Tuned,
    prices: Sequence[float] = (0.0,),
) -> list[Point]:
    """Return the scored baseline, or nothing for a machine that has none."""
    pairs = checks.pairs(weights, prices)
    return scored(machine, found[0], 0, zip(pairs, found[1], strict=True)) if found else []
