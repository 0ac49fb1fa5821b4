"""Carrying out `optimize` on one machine or a grid: from the checks to the written fronts."""

import dataclasses
import time
from pathlib import Path
from typing import Any

import jax

from qtmjax.cycles import gradient
from qtmjax.cycles.baselines import best_steady_states
from qtmjax.cycles.cycle import Cycle
from qtmjax.cycles.scoring import score_of
from qtmjax.machines.base import Machine
from qtmjax.machines.family import Grid
from qtmjax.machines.surveying import with_scales
from qtmjax.pipeline import sizing
from qtmjax.preferences import Preferences
from qtmjax.reports import output
from qtmjax.reports.front import Front
from qtmjax.reports.scan import folder_name
from qtmjax.results.points import baseline_points
from qtmjax.runtime import devices, host_memory
from qtmjax.runtime.driver import progress_bar
from qtmjax.simulator import audit, optimizing
from qtmjax.simulator.scouting import first_weights, with_usable_scales
from qtmjax.steps.limits import Limits
from qtmjax.support import checks, defaults
from qtmjax.support.checks import InputError
from qtmjax.surrogate.settings import MOST_PERIOD

ARCHIVES = 4
SIZES = "longest_period, the number of weights, or the machine's levels"


def optimized(
    grid: Grid,
    c: Any = None,
    *,
    b: Any = None,
    efficiency: Any = None,
    start: Cycle | None = None,
    seed: int = defaults.SEED,
    generations: int | None = None,
    longest_period: int | None = None,
    device: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> list[Front]:
    """Return a front for each point of the grid. Each search starts from its neighbour's."""
    machines = [noisy.machine for noisy in grid.members]
    asked = Preferences.checked(c, b, efficiency, machines)
    if generations is not None:
        generations = checks.whole_number("generations", generations, least=1)
    may_lengthen = asked.adaptive and longest_period is None
    if longest_period is None:
        longest_period = max(
            sizing.period_for(Limits.of(machine), defaults.LONGEST_PERIOD) for machine in machines
        )
    longest = checks.whole_number("longest_period", longest_period, least=4, most=MOST_PERIOD)
    seed = checks.whole_number("seed", seed)
    for machine in machines:
        if start is not None:
            _require_start(machine, start, asked)
        else:
            sizing.require_room(Limits.of(machine), longest)
            gradient.require_small(machine, longest, asked.counted)
    # The archive has a cycle of every period for each preference, and a generation some copies.
    needed = ARCHIVES * 4 * len(asked.listed()) * longest**2 * (machines[0].controls + 1)
    if start is None and needed > host_memory.limit():
        raise InputError(f"this search needs about {needed / 1e9:.3g} GB of memory; lower {SIZES}")
    used = [devices.first_local(devices.visible(device))]

    fronts: list[Front] = []
    searches: list[gradient.Search] = []
    with output.claimed_directory(out, reuse=overwrite, sizes=SIZES) as directory:
        output.say(f"{machines[0].name}: gradient search on {devices.describe(used)}", progress)
        for index, (machine, change) in enumerate(zip(machines, grid.changes, strict=True)):
            began = time.perf_counter()
            machine = with_usable_scales(machine) if asked.auto else machine
            machine, run = with_scales(machine, counted=asked.counted), _run(asked, used)
            found, lists = asked, [[start] for _ in asked.listed() if start]
            if start is None:
                search = gradient.Search(
                    machine, first_weights(asked, machine), longest, seed, used[0]
                )
                if index and _alike(machine, machines[grid.neighbour(index)]):
                    search.start_from(searches[grid.neighbour(index)])
                label = folder_name(change) or "searching"
                run |= _searched(search, generations, may_lengthen, label, progress)
                searches.append(search)
                found, lists = search.asked, search.shortlists()
            front = _front(machine, found, lists, seed, run, searched=start is None)
            front.run["seconds"] = {"total": time.perf_counter() - began}
            front = dataclasses.replace(front, parameters=change | front.parameters)
            fronts.append(output.written(front, directory, change, grid.changes))
    output.warn_of(fronts, grid.changes)
    return fronts


def _require_start(machine: Machine, start: Cycle, asked: Preferences) -> None:
    if asked.auto:
        raise InputError('start polishes one cycle, so give its weights in place of c="auto"')
    if isinstance(start, Cycle) and start.dt is not None and machine.u_slew is not None:
        raise InputError("under u_slew, start must have steps of the machine's own dt")
    score_of(machine, start, b=asked.prices[-1])


def _alike(a: Machine, b: Machine) -> bool:
    """Whether the cycles of one can be played on the other."""
    forms = ((m.controls, m.contacts, len(m.baths), repr(Limits.of(m))) for m in (a, b))
    return len(set(forms)) == 1


def _run(asked: Preferences, used: list[jax.Device]) -> dict[str, Any]:
    return {"command": "optimize", **asked.as_dict(), **output.environment(used), "warnings": []}


def _searched(
    search: gradient.Search, generations: int | None, may_lengthen: bool, label: str, shown: bool
) -> dict[str, Any]:
    """Carry out the search, and return what run.json says of it."""
    with progress_bar(generations or optimizing.most_generations(search), shown) as bar:
        bar.set_description_str(label)
        for converged in optimizing.converging(search, generations, may_lengthen):  # noqa: B007
            bar.update()
        bar.total = bar.n
    settings = {"generations": search.generations, "longest_period": search.longest}
    still_rising = f"the search had not converged after {search.generations} generations"
    return {
        "settings": {"seed": search.seed, **settings},
        "converged": converged,
        "warnings": [] if converged or generations else [f"{still_rising}; raise generations"],
    }


def _front(
    machine: Machine,
    asked: Preferences,
    lists: list[list[Cycle]],
    seed: int,
    run: dict[str, Any],
    *,
    searched: bool,
) -> Front:
    pairs = checks.pairs(asked.weights, asked.prices)
    steady = best_steady_states(machine, pairs) if pairs and searched else None
    baseline = baseline_points(machine, asked.weights, steady, asked.prices)
    constants = {point.preference: [point.cycle] for point in baseline if point.cycle}
    own = {p: each + constants.get(p, []) for p, each in zip(asked.listed(), lists, strict=True)}
    points = optimizing.polished_points(machine, list(own), list(own.values()), seed)
    run["warnings"] += audit.of_failures(points)
    return output.front_of(machine, points + baseline, run)
