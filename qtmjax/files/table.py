"""Columns of a text file, one row a step, however a person or a spreadsheet has saved them."""

import io
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from qtmjax.files import text
from qtmjax.files.header import ALONE, COMMENT, MISSING, NUMBER, REMARK, Header, is_blank
from qtmjax.support import checks
from qtmjax.support.checks import InputError

LARGEST_FILE = 200_000_000  # bytes
LONGEST_LINE = 100_000  # characters
MOST_LINES = 2 * checks.MOST_CYCLE_STEPS + 10_000  # each step may have an empty line after it
FEWEST_ALIKE = 8  # rows in one fixed format, before a shorter last one counts as cut
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # a decimal, or thousands
# Thousands that cannot be read otherwise: 1,234.5 and 1.234,5 and 1 234.
SURELY_GROUPED = re.compile(r"[+-]?\d{1,3}([,. '’])\d{3}(\1\d{3})*((?!\1)[.,]\d+|(?<= \d{3}))")


def lines_of(path: Path) -> list[str]:
    content = unicodedata.normalize("NFC", text.read(path, LARGEST_FILE))  # for accents from macOS
    if content.count("\n") > MOST_LINES:
        limit = f"the limit is {checks.MOST_CYCLE_STEPS} steps"
        raise InputError(f"{path} has more than {MOST_LINES} lines, and {limit}")
    lines = content.split("\n")
    if len(longest := max(lines, key=len)) > LONGEST_LINE:
        where = f"{path}: line {lines.index(longest) + 1}"
        raise InputError(f"{where} is longer than the limit of {LONGEST_LINE} characters")
    return lines


