"""Cycle files: one row a step, with a column `u` and optionally `bath` and `dt`."""

import difflib
import math
import re
from pathlib import Path

import numpy as np

from qtmjax.cycles.cycle import Cycle
from qtmjax.files import paths
from qtmjax.files.table import Header, Table, blaming
from qtmjax.files.text import lines_of
from qtmjax.problem import Problem
from qtmjax.support import checks
from qtmjax.support.checks import InputError

CONTROL = re.compile(r"u\d*")
WORDS_FOR_DT = ("td", "dtt", "ddt", "deltat", "δt", "duration", "durations", "timestep")


def _columns(header: Header) -> list[str]:
    """Return the columns that we use, the controls first."""
    where = f"line {header.number}"
    controls = sorted(filter(CONTROL.fullmatch, header.names), key=lambda name: (len(name), name))
    if "u" in controls:
        controls = ["u"]
    used = controls + [name for name in ("bath", "dt") if name in header.names]
    # Other columns are ignored, unless one looks like a slip for a column that is missing.
    for name in header.names:
        for meant, near in (
            ("dt", name in WORDS_FOR_DT),
            ("bath", difflib.get_close_matches(name, ["bath"], cutoff=0.75)),
        ):
            if near and meant not in used and name not in ("path", "batch"):
                raise InputError(f"{where}: unknown column {name!r}; did you mean {meant!r}?")
    return used


def _value(table: Table, line: int, name: str, cell: str) -> float | str:
    if not cell:
        raise InputError(f"line {line}: {name} is empty")
    if name == "bath":
        return cell
    value = table.number(line, name, cell)
    if not math.isfinite(value):
        raise InputError(f"line {line}: {name} must be finite, got {cell!r}")
    if name == "dt" and value < 0:
        raise InputError(f"line {line}: dt must not be negative, got {cell}")
    return value


def _parse(text: list[str], problem: Problem | None) -> Cycle:
    table = Table(text, CONTROL, "u", bare=True)
    values: dict[str, list] = {name: [] for name in _columns(table.header)}
    steps = len(table.rows)
    checks.whole_number("the number of steps in a cycle", steps, most=checks.MOST_CYCLE_STEPS)
    for line, name, cell in table.cells(values):
        values[name].append(_value(table, line, name, cell))
    bath, dt = values.pop("bath", None), values.pop("dt", None)
    cycle = Cycle(np.transpose(list(values.values())), bath, dt)
    if problem:
        cycle.require_fit(problem, lambda step: f"line {table.rows[step].number}")
    return cycle


def read_cycle(path: str | Path, machine: Problem | None = None) -> Cycle:
    """Read a cycle from a text file with a row for each step.

    Args:
        path: a file with a column `u`, or `u1`, `u2` …, and perhaps `bath` and `dt`.
        machine: if it is given, the cycle must be one that this machine can run.

    Returns:
        The cycle.

    Raises:
        InputError: with the line, if anything is wrong or ambiguous.

    Example:
        >>> np.savetxt("cycle.csv", [0.8, 0.6], header="u")
        >>> qtmjax.read_cycle("cycle.csv").u
        array([0.8, 0.6])
    """
    lines = lines_of(paths.expanded(path))
    with blaming(path):
        return _parse(lines, machine)


def as_text(cycle: Cycle, problem: Problem) -> str:
    """Return the file of a cycle, with every digit, so that it scores the same when read back."""
    controls = cycle.u.reshape(len(cycle), -1).T.tolist()
    names = ["u"] if len(controls) == 1 else [f"u{k + 1}" for k in range(len(controls))]
    columns = dict(zip(names, controls, strict=True))
    if cycle.bath:
        columns["bath"] = cycle.bath
    columns["dt"] = cycle.durations(problem).tolist()
    return "".join(
        ",".join(map(str, row)) + "\n" for row in (columns, *zip(*columns.values(), strict=True))
    )
