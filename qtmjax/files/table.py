"""Columns of a text file, one row a step, however a person or a spreadsheet has saved them."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from qtmjax.support.checks import InputError
from qtmjax.support.defaults import TWO_BATHS

# A spreadsheet's error, such as #DIV/0! or #N/A, is a broken step and not a comment.
COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/A|NV\b)|%|//|sep=)')
NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # a decimal, or thousands
DAMAGED_ROW = re.compile(
    rf'[\s"]*([+-]?\d*[.,]\d+(?![.\d])|[+-]?\d+([\t;,|]+ *\w| +(\d|{"|".join(TWO_BATHS)}|none)))',
    re.IGNORECASE,
)
MISSING = re.compile(r"-*|<?n/?a>?|nat|none|null|masked|#[a-z/0]+[!?]?|-?1[.,]#(qnan|ind)\d*", re.I)
UNIT = re.compile(r"\s*(?:\((.*)\)|\[(.*)\]|/\s*(\S+)|\sin\s+(\S+))$")
LOOSE_UNIT = re.compile(r"\s*(\([^)]*\)|\[[^]]*\]|/\s*)")  # as it stands between spaces
DELIMITERS = ("\t", ";", ",", "|", " ")
A_UNIT = re.compile(r"(?!ch\w*\d|\d)\S{0,8}", re.IGNORECASE)
OFTEN_EMPTY = ("comment", "comments", "start", "increment")  # LabVIEW's and Rigol's last columns
LONGEST_PREAMBLE = 1000  # lines above the header
MOST_LABELS = 3  # rows between the header and the data, as of units and comments
FEWEST_ALIKE = 8  # rows in one fixed format, before a shorter last one counts as cut


class Line(NamedTuple):
    number: int
    text: str


class Header(NamedTuple):
    number: int  # of its line; 0 where a bare column has none
    names: list[str]
    delimiter: str | None  # None for a single column, whose commas can only be decimal
    units: tuple[str, ...] = ()  # as the names have them


def _cells(text: str, delimiter: str | None, *, trimmed: bool = True) -> list[str]:
    if delimiter is None:
        cells = [text.strip(" \t;").rstrip(",")]
    elif delimiter == " ":
        cells = next(csv.reader([" ".join(text.split())], delimiter=" "), [])
    elif '"' in text:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = text.split(delimiter)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while trimmed and cells and not cells[-1]:
        cells.pop()
    return cells


def _name_and_unit(cell: str) -> tuple[str, str]:
    """Drop case and spacing, so that `U_1 (V)` is `u1` in V."""
    unit = UNIT.search(cell)
    name = re.sub(r"[\s_]", "", cell[: unit.start() if unit else None].lower())
    return name, next(filter(None, unit.groups()), "").strip() if unit else ""


def _headers(line: Line, key: re.Pattern[str]) -> Iterator[Header]:
    text = line.text.lstrip("#%/ ")  # numpy.savetxt puts the header behind a comment sign
    for delimiter in (*(d for d in DELIMITERS[:-1] if d in text), None, " "):
        joined = (
            text
            if delimiter != " "
            else LOOSE_UNIT.sub(lambda unit: "".join(unit[0].split()), text)
        )
        cells = [_name_and_unit(cell) for cell in _cells(joined, delimiter)]
        if delimiter is None and len(LOOSE_UNIT.sub("", text).split()) > 2 - bool(cells[0][1]):
            continue  # several names, each with its unit
        if any(key.fullmatch(name) for name, _ in cells):
            names, units = zip(*cells, strict=True)
            yield Header(line.number, list(names), delimiter, units)


def _holds_data(cells: list[str]) -> bool:
    return any(map(NUMBER.fullmatch, cells))


def _named_header(lines: list[Line], rows: list[Line], key: re.Pattern[str]) -> Header | None:
    """Return the first line that names a `key` column and has a number under that name."""
    unconfirmed = None
    for comments in (False, True):
        for line in lines[:LONGEST_PREAMBLE]:
            if bool(COMMENT.match(line.text)) != comments:
                continue
            for header in _headers(line, key):
                below = (row.text for row in rows if row.number > line.number)
                if confirmed := _confirmed(
                    header, list(itertools.islice(below, MOST_LABELS + 1)), key, comments
                ):
                    if not comments or line.number < rows[0].number:
                        return confirmed
                elif not (comments or header.delimiter == " "):
                    unconfirmed = header
        if unconfirmed:
            return unconfirmed
    return None


def _confirmed(
    header: Header, below: list[str], key: re.Pattern[str], comment: bool
) -> Header | None:
    """Return the header if rows of data follow it, perhaps after a row of units."""
    column = next(i for i, name in enumerate(header.names) if key.fullmatch(name))
    delimiters = [header.delimiter]
    if (
        comment and header.delimiter
    ):  # `savetxt` takes its header as it is, whatever divides the rows
        delimiters += DELIMITERS
    for delimiter, text in itertools.product(delimiters, below):
        cells, prose = _cells(text, delimiter, trimmed=False), comment or delimiter == " "
        lines_up = len(header.names) in (len(cells), len(_cells(text, delimiter)))
        cell = cells[column] if column < len(cells) else "?"
        is_data = NUMBER.fullmatch(cell) or (MISSING.fullmatch(cell) and _holds_data(cells))
        if is_data and (not prose or lines_up):
            repeated = any(
                key.fullmatch(_name_and_unit(c)[0]) for row in below for c in _cells(row, delimiter)
            )
            return None if repeated else header._replace(delimiter=delimiter)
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
        self._text = text

    def units(self, names: Iterable[str]) -> list[str]:
        """Return the unit of each column, or "". Rows of labels below the header are taken out."""
        where, known, delimiter, beside = self.header
        columns = [known.index(name) for name in names]

        def picked(text: str) -> list[str]:
            cells = _cells(text, delimiter)
            return [cells[column] if column < len(cells) else "" for column in columns]

        # LabVIEW has them above the header.
        labels = [picked(line) for line in self._text[:where] if line.startswith("Y_Unit_Label")]
        for _ in range(MOST_LABELS):
            cells = picked(self.rows[0].text) if self.rows else []
            if _holds_data(cells) or all(map(MISSING.fullmatch, cells)):
                break
            if any(map(re.compile(r"[+-]?\d").match, cells)) and not labels:
                break  # a damaged number
            labels.append(cells)
            self.rows = self.rows[1:]
        # Of an oscilloscope's channels, and of what is not short, nothing is a unit.
        own = [beside[column] for column in columns] if beside else []
        rows = (row for row in (own, *labels) if any(row) and all(map(A_UNIT.fullmatch, row)))
        return [
            unit.strip("()[]") for unit in (own if any(own) else next(rows, [""] * len(columns)))
        ]

    def count_empty_rows(self, wanted: int) -> None:
        """A row of bare delimiters is a step with no readings, if the steps are just so many."""
        first, delimiter = self.header.number + 1, self.header.delimiter
        lines = (Line(i, line) for i, line in enumerate(self._text[first - 1 :], first))
        empty = [
            row
            for row in lines
            if delimiter and delimiter in row.text and not row.text.strip(' \t;,|"')
        ]
        if delimiter != " " and len(self.rows) + len(empty) == wanted:
            self.rows = sorted(self.rows + empty)

    def cells(self, names: Iterable[str], *, gaps: bool = False) -> Iterator[tuple[int, str, str]]:
        """Yield the line, the name and the text of each cell in these columns, row by row.

        If the caller accepts `gaps`, it must be clear which cell of a short row is the empty one.
        """
        where, known, delimiter, _ = self.header
        columns = {name: known.index(name) for name in names}
        for name in (name for name in columns if known.count(name) > 1):
            raise InputError(f"line {where}: there are two columns named {name}")
        if not self.rows:
            raise InputError(f"there are no steps below the header on line {where}")
        self._require_whole_rows(max(columns.values()), gaps=gaps)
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

    def _require_whole_rows(self, last_used: int, *, gaps: bool) -> None:
        """Some programs drop the empty cells that end a row, but that cannot explain most rows."""
        where, known, delimiter, _ = self.header
        needed = len(known)
        while needed > last_used + 1 and known[needed - 1] in OFTEN_EMPTY:
            needed -= 1
        rows = [_cells(row.text, delimiter, trimmed=False) for row in self.rows]
        short = [len(cells) < needed for cells in rows]
        if gaps and delimiter != " " and 2 * sum(short) > len(rows):
            first = short.index(True)
            raise InputError(
                f"line {self.rows[first].number}: {len(rows[first])} cells under the {len(known)} "
                f"names of line {where}, so it is not clear which is which"
            )
        cut = gaps and delimiter != " " and short[-1]
        if (
            self.rows[-1].number == len(self._text) and len(rows[-1]) == last_used + 1
        ):  # no line end
            cut |= _is_cut([cells[last_used] for cells in rows if len(cells) > last_used], gaps)
        if cut:
            raise InputError(
                f"line {self.rows[-1].number}: the last row seems cut short; if it is whole, "
                "give it all its cells and a line end"
            )

    def number(self, line: int, name: str, cell: str) -> float:
        """Read a cell. Its decimal mark is held against the others' once `cells` has ended."""
        if not NUMBER.fullmatch(cell):
            raise InputError(f"line {line}: {name} must be a number, got {cell[:40]!r}")
        self._numbers.append((line, cell))
        return float(cell.replace(",", "."))


def _is_cut(column: list[str], by_a_program: bool) -> bool:
    """Whether the last number has only the beginning of a form that the others have."""
    *others, last = (re.sub(r"\d", "0", cell).replace("+", "-").lstrip("-") for cell in column)
    forms = set(others)
    if len(others) < FEWEST_ALIKE or last in forms or (len(forms) > 1 and not by_a_program):
        return False
    return any(form.startswith(last) for form in forms) and (len(last) < 12 or len(forms) == 1)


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