class Table:
    """The text of some columns below a header. `lines` has the number of each row's line.

    `widths` counts each row's cells. A row of nothing but delimiters is `blank`. Only a column
    of `times` may stand twice, as where each channel has its own.
    """

    def __init__(
        self, lines: list[str], header: Header, names: list[str], times: list[str]
    ) -> None:
        self.header, delimiter, width = header, header.delimiter, len(header.names)
        for name in names:
            if header.names.count(name) > 1:
                raise InputError(f"line {header.line}: there are two columns named {name}")
        rows = [_bare(line, delimiter) for line in lines[header.line :]]
        steps = sum(not is_blank(row) for row in rows)
        checks.whole_number("the number of steps", steps, most=checks.MOST_CYCLE_STEPS)
        body = "\n".join([delimiter.join(["_"] * width), *rows]) + "\n"
        self.cells = _columns(body, header, {*names, *times})
        # pandas does not tell a row's length, and a quoted cell may hold delimiters and line ends.
        quoted = rf'(?<=[\n{delimiter}]) *"((?:[^"]|"")*)"'
        rows = re.sub(quoted, lambda cell: "_" if cell[1] else "", body).split("\n")[1:-1]
        self.lines = header.line + 1 + np.arange(len(rows))
        self.widths = np.array([row.count(delimiter) + 1 for row in rows], int)
        self.blank = np.array([is_blank(row) for row in rows], bool)
        for row in np.flatnonzero(self.widths > width):
            if (count := rows[row].rstrip(f" {delimiter}").count(delimiter) + 1) > width:
                cause = f"line {self.lines[row]}: {count} cells under {width} names"
                hint = "; decimal commas need semicolons or tabs between cells"
                raise InputError(cause + hint if delimiter == "," else cause)
        self.unended = self.lines[-1] if rows and lines[-1] else None  # a line with no line end
        self.keep(~self.blank | (self.widths > 1))

    def __len__(self) -> int:
        return len(self.lines)

    def keep(self, rows: np.ndarray | slice) -> None:
        """Keep only these rows, in this order."""
        self.lines, self.widths, self.blank = self.lines[rows], self.widths[rows], self.blank[rows]
        self.cells = {name: cells[rows] for name, cells in self.cells.items()}

    def numbers(self, names: Mapping[str, str], *, gaps: bool = False) -> dict[str, np.ndarray]:
        """Return these columns, which errors call by `names`. With `gaps`, a cell may be NaN."""
        if not len(self):
            raise InputError(f"there are no steps below the header on line {self.header.line}")
        found: dict[str, list[float]] = {column: [] for column in names}
        marks: dict[str, tuple[int, str]] = {}  # where each way to write a decimal first stands
        for column, name in names.items():
            for line, written in zip(self.lines.tolist(), self.cells[column], strict=True):
                cell = _as_number(written, gaps)
                if cell is None:
                    cause = f"must be a number, got {written[:40]!r}" if written else "is empty"
                    raise InputError(f"line {line}: {name} {cause}")
                if "." in cell:
                    marks.setdefault("point", (line, written))
                elif "," in cell:
                    mark = "either" if GROUPED.fullmatch(written) else "comma"
                    marks.setdefault(mark, (line, written))
                found[column].append(float(cell.replace(",", ".")))
        self._require_one_mark(marks)
        return {column: np.array(values) for column, values in found.items()}

    def _require_one_mark(self, marks: dict[str, tuple[int, str]]) -> None:
        comma = marks.get("comma") or marks.get("either")
        if comma and "point" in marks:
            both = (f"line {line} has {cell!r}" for line, cell in (comma, marks["point"]))
            raise InputError(f"{' and '.join(both)}: use one decimal mark")
        if comma and "comma" not in marks and self.header.delimiter != ";":
            cause = "may be a decimal or thousands; write it with a point"
            raise InputError(f"line {comma[0]}: {comma[1]!r} {cause}")

    def require_whole_last_number(self, column: str, *, by_a_program: bool) -> None:
        """Refuse a file that ends in the midst of a number, where the others show its form."""
        at = self.header.names.index(column)
        if self.lines[-1] != self.unended or self.widths[-1] != at + 1 or len(self) <= FEWEST_ALIKE:
            return
        cells = self.cells[column][-1000:]
        *others, last = (re.sub(r"\d", "0", cell).replace("+", "-").lstrip("-") for cell in cells)
        forms = set(others)
        doubtful = len(forms) == 1 or (by_a_program and len(last) < 12)
        if doubtful and last not in forms and any(form.startswith(last) for form in forms):
            raise self.cut_short()

    def cut_short(self) -> InputError:
        way = "if it is whole, give it all its cells and a line end"
        return InputError(f"line {self.lines[-1]}: the last row seems cut short; {way}")


def _as_number(cell: str, gaps: bool) -> str | None:
    """Return the cell without the marks between its thousands, or None if it is no number."""
    if NUMBER.fullmatch(cell):
        return cell
    if groups := SURELY_GROUPED.fullmatch(cell):
        return cell.replace(groups[1], "")
    return "nan" if gaps and MISSING.fullmatch(cell) else None


def _bare(row: str, delimiter: str) -> str:
    """Return a row without comments, and with one delimiter between cells."""
    if COMMENT.match(row):
        return ""
    row = REMARK.sub("", row) if "#" in row else row
    if delimiter == ALONE:
        cell = row.strip(" \t;").rstrip(",")
        return "nan" if cell == '""' else cell  # pandas writes a missing number so
    return " ".join(row.split()) if delimiter == " " else row


def _columns(body: str, header: Header, wanted: set[str]) -> dict[str, np.ndarray]:
    import pandas

    places = sorted(map(header.names.index, wanted))
    try:
        cells = pandas.read_csv(
            io.StringIO(body), sep=header.delimiter, usecols=places, dtype=object, index_col=False,
            na_filter=False, skip_blank_lines=False, skipinitialspace=True,
        ).to_numpy()  # fmt: skip
    except pandas.errors.ParserError:
        raise InputError("a quotation mark is never closed") from None
    return {
        header.names[place]: np.array([cell.strip(" \t\"'") for cell in column], object)
        for place, column in zip(places, cells.T, strict=True)
    }
