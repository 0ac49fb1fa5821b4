"""Config files: TOML, read with some tolerance for how people type it."""

import contextlib
import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qtmjax.files import nested
from qtmjax.files.text import blaming, lines_of
from qtmjax.support.checks import InputError

LARGEST_FILE = 1_000_000  # bytes
DECIMAL = re.compile(r"([+-]?)(\d*)[.,](\d*)(e[+-]?\d+)?")
WORD = re.compile(r"[a-z][a-z-]*", re.IGNORECASE)
CONSTANT = re.compile(r"\b(true|false|nan|inf)\b", re.IGNORECASE)
QUOTED = re.compile(r"""("(?:[^"\\]|\\[^"]|\\"(?=.*"))*\\?"|'[^']*')""")
AS_WRITTEN = ("machine", "grid")  # their names and text may be the arguments of a user's function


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


def _as_toml(line: str) -> str:
    line = _outside_quotes(line).strip().rstrip(";").strip()
    if line.startswith((";", "//", "%", "```")):
        return ""
    key, equals, value = (part.strip() for part in line.partition("="))
    if not equals:
        return line
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", value):
        raise InputError(
            f"{value!r} may be a decimal or thousands; write it with a point, or without the comma"
        )
    return f"{key} = {_mended(value)}"


def _mended(value: str) -> str:
    """Mend a decimal comma, a bare point, a bare word, or a list divided by semicolons."""
    if decimal := DECIMAL.fullmatch(value.lower()):
        sign, whole, fraction, exponent = decimal.groups("")
        return f"{sign}{whole or 0}.{fraction or 0}{exponent}" if whole or fraction else value
    if value.startswith("[") and value.endswith("]") and ";" in QUOTED.sub("", value):
        return f"[{', '.join(_mended(part.strip()) for part in value[1:-1].split(';'))}]"
    return f'"{value}"' if WORD.fullmatch(value) and not CONSTANT.fullmatch(value) else value


def _toml(text: str) -> dict[str, Any]:
    # Dotted keys nest too, and tomllib takes a time and a memory that grow as their square.
    if any(part.count(".") > nested.DEEPEST for part in re.split("[\n,=]", QUOTED.sub("", text))):
        raise InputError(nested.TOO_DEEP)
    return nested.parsed(tomllib.loads, text)


def one_entry(table: str, name: str, text: str) -> dict[str, Any]:
    """Return the tables that one value stands for. A shell may have taken the quotes off a path."""
    try:
        with blaming(f"{table}.{name}"):
            value = _toml(f"value = {_mended(_outside_quotes(text))}")["value"]
    except tomllib.TOMLDecodeError:
        if table.lower() not in AS_WRITTEN or not re.fullmatch(r"[a-zA-Z~./\\][^=\[\]]*", text):
            raise
        value = text
    return _in_our_case({table: {name: value}})


def _in_our_case(tables: dict[str, Any]) -> dict[str, Any]:
    """Our own names and choices may be typed in any case."""

    def lowered(value: Any, *, inside: bool = True) -> Any:
        if not isinstance(value, dict):
            return value.lower() if isinstance(value, str) else value
        found = {name.lower(): lowered(each) if inside else each for name, each in value.items()}
        if len(found) < len(value):
            raise InputError(f"one of {', '.join(value)} is given twice, in different case")
        return found

    named = lowered(tables, inside=False)
    return {name: table if name in AS_WRITTEN else lowered(table) for name, table in named.items()}


class Config:
    """The tables of a config file, or none, and the line on which each key stands."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.lines: list[str] = []
        self._overridden: set[str] = set()
        written = lines_of(path, LARGEST_FILE) if path else []
        begun = False
        for number, line in enumerate(written, 1):
            try:
                line = _as_toml(line)
            except InputError as error:
                raise InputError(f"{path}: line {number}: {error}") from None
            begun = begun or "=" in line or line.startswith("[")  # a title may stand above
            self.lines.append(line if begun else "")
        try:
            self.tables: dict[str, Any] = _in_our_case(_toml("\n".join(self.lines) + "\n"))
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
        if not self.tables and any(re.match(r"\s*\w", line) for line in written):
            raise InputError(f"{path} has no settings: write a [table], then lines of name = value")

    def table(self, name: str) -> dict[str, Any]:
        return self.tables.get(name, {})

    def override(self, table: str, name: str, value: Any) -> None:
        """Set an entry from the command line. Errors then no longer blame the file for it."""
        entries = self.tables.setdefault(table, {})
        # A name that the file has in another case may be the same parameter. The later one wins.
        entries.pop(name, None)
        entries[name] = value
        self._overridden.add(name.lower())

    @contextlib.contextmanager
    def locating(self) -> Iterator[None]:
        """Add the file and line to an error that names one of the keys."""
        try:
            yield
        except InputError as error:
            keys = {
                re.split(r"\s*=", line)[0].strip("[] ").lower(): n
                for n, line in enumerate(self.lines, 1)
                if line
            }
            message = str(error).split(";")[0].lower()
            words = re.findall(r"'([\w-]+)'", message) + re.findall(
                r"(?<!\[)\b[\w-]+\b(?!\])", message
            )
            for word in (word for word in words if word in keys.keys() - self._overridden):
                raise InputError(f"{self.path}: line {keys[word]}: {error}") from None
            raise
