"""Cycle files: one row a step, with a column `u` and optionally `bath` and `dt`."""

import csv
import difflib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qtmjax.cycles.cycle import Cycle
from qtmjax.files.text import lines_of
from qtmjax.support import checks
from qtmjax.support.checks import InputError
from qtmjax.terms import BATHS, Terms

# A spreadsheet's error, such as #DIV/0! or #N/A, is a broken step and not a comment.
COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/A|NV\b)|%|//|sep=)')
CONTROL = re.compile(r"u\d*")
NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # a decimal, or thousands
DAMAGED_ROW = re.compile(
    r'[\s"]*([+-]?\d*[.,]\d+(?![.\d])|[+-]?\d+[\t;,| ]+(\d|hot|cold|none))', re.IGNORECASE
)
DELIMITERS = ("\t", ";", ",", "|", " ")
WORDS_FOR_DT = ("td", "dtt", "ddt", "deltat", "δt", "duration", "durations", "timestep")
LONGEST_PREAMBLE = 1000  # lines above the header


class Line(NamedTuple):
    number: int
    text: str


class Header(NamedTuple):
    number: int  # of its line; 0 where a bare column has none
    names: list[str]
    delimiter: str | None  # None for a single column, whose commas can only be decimal


def _cells(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = [text.strip(" \t;").rstrip(",")]
    elif delimiter == " ":
        cells = next(csv.reader([" ".join(text.split())], delimiter=" "))
    elif '"' in text:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = text.split(delimiter)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _name(cell: str) -> str:
    """Drop case, a unit in brackets and spacing, so that `U_1 (V)` is `u1`."""
    return re.sub(r"\s*[(\[].*[)\]]$|[\s_]", "", cell.lower())


def _headers(line: Line) -> Iterator[Header]:
    text = line.text.lstrip("#%/ ")  # numpy.savetxt puts the header behind a comment sign
    for delimiter in (*(d for d in DELIMITERS[:-1] if d in text), None, " "):
        names = [_name(cell) for cell in _cells(text, delimiter)]
        if any(CONTROL.fullmatch(name) for name in names):
            yield Header(line.number, names, delimiter)


def _find_header(lines: list[Line], rows: list[Line]) -> Header:
    """Return the first line that names a control and has a number under that name."""
    unconfirmed = None
    for comments in (False, True):
        for line in lines[:LONGEST_PREAMBLE]:
            if bool(COMMENT.match(line.text)) != comments:
                continue
            for header in _headers(line):
                below = next((row.text for row in rows if row.number > line.number), "")
                cells = _cells(below, header.delimiter)
                column = next(i for i, name in enumerate(header.names) if CONTROL.fullmatch(name))
                prose = comments or header.delimiter == " "
                numeric = column < len(cells) and NUMBER.fullmatch(cells[column])
                if numeric and (not prose or len(cells) == len(header.names)):
                    if not comments or line.number < rows[0].number:
                        return header
                elif not prose:
                    unconfirmed = header
        if unconfirmed:
            return unconfirmed
    for row in rows[:LONGEST_PREAMBLE]:
        cells = _cells(row.text, None)
        if cells and NUMBER.fullmatch(cells[0]):
            return Header(row.number - 1, ["u"], None)
        if DAMAGED_ROW.match(row.text):  # it must not pass for a title
            break
    first = f"line {rows[0].number} reads {rows[0].text[:60]!r}"
    raise InputError(
        f"no header names a column u, and this is not one bare column of numbers; {first}"
    )


def _columns(header: Header) -> dict[str, int]:
    """Return the place of each column that we use, the controls first."""
    where = f"line {header.number}"
    controls = sorted(filter(CONTROL.fullmatch, header.names), key=lambda name: (len(name), name))
    if "u" in controls:
        controls = ["u"]
    used = controls + [name for name in ("bath", "dt") if name in header.names]
    for name in used:
        if header.names.count(name) > 1:
            raise InputError(f"{where}: there are two columns named {name}")
    # Other columns are ignored, unless one looks like a slip for a column that is missing.
    for name in header.names:
        for meant, near in (
            ("dt", name in WORDS_FOR_DT),
            ("bath", difflib.get_close_matches(name, ["bath"], cutoff=0.75)),
        ):
            if near and meant not in used and name not in ("path", "batch"):
                raise InputError(f"{where}: unknown column {name!r}; did you mean {meant!r}?")
    return {name: header.names.index(name) for name in used}


def _number(name: str, cell: str, line: int) -> float:
    if not NUMBER.fullmatch(cell):
        raise InputError(f"line {line}: {name} must be a number, got {cell[:40]!r}")
    value = float(cell.replace(",", "."))
    if not math.isfinite(value):
        raise InputError(f"line {line}: {name} must be finite, got {cell!r}")
    if name == "dt" and value < 0:
        raise InputError(f"line {line}: dt must not be negative, got {cell}")
    return value


def _require_one_decimal_mark(numbers: list[tuple[int, str]], delimiter: str | None) -> None:
    commas = [(line, cell) for line, cell in numbers if "," in cell]
    if not commas:
        return
    line, cell = commas[0]
    point = next((at for at in numbers if "." in at[1]), None)
    if point:
        raise InputError(
            f"line {line} has {cell!r} and line {point[0]} has {point[1]!r}: use one decimal mark"
        )
    if delimiter != ";" and all(GROUPED.fullmatch(cell) for _, cell in commas):
        raise InputError(
            f"line {line}: {cell!r} may be a decimal or thousands; write it with a point"
        )


def _parse(text: list[str], terms: Terms | None) -> Cycle:
    lines = [Line(i, line) for i, line in enumerate(text, 1) if line.strip(' \t;,|"')]
    rows = [
        Line(i, re.sub(r"\s+#[^\t;,]*$", "", line)) for i, line in lines if not COMMENT.match(line)
    ]
    if not rows:
        raise InputError("there are no steps in it")
    header = _find_header(lines, rows)
    columns, rows = _columns(header), [row for row in rows if row.number > header.number]
    if not rows:
        raise InputError(f"there are no steps below the header on line {header.number}")
    checks.whole_number("the number of steps in a cycle", len(rows), most=checks.MOST_CYCLE_STEPS)

    values: dict[str, list] = {name: [] for name in columns}
    numbers = []
    width = len(header.names)
    for line, row in rows:
        cells = _cells(row, header.delimiter)
        if len(cells) > width:
            hint = "; decimal commas need semicolons or tabs between cells" * (
                header.delimiter == ","
            )
            raise InputError(f"line {line}: {len(cells)} cells under {width} names{hint}")
        for name, column in columns.items():
            cell = cells[column] if column < len(cells) else ""
            if not cell:
                raise InputError(f"line {line}: {name} is empty")
            if name == "bath":
                try:
                    values[name].append(checks.one_of("bath", cell.lower(), BATHS))
                except InputError as error:
                    raise InputError(f"line {line}: {error}") from None
            else:
                values[name].append(_number(name, cell, line))
                numbers.append((line, cell))
    _require_one_decimal_mark(numbers, header.delimiter)

    bath, dt = values.pop("bath", None), values.pop("dt", None)
    cycle = Cycle(np.transpose(list(values.values())), bath, dt)
    if terms:
        cycle.require_fit(terms, lambda step: f"line {rows[step].number}")
    return cycle


def read_cycle(path: str | Path, machine: Terms | None = None) -> Cycle:
    """Read a cycle file. Given a machine, also check that it can run the cycle."""
    lines = lines_of(Path(path))
    try:
        return _parse(lines, machine)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def as_text(cycle: Cycle, terms: Terms) -> str:
    """Return the file of a cycle, with every digit, so that it scores the same when read back."""
    controls = cycle.u.reshape(len(cycle), -1).T.tolist()
    names = ["u"] if len(controls) == 1 else [f"u{k + 1}" for k in range(len(controls))]
    columns = dict(zip(names, controls, strict=True))
    if cycle.bath:
        columns["bath"] = cycle.bath
    columns["dt"] = cycle.durations(terms).tolist()
    return "".join(
        ",".join(map(str, row)) + "\n" for row in (columns, *zip(*columns.values(), strict=True))
    )
