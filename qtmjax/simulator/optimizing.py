"""Optimising with the model: the search until it has converged, and then the polish."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from qtmjax.cycles import gradient, polish
from qtmjax.cycles.cycle import Cycle
from qtmjax.cycles.gradient import Search
from qtmjax.cycles.scoring import score_of
from qtmjax.cycles.step_maps import in_own_units
from qtmjax.machines.base import Machine
from qtmjax.machines.counting import NoVarianceError
from qtmjax.pipeline.diagnostics import AT_THE_LIMIT
from qtmjax.pipeline.sizing import LONGEST_PERIOD
from qtmjax.preferences import Preference
from qtmjax.results.points import Point, scored
from qtmjax.steps import search as periodic
from qtmjax.support.checks import NoLimitCycleError

MOST_GENERATIONS, MOST_IF_DEAR = 200, 48  # a large state, or a price b, makes each dearer
CHEAP_STATE = 8  # numbers
PATIENCE = 12  # generations in which the returns must have risen, for the search to go on
RISE = 2e-4  # of each return, in the mean over the preferences
SMALL_RETURN = 0.05  # of the largest: the round-off of float32 is not a rise of a smaller one
MOVING_EVERY, MOVES = 3, 8  # generations between moves of the weights, and how many are trials
CONTENDING = 0.003  # of the best return: a cycle that is further behind will not catch up
EQUALLY_GOOD = 1e-4  # of the return, by which a polished cycle must beat one of half its period
SHORT = 4  # steps: such a cycle is polished whatever float32 made of it, as that costs nothing
POLISH_SECONDS = 3  # for one cycle, by the estimate below; never timed
FEWEST_ITERATIONS = 5
MAP_SECONDS, FLOP_SECONDS = 2e-5, 1e-9  # of one exact step, and for the cube of its state


def most_generations(search: Search) -> int:
    cheap = (
        not search.asked.counted and in_own_units(search.machine, False).state_size <= CHEAP_STATE
    )
    return MOST_GENERATIONS if cheap else MOST_IF_DEAR


def converging(search: Search, generations: int | None, may_lengthen: bool) -> Iterator[bool]:
    """Breed, and yield after each generation whether the search has converged.

    Without a number of `generations`, it ends there. Weights that adapt move in the first ones,
    and periods double wherever the efficient end has reached their limit.
    """
    most = generations or most_generations(search)
    recent: list[np.ndarray] = []  # the best merits of the latest generations
    settled = min(MOVING_EVERY * MOVES, most // 2) if search.asked.auto else 0
    for count in range(1, most + 1):
        search.advance()
        if may_lengthen and count % MOVING_EVERY == 0 and _needs_longer_periods(search):
            search.lengthen(2 * search.longest)
            recent, settled = [], settled and min(max(settled, count + 3 * MOVING_EVERY), most - 1)
        if search.asked.auto and (count == max(settled, 1) or count < settled):
            if count >= settled or count % MOVING_EVERY == 0:
                search.move_weights(final=count >= settled)
            recent = []
        recent = [*recent[-PATIENCE:], search.merits().max(1)]
        sizes = np.abs(recent[-1]).clip(SMALL_RETURN * recent[-1].max()).clip(periodic.FLAT)
        converged = len(recent) > PATIENCE and ((recent[-1] - recent[0]) / sizes).mean() < RISE
        yield bool(converged)
        if converged and not generations:
            return


def _needs_longer_periods(search: Search) -> bool:
    merits, longer = search.merits(), 2 * search.longest
    needed = gradient.bytes_needed(search.machine, longer, search.asked.counted)
    if longer > LONGEST_PERIOD or needed > gradient.MOST_BYTES:
        return False
    targeted = [each.least_efficiency > 0 for each in search.asked.listed()]
    best, halved = merits.max(1), merits[:, : search.longest // 2].max(1)
    cramped = merits.argmax(1) + 1 >= AT_THE_LIMIT * search.longest
    cramped &= best - halved > periodic.PROMISING * np.abs(best)
    return bool((cramped & ((best > 0) | targeted)).any())


def polished_points(
    machine: Machine, preferences: Sequence[Preference], lists: Sequence[list[Cycle]], seed: int
) -> list[Point]:
    """Polish the contenders at each preference, and keep the simplest of the best."""
    middle = machine.control(np.zeros((1, machine.controls)))
    size = machine.exact_steps(middle, np.zeros(1, int), np.full(1, machine.dt)).maps.shape[-1]
    found = [_best(machine, *each, size) for each in zip(preferences, lists, strict=True)]
    cycles = (each and each.cycle for each in found)
    points = scored(machine, "gradient", seed, zip(preferences, cycles, strict=True))
    return [
        dataclasses.replace(point, stationarity=best.stationarity)
        if best and point.status == "ok"
        else point
        for point, best in zip(points, found, strict=True)
    ]


def _best(
    machine: Machine, preference: Preference, cycles: list[Cycle], size: int
) -> polish.Polished | None:
    def merit(cycle: Cycle, slack: float = 0) -> tuple[float, float]:
        """Rank by the shortfall of the efficiency, and then by the return."""
        with contextlib.suppress(NoLimitCycleError, NoVarianceError):
            score = score_of(machine, cycle, preference.c, preference.b)
            reached = (score.efficiency or (np.inf if score.reaches(0) else 0)) * (1 + slack)
            return min(reached - preference.least_efficiency, 0), score.weighted_return
        return -np.inf, -np.inf

    def near(found: tuple[float, float], best: tuple[float, float], share: float) -> bool:
        return found >= (best[0], best[1] - share * abs(best[1]))

    rough = {cycle: merit(cycle, CONTENDING) for cycle in cycles}
    if not (rough := {cycle: value for cycle, value in rough.items() if value[0] > -np.inf}):
        return None
    first = max(rough, key=rough.__getitem__)
    contenders = [
        polish.polished(
            machine,
            cycle,
            preference,
            _iterations(machine, cycle, preference, size, len(cycles) == 1),
        )
        for cycle, value in rough.items()
        if len(cycle) <= SHORT
        or near(value, rough[first], CONTENDING * (1 + _halves(first, cycle)))
    ]
    merits = [merit(each.cycle) for each in contenders]
    top = max(merits)
    leader = contenders[merits.index(top)].cycle
    equal = (
        near(value, top, EQUALLY_GOOD if _halves(leader, each.cycle) else polish.BINDING)
        for each, value in zip(contenders, merits, strict=True)
    )
    return min(itertools.compress(contenders, equal), key=lambda each: len(each.cycle))


def _halves(cycle: Cycle, other: Cycle) -> bool:
    return len(other) <= periodic.ABOUT_HALF * len(cycle)


def _iterations(
    machine: Machine, cycle: Cycle, preference: Preference, size: int, alone: bool
) -> int:
    """A large state, or a variance, makes each dear. A very few would not pay.

    They are taken all the same to meet an efficiency, or for a start, which is `alone`.
    """
    maps = len(cycle) * (1 + 2 * machine.controls + cycle.u.size * 4 * (preference.b > 0))
    affordable = POLISH_SECONDS / maps / (MAP_SECONDS + FLOP_SECONDS * size**3)
    if affordable < FEWEST_ITERATIONS and not (preference.least_efficiency or alone):
        return 0
    return int(np.clip(affordable, FEWEST_ITERATIONS, polish.ITERATIONS))
