"""Text as editors, spreadsheets and laboratory software save it, within limits of size."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from qtmjax.support.checks import InputError

# Numbers and our own names are ASCII, so cp1252 can stand in for any other code page.
ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f", " ")  # spaces that do not break
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\ufeff\u200b", "")
)
DEEPEST = 32  # lists and tables inside one another
TOO_DEEP = f"its lists and tables nest deeper than the limit of {DEEPEST}"


def read(path: Path, most_bytes: int) -> str:
    """Return the text of a file, whatever its encoding and line ends."""
    import chardet

    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes // 10**6} MB")
    data = data.rstrip(b"\x1a")  # with which DOS ends a file
    encoding = chardet.detect(data, include_encodings=ENCODINGS)["encoding"]
    if not encoding or "\0" in (text := data.decode(encoding, "replace")):
        raise InputError(f"{path} is not a text file; save a spreadsheet as CSV first")
    for end in ("\r\r\n", "\r\n", "\r"):  # the first is what Python's csv writes on Windows
        text = text.replace(end, "\n")
    return text if text.isascii() else text.translate(PLAIN)


def parsed(parse: Callable[[Any], Any], text: str | bytes) -> Any:
    """Parse JSON or TOML, which may nest deeper than Python can follow."""
    try:
        content = parse(text)
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    _require_shallow([content], DEEPEST)
    return content


def _require_shallow(values: Any, depth: int) -> None:
    for value in values:
        if isinstance(value, dict | list):
            if not depth:
                raise InputError(TOO_DEEP)
            _require_shallow(value.values() if isinstance(value, dict) else value, depth - 1)


@contextlib.contextmanager
def blaming(place: str | Path) -> Iterator[None]:
    """Add the file, or the line, to an error in its content."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
