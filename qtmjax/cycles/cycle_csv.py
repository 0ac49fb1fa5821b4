"""Cycle files: one row a step, with a column `u` and optionally `bath`, `dt` and `time`."""

import difflib
import re
from pathlib import Path

import numpy as np

from qtmjax.baths import NONE, spelling
from qtmjax.cycles.cycle import Cycle
from qtmjax.files import header, paths, times
from qtmjax.files.table import Table, lines_of
from qtmjax.files.text import blaming
from qtmjax.problem import Problem
from qtmjax.support.checks import InputError
from qtmjax.support.defaults import TWO_BATHS

CONTROL = re.compile(r"u\d*")
DURATION = re.compile(rf"(dt|δt|∆t|deltat|(step)?durations?|dauer){times.SECONDS}?")
NEARLY_DT = re.compile(r"td|dtt|ddt|tau|τ|length|dwell|hold|step(s|size|length)|.*time.*")
EMPTY = re.compile(r"-*|nan|n/?a|end", re.IGNORECASE)  # in the row that closes a period


def _parse(lines: list[str], problem: Problem | None) -> Cycle:
    head = header.found(lines, CONTROL, "u", bare=True)
    controls = sorted(filter(CONTROL.fullmatch, head.names), key=lambda name: (len(name), name))
    controls = ["u"] if "u" in controls else controls
    baths = ["bath"] if "bath" in head.names else []
    dt = sorted(filter(DURATION.fullmatch, head.names), key="dt".__ne__)[:1]
    ends = [] if dt else list(filter(times.END.fullmatch, head.names))[:1]
    numeric = [*controls, *dt, *ends]
    table = Table(lines, head, [*numeric, *baths], times.columns(head))
    table.keep(~table.blank)
    if len(table) > 1 and _holds_units(table, problem):
        table.keep(slice(1, None))
    if len(table):
        table.require_whole_last_number(max(table.cells, key=head.names.index), by_a_program=False)
    time = times.sort(table)
    if time and dt and not _are_times(table, time):
        time = None
    _refuse_slips(table, timed=bool(time or dt or ends))

    starts = _finite(table, [time])[time] if time else None
    if time and len(table) > 1 and all(EMPTY.fullmatch(table.cells[u][-1]) for u in controls):
        table.keep(slice(-1))  # the last time only closes the period
    values = _finite(table, numeric)
    u, bath = np.transpose([values[name] for name in controls]), table.cells.get("bath")
    if bath is not None and not all(bath):
        raise InputError(f"line {table.lines[np.argmax(bath == '')]}: bath is empty")
    durations = None
    if dt or ends:
        durations = _stated(table, (dt or ends)[0], values[(dt or ends)[0]], starts)
    elif starts is not None and len(starts) > 1:
        durations = _between(table, starts, u)
    steps = slice(None if durations is None else len(durations))
    cycle = Cycle(u[steps], None if bath is None else bath[steps], durations)
    if problem:
        cycle.require_fit(problem, lambda step: f"line {table.lines[step]}")
    return cycle


def _holds_units(table: Table, problem: Problem | None) -> bool:
    """Whether the first row gives units. A step that was mistyped must not pass for them."""
    first = {name: cells[0] for name, cells in table.cells.items()}
    bath = first.pop("bath", None)
    if any(map(header.NUMERIC.search, first.values())):
        return False
    if bath is not None:
        known = {*table.cells["bath"][1:], *(problem.baths if problem else TWO_BATHS), NONE}
        return spelling(bath) not in map(spelling, known)
    words = [cell for cell in first.values() if cell.isalpha() and len(cell) > 3]
    return len(first) > 1 or not words or words[0].lower().startswith(("volt", "unit"))


def _are_times(table: Table, column: str) -> bool:
    """Beside a column of durations, a clock only dates the rows, and a `t` may count them."""
    found, is_clock = times.values(table, column)
    return not is_clock and not (column in "tT" and found[0] in (0, 1) and all(np.diff(found) == 1))


