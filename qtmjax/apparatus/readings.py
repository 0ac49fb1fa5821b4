"""Readings as a user gives them: numbers, arrays or files. A missing one becomes NaN."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qtmjax.apparatus.batch import Run
from qtmjax.baths import NONE, spelling
from qtmjax.files.table import MISSING, NUMBER, Table, blaming
from qtmjax.files.text import lines_of
from qtmjax.problem import Problem, heat_names
from qtmjax.support import checks
from qtmjax.support.checks import InputError

LARGEST_READING = (
    1e30  # in units of the lowest temperature over dt: beyond single precision, once summed
)
AS_PLAYED = 0.02  # of the range, by which a control that was rounded or read back may differ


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


class File(NamedTuple):
    heat_flux: np.ndarray  # steps × baths
    unit: str  # as the header has it, if it does
    played: dict[str, list[str]]  # the cells of `u` and `bath`, if it has them too


def of_a_file(path: Path, problem: Problem, steps: int) -> File:
    """Return each bath's heat flux for each step of a run, from the columns `j_NAME`."""
    lines = lines_of(path)
    columns = {spelling(name): name for name in heat_names(problem)}  # as a table names them
    with blaming(path):
        table = Table(
            lines, re.compile("|".join(map(re.escape, columns))), " or ".join(columns.values())
        )
        where, names, *_ = table.header
        for column in (column for column in columns if column not in names):
            raise InputError(f"line {where}: there is no column {columns[column]}")
        units = dict(zip(columns.values(), table.units(columns), strict=True))
        if len(distinct := set(map(_plain_unit, units.values())) - {""}) > 1:
            each = " and ".join(f"{name} in {unit}" for name, unit in units.items() if unit)
            raise InputError(f"it has {each}; give every heat flux in the unit of the problem")
        table.count_empty_rows(steps)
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
        for name in np.array([*columns.values()])[np.isnan(heat_flux).all(0)]:
            raise InputError(
                f"its column {name} holds no reading; `learn lose` goes on without a run"
            )
        played: dict[str, list[str]] = {n: [] for n in _actions(problem) if names.count(n) == 1}
        for _, name, cell in table.cells(played) if played else ():
            played[name].append(cell)
    return File(heat_flux, "".join(distinct), played)


def _plain_unit(unit: str) -> str:
    plain = re.sub("[µμ]", "u", unit.replace(" ", ""))
    return re.sub("(?i)(watt|volt)s?$", lambda word: word[0][0].upper(), plain)


def _actions(problem: Problem) -> list[str]:
    controls = ["u"] if problem.controls == 1 else [f"u{k + 1}" for k in range(problem.controls)]
    return controls + ["bath"] * problem.switchable


def disagreement(file: File, run: Run, problem: Problem) -> str | None:
    """Say where the controls that a file carries are not those of this run."""
    u, span = run.u.reshape(len(run), -1), np.ravel(problem.u_max - problem.u_min)
    for name, cells in file.played.items():
        k = _actions(problem).index(name)
        for step, cell in enumerate(cells):
            if MISSING.fullmatch(cell) and (name != "bath" or spelling(cell) != NONE):
                continue
            number = float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else None
            if run.bath and name == "bath":
                due: Any = run.bath[step]
                same = spelling(cell) == spelling(due) or number == problem.contact_index(due)
            else:
                due = f"{u[step, k]:.6g}"
                same = number is not None and not abs(number - u[step, k]) > AS_PLAYED * span[k]
            if not same:
                return f"in step {step + 1} its {name} is {cell}, and run {run.number} has {due}"
    return None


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
