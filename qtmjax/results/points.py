"""One scored cycle, and its status."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from qtmjax.baths import NONE
from qtmjax.cycles.baselines import Tuned
from qtmjax.cycles.cycle import Cycle
from qtmjax.cycles.scoring import Score, score_of
from qtmjax.cycles.validity import breach
from qtmjax.machines.base import Machine
from qtmjax.machines.counting import NoVarianceError
from qtmjax.preferences import Preference
from qtmjax.support import checks
from qtmjax.support.checks import NoLimitCycleError

AGENTS = ("sac", "sac-state")
BASELINES = ("trapezoid", "otto", "steady")
METHODS = (*AGENTS, "refined", "gradient", *BASELINES)

ROUNDING = 1e-9  # of the power's part in a return, from which the costs are taken away


@dataclasses.dataclass(frozen=True)
class Point:
    """What one method found, at one weight `c` and price `b`, and with one seed.

    With a `least_efficiency`, `c` is 1 and the cycle must have at least that efficiency.
    `status` is "ok", "failed", or "idle" where the evidence supports doing nothing.
    `cycle` and `score` are None where there is nothing to score, and `note` then says why.

    An agent's cycle is a stretch of a rollout of its policy. `policy_return` is what that whole
    rollout measured, and `aperiodicity` is the RMS change of its actions over one period, with
    controls scaled to [-1, 1] and another bath counting as 1.

    `stationarity` says how well the conditions for an optimum hold for a polished cycle: the share
    of the return that its remaining slope would add, over half the range of every control.

    Example:
        >>> point = front.select()[-1]
        >>> point.c, point.status, len(point.cycle)
        (1.0, 'ok', 2)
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
    least_efficiency: float = 0.0
    stationarity: float | None = None

    @property
    def preference(self) -> Preference:
        return Preference(self.c, self.b, self.least_efficiency)

    @property
    def meets_its_efficiency(self) -> bool:
        return bool(self.score and self.score.reaches(self.least_efficiency))

    def order(self) -> tuple[float, ...]:
        return METHODS.index(self.method), self.seed, self.b, self.least_efficiency, self.c


def scored(
    machine: Machine,
    method: str,
    seed: int,
    found: Iterable[tuple[tuple[float, ...], Cycle | None]],
    why_not_idle: Callable[[Preference], str | None] = lambda preference: None,
) -> list[Point]:
    """Score and judge the cycles of one method and seed, each given with its preference.

    A weight without a working cycle is idle, unless `why_not_idle` has a reason to doubt that.
    """
    points = []
    for preference, cycle in found:
        c, b, least = Preference(*preference)
        point = Point(method, c, seed, cycle, None, b=b, least_efficiency=least)
        points.append(_scored(machine, point))
    scores = [point.score for point in points if point.score]
    if any(point.b for point in points):  # then every variance is counted, and so stored
        for score in scores:
            score._counted()
    highest = max((score.efficiency or 0 for score in scores), default=0)

    def judged(point: Point) -> Point:
        if point.least_efficiency and not point.meets_its_efficiency:
            name = f"{machine.efficiency_name} {point.least_efficiency:g}"
            note = f"{name} was not reached; the highest was {highest:.6g}"
            return dataclasses.replace(point, status="failed", note=note)
        if point.status == "failed" or point.least_efficiency or _beats_idling(machine, point):
            return point
        # At c = 0 the second law itself says that nothing beats doing nothing.
        if point.c > 0 and (reason := why_not_idle(point.preference)):
            return dataclasses.replace(point, status="failed", note=reason)
        note = point.note or "found nothing better than doing nothing"
        return dataclasses.replace(point, status="idle", note=note)

    return list(map(judged, points))


def _beats_idling(machine: Machine, point: Point) -> bool:
    """A score's heat fluxes are free of round-off, so even a small return is a true one."""
    if point.score is None or point.score.power <= point.score._least_flux:
        return False
    gain = (1 - point.b) * point.c * point.score.power / (machine.p0 or np.inf)
    return point.c > 0 and point.score.weighted_return > ROUNDING * gain


def _scored(machine: Machine, point: Point) -> Point:
    def unscored(status: str, note: str) -> Point:
        return dataclasses.replace(point, cycle=None, status=status, note=note)

    if point.cycle is None:
        return unscored("failed", "diverged")
    if set(point.cycle.bath or ()) == {NONE}:
        return unscored("idle", "best left uncoupled")
    try:
        if reason := breach(machine, point.cycle):
            return unscored("failed", reason)
        return dataclasses.replace(point, score=score_of(machine, point.cycle, point.c, point.b))
    except NoLimitCycleError:
        return unscored("failed", "no limit cycle")
    except NoVarianceError as reason:
        return unscored("failed", str(reason))


def baseline_points(
    machine: Machine,
    weights: tuple[float, ...],
    found: Tuned,
    prices: Sequence[float] = (0.0,),
) -> list[Point]:
    """Return the scored baseline, or nothing for a machine that has none."""
    pairs = checks.pairs(weights, prices)
    return scored(machine, found[0], 0, zip(pairs, found[1], strict=True)) if found else []
