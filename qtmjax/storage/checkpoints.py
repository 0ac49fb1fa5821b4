"""Saving a sweep as it goes, and taking it up again."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qtmjax.files import arrays
from qtmjax.files.directory import CHECKPOINTS
from qtmjax.settings.tables import entries
from qtmjax.storage import migration, stored
from qtmjax.support.checks import InputError
from qtmjax.training import devices

MOST_TIME_WRITING = 0.05  # of the sweep


def _differences(before: Any, wanted: Any, name: str = "") -> Iterator[str]:
    if isinstance(before, dict) and isinstance(wanted, dict):
        for key in before | wanted:
            yield from _differences(before.get(key), wanted.get(key), key)
    elif before != wanted:
        yield f"{name} was {before} and is now {wanted}"


def _settings(record: dict[str, Any]) -> dict[str, Any]:
    return entries(record.get("asked") or record.get("settings") or {})


def require_same(earlier: dict[str, Any], wanted: dict[str, Any], directory: Path) -> None:
    """Refuse to continue one sweep as another."""
    before, now = (_settings(each) for each in (earlier, wanted))
    given = {*earlier.get("given", ()), *wanted["given"]} & now.keys()
    differences = [  # presets change between releases, so only what the user gave must agree
        line
        for key in sorted(wanted.keys() - {"settings", "given"} - ({"problem"} - earlier.keys()))
        for line in _differences(earlier.get(key), wanted[key], key)
    ] + [line for key in sorted(given) for line in _differences(before.get(key), now[key], key)]
    if differences:
        more = f", and {len(differences) - 4} more" if len(differences) > 4 else ""
        raise InputError(f"cannot resume {directory}: {'; '.join(differences[:4])}{more}")


class Checkpoints:
    """The two latest states of a sweep. `request` is all that decides its results."""

    def __init__(self, directory: Path, request: dict[str, Any], interval: float) -> None:
        self.directory, self.request, self.interval = directory, request, interval
        self.newest, self.previous = (directory / name for name in CHECKPOINTS)
        self._next = time.monotonic() + interval
        self._newest_is_ours = False  # and whole, so that it is worth going back to

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def save(self, state: dict[str, Any]) -> bool:
        """Write a checkpoint. A full disk does not stop the sweep, nor harm the earlier ones."""
        start, written = time.monotonic(), True
        notes, found = stored.encoded(state)
        if devices.is_leader():
            try:
                older = self.previous if self._newest_is_ours else None
                arrays.save(self.newest, {"request": self.request, "state": notes}, found, older)
                self._newest_is_ours = True
            except OSError as error:
                written = False
                warnings.warn(f"could not write {self.newest}: {error.strerror}", stacklevel=2)
        now = time.monotonic()
        self._next = now + max(self.interval, (now - start) / MOST_TIME_WRITING)
        return written

    def load(self) -> tuple[dict[str, Any], arrays.Arrays] | None:
        """Return the notes and arrays of the newest checkpoint that is whole, if there is one."""
        for path in (p for p in (self.newest, self.previous) if p.exists()):
            try:
                notes, state = arrays.load(path)
            except arrays.DamagedFileError as error:
                warnings.warn(f"{error}; going back to before it", stacklevel=2)
                continue
            notes = migration.renamed(notes)
            require_same(notes.get("request", {}), self.request, self.directory)
            self._newest_is_ours = path == self.newest
            return notes, state
        return None

    def remove(self) -> None:
        """Windows refuses while a file is open, which must not fail a finished sweep."""
        for path in (self.previous, self.newest) if devices.is_leader() else ():
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                warnings.warn(f"could not remove {path}: {error.strerror}", stacklevel=2)
