"""Text as editors, spreadsheets and laboratory software save it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from qtmjax.support.checks import InputError

# Numbers and our own names are ASCII, so cp1252 can stand in for any other code page.
ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f", " ")  # spaces that do not break
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\ufeff\u200b", "")
)


def lines_of(path: Path, most_bytes: int, most_lines: int = -1) -> list[str]:
    """Return the lines of a text file, whatever its encoding and line ends.

    All that follows `most_lines` is left in one piece, so that a caller can refuse it cheaply.
    """
    import chardet

    try:
        with path.open("rb") as file:  # a pipe has no size to ask for
            data = b"" if (size := path.stat().st_size) > most_bytes else file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if max(size, len(data)) > most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes // 10**6} MB")
    data = data.rstrip(b"\x1a")  # with which DOS ends a file
    encoding = chardet.detect(data, include_encodings=ENCODINGS)["encoding"]
    if not encoding or "\0" in (text := data.decode(encoding, "replace")):
        raise InputError(f"{path} is not a text file; save a spreadsheet as CSV first")
    for end in ("\r\r\n", "\r\n", "\r"):  # the first is what Python's csv writes on Windows
        text = text.replace(end, "\n")
    lines = text.split("\n", most_lines)
    return [line if line.isascii() else line.translate(PLAIN) for line in lines]


@contextlib.contextmanager
def blaming(path: str | Path) -> Iterator[None]:
    """Add the file to an error in its content."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
