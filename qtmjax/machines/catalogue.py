"""Finding a machine by its name, or in a Python file."""

import contextlib
import functools
import importlib
import inspect
import pkgutil
import runpy
import sys
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from qtmjax.files import paths
from qtmjax.machines import builtin
from qtmjax.machines.base import Machine
from qtmjax.machines.family import Source
from qtmjax.machines.noisy import Noisy
from qtmjax.support import checks
from qtmjax.support.checks import InputError


def _built_in() -> Iterator[Any]:
    for file in pkgutil.iter_modules(builtin.__path__, f"{builtin.__name__}."):
        for _, kind in inspect.getmembers(importlib.import_module(file.name), inspect.isclass):
            if issubclass(kind, Machine) and kind.__module__ == file.name and "name" in vars(kind):
                yield kind


def _by_name(kinds: Iterable[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for kind in kinds:
        if (other := found.setdefault(kind.name, kind)) is not kind:
            raise TypeError(f"{other.__name__} and {kind.__name__} are both named {kind.name!r}")
    return found


BUILT_IN = _by_name(_built_in())


def find(name: str) -> Source:
    """Return a built-in machine, or the machine or function that `file.py:name` holds."""
    file, _, variable = name.rpartition(":")
    if name.endswith(".py"):
        raise InputError(f"name the machine in the file, as in {name}:machine")
    if not file.endswith(".py"):
        return BUILT_IN[checks.one_of("machine", name, BUILT_IN)]()
    if not Path(file := str(paths.single(file))).is_file():
        raise InputError(f"there is no file {file}")
    sys.path.insert(0, str(Path(file).parent.resolve()))  # as when Python runs it
    with _blaming(file):
        names = runpy.run_path(file, run_name=Path(file).stem)
        machines = (n for n, v in names.items() if isinstance(v, Machine | Noisy) or callable(v))
        found = names[variable if variable in names else checks.one_of("name", variable, machines)]

    def checked(made: Any) -> Machine | Noisy:
        if not isinstance(made, Machine | Noisy):
            raise InputError(f"{name} must be a machine, got {type(made).__name__}")
        return made

    def make(**arguments: Any) -> Machine | Noisy:
        with _blaming(file):
            made = found(**arguments)
        return checked(made)

    return functools.wraps(found, updated=())(make) if callable(found) else checked(found)


@contextlib.contextmanager
def _blaming(file: str) -> Iterator[None]:
    """Turn any error in the user's file into one line that says where it arose."""
    try:
        yield
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{file}: {f'line {lines[-1]}: ' if lines else ''}{kind}{error}") from None
