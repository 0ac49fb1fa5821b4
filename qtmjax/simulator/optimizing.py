"""`optimize` on one machine or a grid: tabulate, search and polish."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from qtmjax.cycles.baselines import best_steady_states
from qtmjax.cycles.cycle import Cycle, from_candidate
from qtmjax.cycles.scoring import score_of
from qtmjax.files.results import folder_name
from qtmjax.machines.base import Machine
from qtmjax.machines.family import Grid
from qtmjax.machines.identified import Identified
from qtmjax.machines.scales import with_scales, with_usable_scales
from qtmjax.machines.tabulation import for_a_cycle, ladder_of, require_small
from qtmjax.preferences import Preference, Preferences
from qtmjax.problem import MEANS
from qtmjax.results.points import Point, baseline_points, scored
from qtmjax.results.record import Record
from qtmjax.search import finalists, polish
from qtmjax.search.finalists import CLOSELY, Finalist
from qtmjax.search.goals import UNSETTLED, Goals
from qtmjax.search.ladder import Ladder
from qtmjax.search.places import Places
from qtmjax.search.search import Held, Search
from qtmjax.settings.tables import MOST_PERIOD, RefinementSettings
from qtmjax.simulator import audit
from qtmjax.steps.actions import Candidate
from qtmjax.steps.limits import Limits
from qtmjax.steps.outputs import output_rows
from qtmjax.support import checks, defaults, host_memory
from qtmjax.support.checks import InputError, NoLimitCycleError
from qtmjax.support.progress import Progress

ARCHIVES = 4  # that are held at once
SIZES = "longest_period, the number of weights, or the machine's levels"
# A table may promise so much more than the exact score gives: of the terms of the return, and of 1.
OVERRATED, NEGLIGIBLE = 0.03, 1e-4
MISLED = (
    "the reduced table of this large state overrated its best cycles, so the finalists were ranked "
    "by their exact scores; give a cycle as start to polish it exactly"
)


def records(
    grid: Grid,
    asked: Preferences,
    start: Cycle | None,
    seed: int,
    generations: int | None,
    longest_period: int | None,
    device: jax.Device,
    progress: Progress,
) -> Iterator[Record]:
    """Yield one for each point of the grid. Each search starts from its neighbour's cycles."""
    machines, found = [noisy.machine for noisy in grid.members], []  # type: ignore[var-annotated]
    settings = RefinementSettings(**({} if generations is None else {"generations": generations}))
    for index, (machine, change) in enumerate(zip(machines, grid.changes, strict=True)):
        began, run = time.perf_counter(), {"warnings": []}  # type: ignore[var-annotated]
        if start is None:
            ladder = ladder_of(machine, asked.counted)
            machine = with_usable_scales(machine, ladder) if asked.adaptive else machine
            machine = with_scales(machine, ladder, counted=asked.counted)
            places = Places.on(machine, asked, ladder)
            longest = longest_period and max(longest_period // _hold(machine), 2)
            search = Search(machine, ladder, places, settings, seed, longest, device, progress.tick)
            alike = index and _alike(machine, machines[grid.neighbour(index)])
            with progress.part(folder_name(change) or "searching"):
                search.run(found[grid.neighbour(index)] if alike else ())
                points, misled = _points_of(machine, search)
            found.append([held for row in search.shortlists() for held in row])
            run = _notes_of(search, ended=generations is not None)
            run["warnings"] += [MISLED] if misled else []
        else:
            machine = with_scales(machine, counted=asked.counted)
            points = _polished_points(machine, start, asked, seed)
        run["warnings"] += audit.of_failures([p for p in points if p.method == "gradient"])
        record = Record.of(
            machine, points, run | {"seconds": {"total": time.perf_counter() - began}}
        )
        yield dataclasses.replace(record, parameters=change | record.parameters)


def require_possible(
    machine: Machine, asked: Preferences, start: Cycle | None, longest: int | None
) -> None:
    if start is not None:
        if asked.auto:
            raise InputError('start polishes one cycle, so give its weights in place of c="auto"')
        if isinstance(start, Cycle) and start.dt is not None and machine.u_slew is not None:
            raise InputError("under u_slew, start must have steps of the machine's own dt")
        score_of(machine, start, b=asked.prices[-1])
        return
    Limits.of(machine).require_room(longest or MOST_PERIOD)
    longest = longest or defaults.LONGEST_PERIOD
    require_small(machine, longest, asked.counted)
    needed = ARCHIVES * 4 * len(asked.listed()) * longest**2 * (machine.controls + 1)
    if needed > host_memory.limit():
        raise InputError(f"this search needs about {needed / 1e9:.3g} GB of memory; lower {SIZES}")


def _hold(machine: Machine) -> int:
    """Return the steps in the shortest action of its table."""
    return machine.hold if isinstance(machine, Identified) else 1


def _alike(a: Machine, b: Machine) -> bool:
    """Whether the cycles of one can be played on the other."""
    forms = ((m.controls, m.contacts, len(m.baths), repr(Limits.of(m))) for m in (a, b))
    return len(set(forms)) == 1


def _notes_of(search: Search, *, ended: bool) -> dict[str, Any]:
    """Return what run.json says of a search. It was `ended` if its generations were given."""
    warnings = []
    if not (search.converged or ended):
        count = search.generations
        warnings += [f"the search had not converged after {count} generations; raise generations"]
    if search.cramped and not search.longest_period:
        warnings += ["the best cycles have about the longest period allowed; raise longest_period"]
    settings = {"seed": search.seed, "generations": search.generations}
    settings["longest_period"] = search.longest_length
    return {"settings": settings, "converged": search.converged, "warnings": warnings}


def _points_of(machine: Machine, search: Search) -> tuple[list[Point], bool]:
    """Polish the winners, and set the best constant controls beside them.

    Also return whether the table misled the search.
    """
    asked, goals, ladder = search.places.reported, search.goals, search.ladder
    pairs = checks.pairs(asked.weights, asked.prices)
    steady = best_steady_states(machine, pairs) if pairs else None
    baseline = baseline_points(machine, asked.weights, steady, asked.prices)
    constants = {p.preference: [Held(_scaled(machine, p.cycle))] for p in baseline if p.cycle}
    shortlists, exact = search.shortlists(), _exact_outputs(machine, ladder)
    best, misled = {}, {}

    def played(candidate: Candidate) -> Cycle | None:
        return from_candidate(machine, candidate, _hold(machine))

    for row, place in enumerate(search.places.rows()):
        goal, shortlist = goals.at(row), shortlists[row] + constants.get(place, [])
        if place not in asked.listed() or not (
            found := finalists.finalists(ladder, shortlist, goal)
        ):
            continue
        winner = _just_efficient(machine, ladder, found[0], goal)
        cycle = played(winner.cycle)
        best[place] = cycle, winner.stationarity
        if _is_overrated(winner.outputs, exact(cycle), goal):
            # A polish may have led them astray too, so every row's cycles also run unpolished.
            ramps = machine.u_slew is not None
            others = [each.cycle for each in found[1:]]
            others += [held.at(1, ramps=ramps) for each in shortlists for held in each]
            soundest = max([cycle, *map(played, others)], key=lambda c: goal.merit(exact(c)))
            misled[place] = MISLED
            if soundest is not cycle:
                best[place] = soundest, None
    return _scored(machine, search.seed, asked, best, misled) + baseline, bool(misled)


def _exact_outputs(machine: Machine, ladder: Ladder) -> Callable[[Cycle | None], np.ndarray]:
    """Return the outputs of a cycle's exact score, in the units of the table."""
    counted = ladder.precise(1).objectives > MEANS
    rows = output_rows(machine, counted) / ladder.units[:, None]

    @functools.cache
    def outputs(cycle: Cycle | None) -> np.ndarray:
        with contextlib.suppress(NoLimitCycleError):
            if cycle is not None:
                score = score_of(machine, cycle)
                readings = [*score.fluxes, score.power_variance] if counted else score.fluxes
                if None not in readings:
                    return rows @ readings
        return np.full(len(rows), UNSETTLED)

    return outputs


def _is_overrated(promised: np.ndarray, exact: np.ndarray, goal: Goals) -> bool:
    """A table that was reduced from a large state can be far wrong for an unusual cycle."""
    return (promised - exact) @ goal.mix > OVERRATED * np.abs(promised) @ goal.mix + NEGLIGIBLE


def _just_efficient(machine: Machine, ladder: Ladder, found: Finalist, goal: Goals) -> Finalist:
    """The table is not quite exact, and an efficiency must be met by the exact score."""

    def reached(each: Finalist) -> tuple[float, float]:
        with contextlib.suppress(NoLimitCycleError):
            if cycle := from_candidate(machine, each.cycle, _hold(machine)):
                score = score_of(machine, cycle)
                return score.efficiency or (np.inf if score.reaches(0) else 0), CLOSELY
        return 0, CLOSELY

    return finalists.aimed(ladder, found.cycle, goal, reached) if goal.least else found


def _polished_points(machine: Machine, start: Cycle, asked: Preferences, seed: int) -> list[Point]:
    """A start may have any durations, so it gets a table of its own steps."""
    x, bath, _ = _scaled(machine, start)
    rows = asked.listed()
    if isinstance(machine, Identified):
        steps = ladder_of(machine, asked.counted).precise(1)
        if machine.hold > 1 or start.dt is not None:
            raise InputError("on an identified model, start must have the steps that were measured")
    else:
        steps, bath = for_a_cycle(machine, bath, start.durations(machine), asked.counted)
    slopes, cycles = polish.slopes_on(steps, bath), {}
    goals = Goals.of(machine, rows, steps.units, steps.objectives)
    for row, place in enumerate(rows):
        found = polish.polished(slopes, x, goals.at(row), Limits.of(machine).slew)
        cycles[place] = Cycle(machine.control(found.x), start.bath, start.dt), found.stationarity
    return _scored(machine, seed, asked, cycles, {})


def _scaled(machine: Machine, cycle: Cycle) -> Candidate:
    u = cycle.u.reshape(len(cycle), *machine.control_shape)
    return Candidate.of(machine.scaled(u).clip(-1, 1), cycle.bath_indices(machine))


def _scored(
    machine: Machine,
    seed: int,
    asked: Preferences,
    found: dict[Preference, tuple[Any, Any]],
    doubts: dict[Preference, str],
) -> list[Point]:
    """Take each cycle with its stationarity. A weight that is in doubt is never called idle."""
    cycles = ((place, found.get(place, [None])[0]) for place in asked.distinct())
    return [
        dataclasses.replace(p, stationarity=found[p.preference][1]) if p.status == "ok" else p
        for p in scored(machine, "gradient", seed, cycles, doubts.get)
    ]
