"""What the experiments share: runs kept on disk, so that a second call only draws or prints."""

import argparse
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import qtmjax
from qtmjax.cli import process
from qtmjax.machines.base import Machine
from qtmjax.reports.front import Front

RUNS = Path("runs")
FIGURES = Path("docs/figures")
MACHINES = qtmjax.QubitFridge(), qtmjax.OscillatorEngine()
LONG_SEARCH = 200  # generations


def set_up(runs: int = 1, *, large: bool = False) -> None:
    """Do as the command does: a core for each run, a compilation cache, and fewer pauses."""
    process.collect_rarely()
    process.use_cores(runs, large=large)
    process.reuse_compilations()


def names_and_seeds(description: str | None, names: Iterable[str]) -> tuple[list[str], list[int]]:
    """Read from the command line which cases of a study to run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", default=list(names))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    asked = parser.parse_args()
    return asked.names, asked.seeds


def swept(label: str, machine: Any, **options: Any) -> Front:
    name = getattr(machine, "machine", machine).name
    return qtmjax.sweep(machine, out=RUNS / f"{name}-{label}", resume=True, **options)


def ceiling(machine: Machine, label: str = "optimize", **options: Any) -> Front:
    """By default the search goes on long after it seems to have converged."""
    out = RUNS / f"{machine.name}-{label}"
    if (out / "run.json").exists():
        return qtmjax.load(out)
    return qtmjax.optimize(machine, out=out, **({"generations": LONG_SEARCH} | options))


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


def table_row(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(table_row(row), flush=True)
