"""Finding the line that names a table's columns, and what divides them."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from qtmjax.support.checks import InputError

# A spreadsheet's error, such as #DIV/0! or #N/A, is a broken step and not a comment.
HASH = r"#(?![A-Z/0]+[!?]|N/A|NV\b)"
COMMENT = re.compile(rf'\s*"?({HASH}|%|//|sep=|```)')
REMARK = re.compile(rf'(?<![\s;,|])\s+{HASH}[^\t;,"]*$')  # at the end of a row
NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
MISSING = re.compile(r"-*|<?n/?a>?|nat|none|null|masked|#[a-z/0]+[!?]?|-?1[.,]#(qnan|ind)\d*", re.I)
# A number even if it is damaged, as `ca. 0.5` is, but not a unit such as `1/s` or `cm^-1`.
NUMERIC = re.compile(r"(^[+-]?|[\s.,~<>=])\d(?!/)|^#|^[+-]?(nan|inf|n/?a)$", re.IGNORECASE)
UNIT = re.compile(r"(?:\(([^(]*)\)|\[([^[]*)\]|/\s*(\S+)|\sin\s+(\S+))$")
LOOSE_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^][]*\]|/\s*)")  # as it stands between spaces
STARTS_AS_A_ROW = re.compile(r'[\s"]*[+-]?(\d*[.,]\d+(?![.\d])|\d+[\t;,| ]+(\d|\w+\s*$))')
ALONE = "\x1f"  # the delimiter of a single column, whose commas can only be decimal
DELIMITERS = "\t", ";", ",", "|", ALONE, " "
LONGEST_PREAMBLE = 1000  # lines above the header
MOST_LABELS = 3  # rows between the header and the data, as of units and comments

Lines = list[tuple[int, str]]  # each with its number


class Header(NamedTuple):
    line: int  # counted from 1; a bare column has none, and this is the line before it
    delimiter: str
    written: list[str]
    names: list[str]  # without case, spacing and unit, so that `U_1 (V)` is `u1`
    units: list[str]


def is_blank(line: str) -> bool:
    return not line.strip(' \t;,|"')


def cells_of(text: str, delimiter: str) -> list[str]:
    """Split one line, leaving out the empty cells at its end."""
    text = " ".join(text.split()) if delimiter == " " else text.rstrip(" \t;,|")
    (cells,) = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip(" \t\"'") for cell in cells]


def found(lines: list[str], key: re.Pattern[str], wanted: str, *, bare: bool = False) -> Header:
    """Return the first line that names a `key` column, with a number under that name.

    Where `bare` is allowed, a column of numbers with no header is the column `wanted`.
    """
    used = ((i, line) for i, line in enumerate(lines, 1) if not is_blank(line))
    top = list(itertools.islice(used, LONGEST_PREAMBLE))
    rows = [(i, REMARK.sub("", line)) for i, line in top if not COMMENT.match(line)]
    if not rows:
        raise InputError("there are no steps in it")
    comments = [(i, line) for i, line in top if i < rows[0][0]]
    header = _in_comments(comments, rows, key) or _in_rows(rows, key)
    if not header and bare:
        header = _of_a_bare_column(rows, wanted)
    if not header:
        nor = ", and this is not one bare column of numbers" if bare else ""
        first = f"line {rows[0][0]} reads {rows[0][1][:60]!r}"
        raise InputError(f"no header names a column {wanted}{nor}; {first}")
    return header


def _in_comments(comments: Lines, rows: Lines, key: re.Pattern[str]) -> Header | None:
    """numpy.savetxt puts the header behind a comment sign, whatever divides its rows."""
    for line, text in comments:
        for header in _readings_of(line, text.lstrip("#%/ "), key):
            others = DELIMITERS if len(header.names) > 1 else ()
            for delimiter in (header.delimiter, *others):
                if _heads(meant := header._replace(delimiter=delimiter), rows, key, prose=True):
                    return meant
    return None


def _in_rows(rows: Lines, key: re.Pattern[str]) -> Header | None:
    unconfirmed = None
    for i, (line, text) in enumerate(rows):
        for header in _readings_of(line, text.lstrip("#%/ "), key):
            if _heads(header, rows[i + 1 :], key, prose=header.delimiter == " "):
                return header
            if header.delimiter != " ":
                unconfirmed = header  # its rows will say what is wrong
    return unconfirmed


def _of_a_bare_column(rows: Lines, name: str) -> Header | None:
    for line, text in rows:
        if NUMBER.fullmatch(cells_of(text, ALONE)[0]):
            return Header(line - 1, ALONE, [name], [name], [""])
        if STARTS_AS_A_ROW.match(text):  # it must not pass for a title
            break
    return None


def _readings_of(line: int, text: str, key: re.Pattern[str]) -> Iterator[Header]:
    """Yield the line as a header, for each delimiter that makes it name a `key` column."""
    for delimiter in DELIMITERS:
        spaced = delimiter == " "
        joined = LOOSE_UNIT.sub(lambda unit: "".join(unit[0].split()), text) if spaced else text
        cells = cells_of(joined, delimiter)
        if (len(cells) == 1) != (delimiter == ALONE) or any(map(NUMBER.fullmatch, cells)):
            continue  # a row of data may name a bath as a column is named
        parts = [_name_and_unit(cell, key) for cell in cells]
        if any(key.fullmatch(name) for name, _ in parts):
            yield Header(line, delimiter, cells, [n for n, _ in parts], [u for _, u in parts])


def _name_and_unit(cell: str, key: re.Pattern[str]) -> tuple[str, str]:
    whole = _plain(cell)
    unit = None if key.fullmatch(whole) else UNIT.search(cell)
    if not unit:
        return whole, ""
    return _plain(cell[: unit.start()]), "".join(unit.groups("")).strip()


def _plain(name: str) -> str:
    """Only a capital T keeps its case, since it may be a temperature beside the time t."""
    return "T" if name.strip() == "T" else re.sub(r"[\s_]", "", name.lower())


def _heads(header: Header, below: Lines, key: re.Pattern[str], *, prose: bool) -> bool:
    """Whether data follow the header, before any other line that could be one.

    What could be `prose` may hold the name by chance, so it must have a name for every cell.
    """
    column = next(i for i, name in enumerate(header.names) if key.fullmatch(name))
    for _, text in below[: MOST_LABELS + 1]:
        cells = cells_of(text, header.delimiter)
        cell = cells[column] if column < len(cells) else ""
        is_reading = NUMBER.fullmatch(cell) or MISSING.fullmatch(cell)
        if is_reading and any(map(NUMBER.fullmatch, cells)):
            if not prose or len(header.names) in (len(cells), text.count(header.delimiter) + 1):
                return True
        elif any(_readings_of(0, text, key)):
            break
    return False
