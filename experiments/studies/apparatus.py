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
from qtmjax.cycles import gradient
from qtmjax.cycles.cycle import from_candidate
from qtmjax.cycles.step_maps import model_of
from qtmjax.machines.base import Machine
from qtmjax.steps import search
from qtmjax.support import pytrees
from qtmjax.surrogate.model import felt_in_a_cycle

QUBIT, OSCILLATOR = common.MACHINES
HARD = "sharp-qubit", "weak-qubit", "wide-oscillator"
SEEDS = "0,1,2"
GENERATIONS, LONGEST = 12, 64  # of the search for the best cycle behind a slow line
BEST_GENERATIONS = 40  # one weight needs fewer than a front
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
        return qtmjax.optimize(machine, c=1, generations=BEST_GENERATIONS, progress=False).cycle(1)
    maps, kept = model_of(machine), np.exp([-1 / line])
    mixes = jax.device_put(machine.power(*np.eye(2))[None])

    def model(x: jax.Array, bath: jax.Array, period: jax.Array) -> jax.Array:
        return jax.device_put(maps)(felt_in_a_cycle(x, period, kept), bath)

    @jax.jit
    def generation(archive: search.Archive, key: jax.Array) -> search.Archive:
        sizes = {"population": gradient.POPULATION, "ascent_steps": gradient.ASCENT_STEPS}
        return search.generation(
            key, archive, model, mixes, contacts=machine.contacts, immigrants=0.2, **sizes
        )

    archive = search.empty_archive(1, LONGEST, machine.controls, 2)
    for key in jax.random.split(jax.random.key(0), GENERATIONS):
        archive = generation(archive, key)
    return from_candidate(machine, pytrees.pick(search.leaders(archive, mixes, 1), (0, 0)))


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
