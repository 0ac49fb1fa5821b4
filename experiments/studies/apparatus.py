"""`Learner` at c = 1 on one unbroken trajectory of a simulator: its result, and its pauses.

Give the names of some cases, or none for all. A name may end in seeds, as in `noise:0,2`.
"""

import dataclasses
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np

import qtmjax
from experiments import common
from experiments.machines import unlike
from experiments.machines.wired import Wired
from experiments.studies.noise import mean_sizes
from qtmjax.cycles.cycle import from_candidate
from qtmjax.machines.base import Machine
from qtmjax.machines.tabulation import tabulate
from qtmjax.preferences import Preferences
from qtmjax.search.finalists import finalists
from qtmjax.search.ladder import Ladder
from qtmjax.search.places import Places
from qtmjax.search.search import Search
from qtmjax.settings.tables import RefinementSettings

QUBIT, OSCILLATOR = common.MACHINES
HARD = "sharp-qubit", "weak-qubit", "wide-oscillator"
SEEDS = "0,1,2"
SETTLING = 200  # periods of a line


class Case(NamedTuple):
    machine: Machine
    faults: Mapping[str, Any] = MappingProxyType({})  # the drift is in best powers
    noise: float = 0  # in mean sizes of each flux in the best cycle
    noisy: bool = False
    more: int = 0  # steps, given afterwards
    max_steps: int | None = None


CASES = {
    "clean": Case(QUBIT),
    "faults": Case(QUBIT, {"line": 3, "delay": 20, "inertia": 10, "drift": 3, "outliers": 0.005}),
    "slew": Case(dataclasses.replace(QUBIT, u_slew=0.05), {"delay": 12}),
    "dwell": Case(dataclasses.replace(OSCILLATOR, u_slew=0.05, bath_dwell=8)),
    "noise": Case(OSCILLATOR, noise=1),
    "heavy-noise": Case(OSCILLATOR, noise=3, noisy=True, more=1_000_000),
    **{name: Case(unlike.MACHINES[name](), max_steps=600_000) for name in HARD},
}


def best_cycle(machine: Machine, line: float) -> qtmjax.Cycle:
    """Return the cycle of most power, by a search with the true model and the true line."""
    if not line:
        return qtmjax.optimize(machine, c=1, progress=False).cycle(1)
    ladder = Ladder(dataclasses.replace(tabulate(machine), line=np.exp([-1 / line])).held)
    places = Places.on(machine, Preferences((1.0,)), ladder)
    search = Search(machine, ladder, places, RefinementSettings(), seed=0).run()
    row = places.rows().index(*places.asked.listed())
    winner, *_ = finalists(ladder, search.shortlists()[row], search.goals.at(row))
    return from_candidate(machine, winner.cycle)


def power(machine: Machine, cycle: qtmjax.Cycle, line: float) -> float:
    felt = Wired(1, line=line).felt(np.tile(cycle.u, SETTLING))[-len(cycle) :]
    return qtmjax.evaluate(machine, qtmjax.Cycle(felt, cycle.bath)).power


@jax.jit
def played(machine: Machine, state: jax.Array, u: jax.Array, bath: jax.Array) -> Any:
    return jax.lax.scan(machine.step, state, qtmjax.Action(u, bath))


def rows(name: str, seeds: list[int], **options: Any) -> Iterator[list[object]]:
    """Yield a row for each seed, and another if it is given more steps."""
    machine, faults, noise, noisy, more, max_steps = CASES[name]
    line = faults.get("line", 0)
    best = best_cycle(machine, line)
    most, deviations = power(machine, best, line), noise * mean_sizes(machine, best)
    terms = {n: v for n, v in vars(machine.problem()).items() if not n.endswith("0")}
    for seed in seeds:
        learner = qtmjax.Learner(
            **terms, c=1, noisy=noisy, max_steps=max_steps, seed=seed, progress=False, **options
        )
        wired = Wired(most, **faults, noise=deviations / most, seed=seed)
        state, longest = machine.initial_state(), 0.0
        for steps in (0, more)[: 1 + bool(more)]:
            if steps:
                learner.extend(steps)
            while not learner.done:
                start, runs = time.process_time(), learner.ask_runs()
                longest = max(longest, time.process_time() - start)
                for run in runs:
                    bath = qtmjax.Cycle(run.u, run.bath).bath_indices()
                    state, heat_flux = played(machine, state, wired.felt(run.u), bath)
                    learner.tell_run(run, *wired.read(np.array(heat_flux, float)).T)
            (cycle,), (score,) = learner.cycles(), learner.scores()
            yield [
                name,
                seed,
                f"{learner.steps:,}",
                f"{power(machine, cycle, line) / most:.3f}",
                f"{score.power / most:.3f} ± {score.power_error / most:.3f}",
                f"{longest:.0f} s",
                learner.wiring,
                "; ".join(warning.split(";")[0] for warning in learner.warnings()),
            ]


if __name__ == "__main__":
    common.set_up()
    warnings.simplefilter("ignore")  # the table has them
    asked = [each.partition(":") for each in sys.argv[1:] or CASES]
    common.print_table(
        ("case", "seed", "steps", "power / best", "measured", "longest pause", "found", "warnings"),
        (
            row
            for name, _, seeds in asked
            for row in rows(name, [int(seed) for seed in (seeds or SEEDS).split(",")])
        ),
    )
