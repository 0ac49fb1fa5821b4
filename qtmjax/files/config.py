"""Config files: TOML, read with some tolerance for how people type it."""

import contextlib
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qtmjax.files.text import lines_of
from qtmjax.support.checks import InputError

DECIMAL = re.compile(r"([+-]?)(\d*)[.,](\d*)(e[+-]?\d+)?")
WORD = re.compile(r"(?!(true|false|nan|inf)$)[a-z][a-z-]*")


def _as_toml(line: str) -> str:
    """Every name and every choice is in lower case, so the whole line can be."""
    line = line.lower().split("#")[0].strip().rstrip(";").strip()
    if line.startswith((";", "//", "%")):
        return ""
    key, equals, value = (part.strip() for part in line.partition("="))
    if not equals:
        return line
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", value):
        raise InputError(
            f"{value!r} may be a decimal or thousands; write it with a point, or without the comma"
        )
    return f"{key} = {toml_value(value)}"


def toml_value(value: str) -> str:
    """Mend a decimal comma, a bare point, a bare word, or a list divided by semicolons."""
    if decimal := DECIMAL.fullmatch(value):
        sign, whole, fraction, exponent = decimal.groups("")
        return f"{sign}{whole or 0}.{fraction or 0}{exponent}" if whole or fraction else value
    if value.startswith("[") and value.endswith("]") and ";" in value:
        return f"[{', '.join(toml_value(part.strip()) for part in value[1:-1].split(';'))}]"
    return f'"{value}"' if WORD.fullmatch(value) else value


class Config:
    """The tables of a config file, or none, and the line on which each key stands."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.lines: list[str] = []
        self._overridden: set[str] = set()
        for number, line in enumerate(lines_of(path) if path else [], 1):
            try:
                line = _as_toml(line)
            except InputError as error:
                raise InputError(f"{path}: line {number}: {error}") from None
            in_title = not any(self.lines) and "=" not in line and not line.startswith("[")
            self.lines.append("" if in_title else line)
        try:
            self.tables: dict[str, Any] = tomllib.loads("\n".join(self.lines) + "\n")
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: {error}") from None
        if path and not self.tables and any(re.match(r"\s*\w", line) for line in lines_of(path)):
            raise InputError(f"{path} has no settings: write a [table], then lines of name = value")

    def table(self, name: str) -> dict[str, Any]:
        return self.tables.get(name, {})

    def override(self, table: str, name: str, value: Any) -> None:
        """Set an entry from the command line. Errors then no longer blame the file for it."""
        self.tables.setdefault(table, {})[name] = value
        self._overridden.add(name)

    @contextlib.contextmanager
    def locating(self) -> Iterator[None]:
        """Add the file and line to an error that names one of the keys."""
        try:
            yield
        except InputError as error:
            keys = {
                re.split(r"\s*=", line)[0].strip("[] "): n
                for n, line in enumerate(self.lines, 1)
                if line
            }
            message = str(error).split(";")[0]
            words = re.findall(r"'([\w-]+)'", message) + re.findall(
                r"(?<!\[)\b[\w-]+\b(?!\])", message
            )
            for word in (word for word in words if word in keys.keys() - self._overridden):
                raise InputError(f"{self.path}: line {keys[word]}: {error}") from None
            raise
