"""What the verbs share: the notes on how results were made, and the place for them."""

import contextlib
import platform
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from qtmjax.api.front import Front, write
from qtmjax.files import paths, results
from qtmjax.files.directory import claimed
from qtmjax.files.results import folder_name
from qtmjax.plots import plot_files
from qtmjax.results.record import Record
from qtmjax.support import memory, precision
from qtmjax.support.checks import InputError
from qtmjax.support.version import __version__
from qtmjax.training import devices


def say(message: str, shown: bool) -> None:
    if shown and sys.stderr and devices.is_leader():
        print(message, file=sys.stderr, flush=True)


def environment(used: Sequence[jax.Device]) -> dict[str, Any]:
    versions = {"qtmjax": __version__, "python": platform.python_version()}
    versions |= {n: metadata.version(n) for n in ("jax", "jaxlib", "flax", "optax", "numpy")}
    return {
        "versions": versions,
        "devices": [f"{device.platform}:{device.id} ({device.device_kind})" for device in used],
    }


@contextlib.contextmanager
def claimed_directory(out: str | Path | None, *, reuse: bool, sizes: str) -> Iterator[Path | None]:
    """Claim the directory before any work is done. If the leader cannot, every host stops.

    `sizes` names what to lower, should the work run out of memory.
    """
    out = None if out is None else paths.expanded(out)
    precision.host()  # the scores will need it, after all the work
    with contextlib.ExitStack() as stack:
        refusal = None
        if out is not None and devices.is_leader():
            try:
                stack.enter_context(claimed(out, reuse=reuse))
                stack.enter_context(plot_files.importing_ahead())
            except InputError as error:
                refusal = error
        if devices.any_host(refusal is not None)[0]:
            raise refusal or InputError(f"the first host cannot use {out}")
        with plot_files.postponed(), memory.explained(sizes):
            yield out


def written(
    record: Record,
    directory: Path | None,
    change: Mapping[str, float],
    changes: Sequence[Mapping[str, float]],
) -> Front:
    """Write the front at one of a grid's `changes`. After the last, other results are removed."""
    front = Front(**vars(record))
    if directory is not None and devices.is_leader():
        (directory / folder_name(change)).mkdir(exist_ok=True)
        write(front, directory / folder_name(change))
        if change == changes[-1]:
            results.remove_others(directory, [directory / folder_name(each) for each in changes])
    return front


def warn_of(fronts: Sequence[Front], changes: Sequence[Mapping[str, float]]) -> None:
    """Call this last, since a user may have made warnings errors."""
    for front, change in zip(fronts, changes, strict=True):
        for warning in front.run.get("warnings", []):
            warnings.warn(f"{folder_name(change)}: {warning}" if change else warning, stacklevel=4)
