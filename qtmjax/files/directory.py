"""Claiming a directory for results: writable, unshared, and not in the way of earlier work."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

from qtmjax.files import lock
from qtmjax.support.checks import InputError

CHECKPOINTS = ("checkpoint.npz", "checkpoint.previous.npz")  # the newest first
RESULTS = ("cycles.json", "run.json", "front.csv", "agent.npz")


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
    with contextlib.ExitStack() as stack:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=directory, buffering=0) as probe:
                probe.write(b"probe")
            stack.enter_context(lock.held(directory))
        except FileExistsError:
            raise InputError(
                f"cannot write to {directory}: it is a file, not a directory"
            ) from None
        except OSError as error:
            raise InputError(f"cannot write to {directory}: {error.strerror}") from None
        if not reuse and (found := contents(directory)):
            ways = "resume it, overwrite it" if found != "results" else "overwrite them"
            flags = "--resume, --overwrite" if found != "results" else "--overwrite"
            raise InputError(
                f"{directory} already holds {found}; {ways} or choose another ({flags}, --out)"
            )
        yield
