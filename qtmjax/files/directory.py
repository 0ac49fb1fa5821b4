"""Claiming a directory for results: writable, unshared, and not in the way of earlier work."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from qtmjax.files import lock
from qtmjax.support.checks import InputError

CHECKPOINTS = ("checkpoint.npz", "checkpoint.previous.npz")  # the newest first
RESULTS = ("cycles.json", "run.json", "front.csv", "agent.npz")
PLOTS = ("front", "cycles", "learning", "uncertainty")
CYCLES = "cycles/*_[ce]*_seed*.csv"


def contents(directory: Path) -> str | None:
    """Say what of ours is in the directory or, after a scan, in those inside it."""
    for names, what in ((CHECKPOINTS, "an unfinished sweep"), (RESULTS, "results")):
        if any(
            next(directory.glob(f"{inner}{name}"), None) for name in names for inner in ("", "*=*/")
        ):
            return what
    return None


@contextlib.contextmanager
def claimed(directory: Path, *, reuse: bool) -> Iterator[None]:
    """Hold the directory for one command. It comes free again, however the process ends."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=directory, buffering=0) as probe:
            probe.write(b"probe")
        held = lock.acquire(directory)
    except filelock.Timeout:
        raise InputError(f"another command is using {directory}") from None
    except FileExistsError:
        raise InputError(f"cannot write to {directory}: it is a file, not a directory") from None
    except OSError as error:
        raise InputError(f"cannot write to {directory}: {error.strerror}") from None
    try:
        if not reuse and (found := contents(directory)):
            ways = "resume it, overwrite it" if found != "results" else "overwrite them"
            flags = "--resume, --overwrite" if found != "results" else "--overwrite"
            raise InputError(
                f"{directory} already holds {found}; {ways} or choose another ({flags}, --out)"
            )
        yield
    finally:
        held.release()


def remove_results(directory: Path) -> None:
    """Remove every file of ours that results have, those of a grid too. Other files stay."""
    for folder in (*filter(Path.is_dir, directory.glob("*=*")), directory):
        (folder / "run.json").unlink(missing_ok=True)  # first, as it marks the results as complete
        plots = (f"{name}.png" for name in PLOTS)
        for path in (*map(folder.joinpath, (*RESULTS, "curves.npz", *plots)), *folder.glob(CYCLES)):
            path.unlink(missing_ok=True)
        if folder != directory:
            (folder / ".lock").unlink(missing_ok=True)
        for emptied in (folder / "cycles", *[folder] * (folder != directory)):
            with contextlib.suppress(OSError):
                emptied.rmdir()
