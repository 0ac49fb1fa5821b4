"""What the verbs share: the notes on how results were made, and the place for them."""

import contextlib
import platform
import sys
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from qtmjax.files.directory import claimed
from qtmjax.machines.base import Machine
from qtmjax.reports import plot_files
from qtmjax.reports.front import Front, write
from qtmjax.results.points import Point
from qtmjax.runtime import devices
from qtmjax.support import precision
from qtmjax.support.checks import InputError
from qtmjax.support.version import __version__


def say(message: str, shown: bool) -> None:
    if shown and devices.is_leader():
        print(message, file=sys.stderr, flush=True)


def environment(used: Sequence[jax.Device]) -> dict[str, Any]:
    libraries = {
        name: metadata.version(name) for name in ("jax", "jaxlib", "flax", "optax", "numpy")
    }
    return {
        "versions": {
            "qtmjax": __version__,
            "python": platform.python_version(),
            **libraries,
        },
        "devices": [f"{device.platform}:{device.id} ({device.device_kind})" for device in used],
    }


def front_of(machine: Machine, points: Sequence[Point], run: dict[str, Any], **rest: Any) -> Front:
    ordered = tuple(sorted(points, key=Point.order))
    return Front(machine.name, machine.parameters(), machine.problem(), ordered, run, **rest)


@contextlib.contextmanager
def claimed_directory(out: str | Path | None, *, reuse: bool) -> Iterator[Path | None]:
    """Claim the directory before any work is done. If the leader cannot, every host stops."""
    precision.host()  # the scores will need it, after all the work
    with contextlib.ExitStack() as stack:
        refusal = None
        if out is not None and devices.is_leader():
            try:
                stack.enter_context(claimed(Path(out), reuse=reuse))
            except InputError as error:
                refusal = error
        if devices.any_host(refusal is not None)[0]:
            raise refusal or InputError(f"the first host cannot use {out}")
        with plot_files.postponed():
            yield None if out is None else Path(out)


def written(front: Front, directory: Path | None) -> Front:
    if directory is not None and devices.is_leader():
        directory.mkdir(exist_ok=True)
        write(front, directory)
    return front