def _refuse_slips(table: Table, *, timed: bool) -> None:
    """Other columns are ignored, unless one looks like a column that is missing."""
    head = table.header
    for name in (name for name in head.names if name not in table.cells):
        meant = None
        if not timed and NEARLY_DT.fullmatch(name):
            meant = "'dt', the duration of each step, or 'time', its start"
        elif "bath" not in head.names and name not in ("path", "batch"):
            meant = "'bath'" if difflib.get_close_matches(name, ["bath"], cutoff=0.75) else None
        if meant:
            raise InputError(f"line {head.line}: unknown column {name!r}; did you mean {meant}?")


def _finite(table: Table, names: list[str]) -> dict[str, np.ndarray]:
    found = table.numbers({name: name for name in names})
    for name, values in found.items():
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            cell = table.cells[name][row]
            raise InputError(f"line {table.lines[row]}: {name} must be finite, got {cell!r}")
    return found


def _stated(table: Table, name: str, values: np.ndarray, starts: np.ndarray | None) -> np.ndarray:
    """Return the durations that a column of them, or of ends, gives. Any times must agree."""
    dt = values
    if not DURATION.fullmatch(name):
        dt = np.diff(values, prepend=0) if starts is None else values - starts[: len(values)]
    for row in np.flatnonzero(dt < 0)[:1]:
        raise InputError(f"line {table.lines[row]}: dt must not be negative, got {dt[row]:g}")
    if starts is not None:
        apart = np.diff(starts)
        wrong = np.abs(apart - dt[: len(apart)]) > times.JITTER * dt.mean()
        as_ends = len(starts) == len(dt) and np.allclose(apart, dt[1:], rtol=times.JITTER, atol=0)
        if wrong.any() and not as_ends:
            row = wrong.argmax()
            raise InputError(
                f"line {table.lines[row]}: {name} gives this step a duration of {dt[row]:.9g}, but "
                f"the next time is {apart[row]:.9g} later; delete the column that is wrong"
            )
    return dt


def _between(table: Table, starts: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the durations that the times give. The last row may be a step, or close the period."""
    dt = np.diff(starts)
    if not dt.any():
        raise InputError(f"line {table.lines[-1]}: every time is {starts[0]:g}; give a column dt")
    dt = np.array([float(f"{each:.12g}") for each in dt.tolist()])  # 0.3 - 0.2 is meant to be 0.1
    if len(dt) == len(u):
        return dt
    bath = np.array([*map(spelling, table.cells.get("bath", [""] * len(u)))])
    alike = np.isclose(u, np.roll(u, 1, 0), rtol=0, atol=1e-9 * np.abs(u).max()).all(1)
    alike &= bath == np.roll(bath, 1)  # as the row before; the first is held against the last
    turns = np.ptp(np.sign(np.diff(table.lines)))  # whether the rows had to be sorted one by one
    if starts[0] > 0 and (turns or len(u) == 2):
        cause = "the times do not begin at 0, so they may be starts, ends or durations"
    elif np.ptp(dt) > 2 * times.JITTER * dt.mean():
        if alike[0] or alike[-1]:
            return dt
        cause = "the times are uneven, so nothing says how long this last step lasts"
    elif alike.all() or not (alike[0] or (alike[-1] and alike.sum() == 1)):
        return np.append(dt, dt.mean() if np.ptp(dt) else dt[0])
    else:
        cause = "this last row repeats another, so it may be a step or the end of the period"
    raise InputError(
        f"line {table.lines[-1]}: {cause}; give a column dt, or end with a row that has only the "
        "time at which the period ends"
    )


def read_cycle(path: str | Path, machine: Problem | None = None) -> Cycle:
    """Read a cycle from a text file with a row for each step.

    Args:
        path: a file with a column `u`, or `u1`, `u2` …, and perhaps `bath`, and `dt` or `time`.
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
