"""Readings as a user gives them: numbers, arrays or files. A missing one becomes NaN."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from qtmjax.baths import spelling
from qtmjax.files.table import Table, blaming
from qtmjax.files.text import lines_of
from qtmjax.problem import Problem, heat_names
from qtmjax.support import checks
from qtmjax.support.checks import InputError

LARGEST_READING = (
    1e30  # in units of the lowest temperature over dt: beyond single precision, once summed
)
MISSING = re.compile(r"-*|n/?a|none|null|#[a-z/0]+[!?]?", re.IGNORECASE)


def largest(problem: Problem) -> float:
    """Return the size from which a heat flux counts as not finite."""
    return LARGEST_READING / problem.baths.betas.max() / float(problem.dt)


def by_bath(problem: Problem, heats: tuple[Any, ...], named: dict[str, Any]) -> dict[str, Any]:
    """Return arguments that were given in the order of the baths, or as `j_NAME`."""
    names = heat_names(problem)
    found = dict(zip(names, heats, strict=False)) | named
    if found.keys() != set(names) or len(heats) + len(named) != len(names):
        got = " and ".join([f"{len(heats)} in order"] * (bool(heats) or not named) + [*named])
        raise InputError(f"give a heat flux for each bath: {', '.join(names)}; got {got}")
    return {name: found[name] for name in names}


def of_a_step(name: str, value: Any) -> float:
    try:
        return np.nan if value is None else float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number, or None if it is missing, got {value!r}"
        ) from None


def of_a_run(name: str, values: Any, steps: int) -> np.ndarray:
    wanted = f"{name} must hold a real number, or None, for each of the run's {steps} steps"
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array: np.ndarray = np.ma.array(values, float).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}: {error}") from None
    if array.shape != (steps,):
        raise InputError(f"{wanted}, got shape {array.shape}")
    return array


def of_a_file(path: Path, problem: Problem, steps: int) -> np.ndarray:
    """Return each bath's heat flux for each step of a run, from the columns `j_NAME`."""
    lines = lines_of(path)
    columns = {spelling(name): name for name in heat_names(problem)}  # as a table names them
    with blaming(path):
        table = Table(
            lines, re.compile("|".join(map(re.escape, columns))), " or ".join(columns.values())
        )
        where, names, _ = table.header
        for column in (column for column in columns if column not in names):
            raise InputError(f"line {where}: there is no column {columns[column]}")
        values = []
        for line, column, cell in table.cells(columns, gaps=True):
            missing = MISSING.fullmatch(cell)
            values.append(np.nan if missing else table.number(line, columns[column], cell))
        heat_flux = np.reshape(values, (-1, len(columns)))
        if (rows := len(heat_flux)) != steps:
            hints = ["empty rows do not count, so write nan for a missing reading"] * (rows < steps)
            blank = np.isnan(heat_flux).all(1).nonzero()[0]
            hints += [f"line {table.rows[row].number} counts, with no reading" for row in blank[:1]]
            counts = f"it has {rows} rows of readings, and a run has {steps} steps"
            raise InputError("; ".join([counts, *hints[:1]]))
    return heat_flux


def run_named_by(path: Path) -> int:
    """Return the number that follows "run" in a file's name, or else the only one in it."""
    numbers = re.findall(r"run[\s_-]*(\d+)", path.stem.lower()) or re.findall(r"\d+", path.stem)
    if len(numbers) != 1:
        raise InputError(
            f"{path}: the name does not say which run this is; call it as in run-0007.csv, or "
            "give --run"
        )
    with blaming(path):
        return checks.whole_number("the run", int(numbers[0]), least=1)
