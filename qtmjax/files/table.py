"""Columns of a text file, one row a step, however a person or a spreadsheet has saved them."""

import contextlib
import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from qtmjax.support.aliases import TWO_BATHS
from qtmjax.support.checks import InputError

# A spreadsheet's error, such as #DIV/0! or #N/A, is a broken step and not a comment.
COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/A|NV\b)|%|//|sep=)')
NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # a decimal, or thousands
DAMAGED_ROW = re.compile(
    rf'[\s"]*([+-]?\d*[.,]\d+(?![.\d])|[+-]?\d+([\t;,|]+ *\w| +(\d|{"|".join(TWO_BATHS)}|none)))',
    re.IGNORECASE,
)
DELIMITERS = ("\t", ";", ",", "|", " ")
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


def _headers(line: Line, key: re.Pattern[str]) -> Iterator[Header]:
    text = line.text.lstrip("#%/ ")  # numpy.savetxt puts the header behind a comment sign
    for delimiter in (*(d for d in DELIMITERS[:-1] if d in text), None, " "):
        names = [_name(cell) for cell in _cells(text, delimiter)]
        if any(key.fullmatch(name) for name in names):
            yield Header(line.number, names, delimiter)


def _named_header(lines: list[Line], rows: list[Line], key: re.Pattern[str]) -> Header | None:
    """Return the first line that names a `key` column and has a number under that name."""
    unconfirmed = None
    for comments in (False, True):
        for line in lines[:LONGEST_PREAMBLE]:
            if bool(COMMENT.match(line.text)) != comments:
                continue
            for header in _headers(line, key):
                below = next((row.text for row in rows if row.number > line.number), "")
                cells = _cells(below, header.delimiter)
                column = next(i for i, name in enumerate(header.names) if key.fullmatch(name))
                prose = comments or header.delimiter == " "
                numeric = column < len(cells) and NUMBER.fullmatch(cells[column])
                if numeric and (not prose or len(cells) == len(header.names)):
                    if not comments or line.number < rows[0].number:
                        return header
                elif not prose:
                    unconfirmed = header
        if unconfirmed:
            return unconfirmed
    return None


def _bare_column(rows: list[Line], name: str) -> Header | None:
    for row in rows[:LONGEST_PREAMBLE]:
        cells = _cells(row.text, None)
        if cells and NUMBER.fullmatch(cells[0]):
            return Header(row.number - 1, [name], None)
        if DAMAGED_ROW.match(row.text):  # it must not pass for a title
            break
    return None


class Table:
    """The rows below the header that names a `key` column, which errors call `wanted`.

    Where `bare` is allowed, one column of numbers with no header is that column.
    """

    def __init__(
        self, text: list[str], key: re.Pattern[str], wanted: str, *, bare: bool = False
    ) -> None:
        lines = [Line(i, line) for i, line in enumerate(text, 1) if line.strip(' \t;,|"')]
        rows = [
            Line(i, re.sub(r"\s+#[^\t;,]*$", "", line))
            for i, line in lines
            if not COMMENT.match(line)
        ]
        if not rows:
            raise InputError("there are no steps in it")
        header = _named_header(lines, rows, key) or (_bare_column(rows, wanted) if bare else None)
        if header is None:
            nor = ", and this is not one bare column of numbers" * bare
            first = f"line {rows[0].number} reads {rows[0].text[:60]!r}"
            raise InputError(f"no header names a column {wanted}{nor}; {first}")
        self.header, self.rows = header, [row for row in rows if row.number > header.number]
        self._numbers: list[tuple[int, str]] = []

    def cells(self, names: Iterable[str], *, gaps: bool = False) -> Iterator[tuple[int, str, str]]:
        """Yield the line, the name and the text of each cell in these columns, row by row.

        If the caller accepts `gaps`, it must be clear which cell of a short row is the empty one.
        """
        where, known, delimiter = self.header
        columns = {name: known.index(name) for name in names}
        for name in (name for name in columns if known.count(name) > 1):
            raise InputError(f"line {where}: there are two columns named {name}")
        if not self.rows:
            raise InputError(f"there are no steps below the header on line {where}")
        for line, row in self.rows:
            cells = _cells(row, delimiter)
            if len(cells) > len(known):
                hint = "; decimal commas need semicolons or tabs between cells" * (delimiter == ",")
                raise InputError(f"line {line}: {len(cells)} cells under {len(known)} names{hint}")
            if gaps and delimiter == " " and len(cells) < len(known):
                raise InputError(f"line {line}: a cell is lacking; between spaces, write nan")
            for name, column in columns.items():
                yield line, name, cells[column] if column < len(cells) else ""
        _require_one_decimal_mark(self._numbers, delimiter)

    def number(self, line: int, name: str, cell: str) -> float:
        """Read a cell. Its decimal mark is held against the others' once `cells` has ended."""
        if not NUMBER.fullmatch(cell):
            raise InputError(f"line {line}: {name} must be a number, got {cell[:40]!r}")
        self._numbers.append((line, cell))
        return float(cell.replace(",", "."))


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


@contextlib.contextmanager
def blaming(path: str | Path) -> Iterator[None]:
    """Add the file to an error in its content."""
    try:
        yield
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
