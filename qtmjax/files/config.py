"""Config files: TOML, read with some tolerance for how people type it."""

import contextlib
import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qtmjax.files.text import DEEPEST, TOO_DEEP, blaming, parsed, read
from qtmjax.support.checks import InputError

LARGEST_FILE = 1_000_000  # bytes
DECIMAL = re.compile(r"([+-]?)(\d*)[.,](\d*)(e[+-]?\d+)?")
WORD = re.compile(r"[a-z][a-z-]*", re.IGNORECASE)
CONSTANT = re.compile(r"\b(true|false|nan|inf)\b", re.IGNORECASE)
QUOTED = re.compile(r"""("(?:[^"\\]|\\[^"]|\\"(?=.*"))*\\?"|'[^']*')""")
PATH = re.compile(r"[a-zA-Z~./\\][^=\[\]]*")  # off which a shell has taken the quotes
AS_WRITTEN = ("machine", "grid")  # their names and text may be the arguments of a user's function


class Config:
    """The tables of a config file, or none, and the line on which each name stands."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.tables: dict[str, dict[str, Any]] = {}
        self._lines: dict[str, int] = {}
        if path:
            text = read(path, LARGEST_FILE)
            with blaming(path):
                self._parse(text)
        with self.locating():
            for name, table in self.tables.items():
                if not isinstance(table, dict):
                    raise InputError(f"{name!r} must stand under a table, such as [machine]")

    def _parse(self, text: str) -> None:
        lines, begun = [], False
        for number, written in enumerate(text.split("\n"), 1):
            with blaming(f"line {number}"):
                line = _as_toml(written)
            begun = begun or "=" in line or line.startswith("[")  # a title may stand above
            lines.append(line if begun else "")
            self._lines[lines[-1].split("=")[0].strip("[] ").lower()] = number
        self.tables = _in_our_case(_toml("\n".join(lines) + "\n"))
        if not self.tables and re.search(r"^[ \t]*\w", text, re.MULTILINE):
            raise InputError("it has no settings; write a [table], then lines of name = value")

    def table(self, name: str) -> dict[str, Any]:
        return self.tables.get(name, {})

    def set(self, entry: str) -> None:
        """Override one entry, which is written as TABLE.NAME=VALUE."""
        parts = re.fullmatch(r"\s*(\w+)\.(\w+)\s*=\s*(.+?)\s*", entry)
        if not parts:
            raise InputError(f"--set takes TABLE.NAME=VALUE, such as machine.dt=0.5, got {entry!r}")
        table, name, text = parts[1].lower(), parts[2], parts[3]
        if table not in AS_WRITTEN:
            name, text = name.lower(), text.lower()
        try:
            value = _toml(f"value = {_mended(_outside_quotes(text))}")["value"]
        except InputError as error:
            if table not in AS_WRITTEN or not PATH.fullmatch(text):
                raise InputError(
                    f"cannot read the value of --set {table}.{name}: {error}"
                ) from None
            value = text
        self.override(table, name, value)

    def override(self, table: str, name: str, value: Any) -> None:
        """Set an entry from the command line. Errors then no longer blame the file for it."""
        entries = self.tables.setdefault(table, {})
        # A name that the file has in another case may be the same parameter. The later one wins.
        entries.pop(name, None)
        entries[name] = value
        self._lines.pop(name.lower(), None)

    @contextlib.contextmanager
    def locating(self) -> Iterator[None]:
        """Add the file and line to an error that names one of the keys."""
        try:
            yield
        except InputError as error:
            cause = str(error).split(";")[0].lower()  # what follows is advice
            quoted = re.findall(r"'([\w-]+)'", cause)
            for word in quoted + re.findall(r"(?<!\[)\b[\w-]+\b(?!\])", cause):
                if word in self._lines:
                    raise InputError(f"{self.path}: line {self._lines[word]}: {error}") from None
            raise


def _toml(text: str) -> dict[str, Any]:
    # Dotted keys nest too, and tomllib takes a time and a memory that grow as their square.
    if any(part.count(".") > DEEPEST for part in re.split("[\n,=]", QUOTED.sub("", text))):
        raise InputError(TOO_DEEP)
    try:
        return parsed(tomllib.loads, text)
    except ValueError as error:
        raise InputError(str(error)) from None


def _as_toml(line: str) -> str:
    line = _outside_quotes(line).strip().rstrip(";").strip()
    if line.startswith((";", "//", "%", "```")):
        return ""
    key, equals, value = line.partition("=")
    return f"{key.strip()} = {_mended(value.strip())}" if equals else line


def _outside_quotes(line: str) -> str:
    """Drop a comment, and mend the case of constants. Text stays as it is, backslashes too."""
    kept = []
    for i, part in enumerate(QUOTED.split(line)):
        if i % 2:
            is_path = part[0] == '"' and "\\" in re.sub(r'\\[\\"]', "", part[1:-1])
            kept.append(json.dumps(part[1:-1], ensure_ascii=False) if is_path else part)
            continue
        kept.append(CONSTANT.sub(lambda found: found[0].lower(), part.split("#")[0]))
        if "#" in part:
            break
    return "".join(kept)


def _mended(value: str) -> str:
    """Mend a decimal comma, a bare point, a bare word, or a list divided by semicolons."""
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", value):
        raise InputError(
            f"{value!r} may be a decimal or thousands; write it with a point, or without the comma"
        )
    if value.startswith("[") and value.endswith("]") and ";" in QUOTED.sub("", value):
        return f"[{', '.join(_mended_item(part.strip()) for part in value[1:-1].split(';'))}]"
    return _mended_item(value)


def _mended_item(value: str) -> str:
    if decimal := DECIMAL.fullmatch(value.lower()):
        sign, whole, fraction, exponent = decimal.groups("")
        return f"{sign}{whole or 0}.{fraction or 0}{exponent}" if whole or fraction else value
    return f'"{value}"' if WORD.fullmatch(value) and not CONSTANT.fullmatch(value) else value


def _in_our_case(table: dict[str, Any]) -> dict[str, Any]:
    """Our own names and choices may be typed in any case."""
    found: dict[str, Any] = {}
    for written, value in table.items():
        if (name := written.lower()) in found:
            raise InputError(f"{name} is given twice, in different case")
        if isinstance(value, dict) and name not in AS_WRITTEN:
            value = _in_our_case(value)
        found[name] = value.lower() if isinstance(value, str) else value
    return found
