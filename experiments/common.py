"""What the experiments share: runs kept on disk, so that a second call only draws or prints."""

import argparse
import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import qtmjax
from qtmjax.api.front import Front
from qtmjax.cli import process
from qtmjax.machines.base import Machine

RUNS = Path("runs")
FIGURES = Path("docs/figures")
MACHINES = qtmjax.QubitFridge(), qtmjax.OscillatorEngine()
# The best returns that long searches on the true models have found, summed over the 13 weights.
BEST_KNOWN = {"qubit-fridge": 9.2399, "oscillator-engine": 7.5266}
SEARCHES = 3  # for a ceiling, since one may miss a family of cycles


def set_up(runs: int = 1, *, large: bool = False) -> None:
    """Do as the command does: a core for each run, a compilation cache, and fewer pauses."""
    process.collect_rarely()
    process.use_cores(runs, large=large)
    process.reuse_compilations()


def study_parser(
    description: str | None, names: Iterable[str], seeds: Sequence[int] = (0,)
) -> argparse.ArgumentParser:
    """Return a parser for the cases of a study, and their seeds."""
    known = list(names)

    def case(name: str) -> str:
        if name not in known:
            raise argparse.ArgumentTypeError(f"{name!r} is none of {', '.join(known)}")
        return name

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", type=case, default=known)
    parser.add_argument("--seeds", type=int, nargs="+", default=list(seeds))
    return parser


def add_no_agent(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-agent", dest="agent", action="store_false", help="only identify and search"
    )


def names_and_seeds(description: str | None, names: Iterable[str]) -> tuple[list[str], list[int]]:
    asked = study_parser(description, names).parse_args()
    return asked.names, asked.seeds


def swept(label: str, machine: Any, *, agent: bool = True, **options: Any) -> Front:
    name = getattr(machine, "machine", machine).name
    out = RUNS / f"{name}-{label}{'' if agent else '-no-agent'}"
    return qtmjax.sweep(machine, agent=agent, out=out, resume=True, **options)


def optimized(label: str, machine: Machine, **options: Any) -> Front:
    out = RUNS / f"{machine.name}-{label}-optimize"
    if (out / "run.json").exists():
        return qtmjax.load(out)
    return qtmjax.optimize(machine, out=out, **options)


def ceiling(machine: Machine) -> Front:
    """Return the best of several searches with the true model."""
    fronts = (optimized(f"seed{seed}", machine, seed=seed) for seed in range(SEARCHES))
    return max(fronts, key=lambda front: summed(front, "gradient"))


def returns(front: Front, method: str) -> np.ndarray:
    """Return the returns by weight and seed. Where there is no cycle, it is 0."""
    seeds = sorted({point.seed for point in front.select(method)})
    return front.to_xarray()["return"].sel(found_by=method, seed=seeds).fillna(0).data


def summed(front: Front, method: str) -> float:
    """Return the mean return over seeds, summed over the weights."""
    return returns(front, method).sum(0).mean()


def share(front: Front, method: str, best: Front) -> str:
    """Return a method's summed return over the ceiling's, and the weights at which it failed."""
    failed = sum(row.failed for row in front.summary(method))
    note = f" ({failed} failed)" if failed else ""
    return f"{summed(front, method) / summed(best, 'gradient'):z.3f}{note}"


def listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:z.3f}" for value in values)


def of_each(fronts: Iterable[Front], figure: Callable[[dict], float]) -> str:
    """Return a whole number from the `run` of each front."""
    return ", ".join(f"{figure(front.run):.0f}" for front in fronts)


def table_row(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(table_row(row), flush=True)
