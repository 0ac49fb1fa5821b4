"""Text as editors, spreadsheets and laboratory software save it."""

import codecs
import re
from pathlib import Path

from qtmjax.support.checks import InputError

LARGEST_FILE = 200_000_000  # bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f", " ")  # spaces that do not break
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)


def _decoded(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data.count(0) > len(data) / 4:  # UTF-16 without its mark
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # All that we read is ASCII, so a wrong guess at the code page can only touch a comment.
        return data.decode("cp1252", "replace")


def lines_of(path: Path) -> list[str]:
    """Return the lines of a text file, whatever its encoding and line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path} is larger than the limit of {LARGEST_FILE // 10**6} MB")
    try:
        text = _decoded(data)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not whole {error.encoding} text: {error.reason}") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save a spreadsheet as CSV first")
    return re.split(r"\r*\n|\r", text.translate(_PLAIN))
