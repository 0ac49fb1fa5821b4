"""What a sweep's directory already holds, when the sweep is resumed or stopped."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import jax

from qtmjax.api.front import Front, load
from qtmjax.files import arrays, paths
from qtmjax.files.directory import CHECKPOINTS
from qtmjax.files.results import folder_name
from qtmjax.results import store
from qtmjax.results.record import Record
from qtmjax.simulator.request import Request
from qtmjax.storage.checkpoints import require_same
from qtmjax.support import defaults
from qtmjax.support.checks import InputError


def default_preset(used: list[jax.Device], resumed: str | Path | None) -> str:
    """A sweep goes on with the default that it began with, on whichever device."""
    by_platform = defaults.PRESET, defaults.PRESET_ON_AN_ACCELERATOR
    begun = _preset_in(paths.expanded(resumed)) if resumed else None
    return begun if begun and begun in by_platform else by_platform[used[0].platform != "cpu"]


def _preset_in(directory: Path) -> str | None:
    """What is missing or damaged here is reported once the sweep resumes."""
    for name in CHECKPOINTS:
        with contextlib.suppress(InputError):
            return arrays.load(directory / name)[0].get("request", {}).get("preset")
    for path in _records(directory):
        with contextlib.suppress(InputError):
            return store.read_json(path).get("preset")
    return None


def finished(directory: Path, request: Request) -> list[Front]:
    """Return the results of this very sweep, if it has already ended. Refuse those of another."""
    for earlier in _records(directory):
        require_same(store.read_json(earlier), request.as_dict(), directory)
    folders = _folders(directory, request)
    if any((f / "cycles.json").exists() and not (f / "run.json").exists() for f in folders):
        raise InputError(
            f"cannot resume {directory}: it holds cycles, but neither a checkpoint nor a record of "
            "their settings; `qtmjax report` shows them, and --overwrite starts again"
        )
    return [load(folder) for folder in folders] if all(map(_is_finished, folders)) else []


def leave_unfinished(directory: Path, request: Request, fronts: Sequence[Record]) -> None:
    """Finished results that were to be overwritten stay until new ones are whole."""
    for front, folder in zip(fronts, _folders(directory, request), strict=True):
        if not _is_finished(folder):
            folder.mkdir(exist_ok=True)
            store.write(front, folder)


def _folders(directory: Path, request: Request) -> list[Path]:
    return [directory / folder_name(change) for change in request.changes()]


def _records(directory: Path) -> list[Path]:
    return [*directory.glob("run.json"), *directory.glob("*=*/run.json")]


def _is_finished(folder: Path) -> bool:
    with contextlib.suppress(InputError):
        return not store.read_json(folder / "run.json").get("unfinished")
    return False
