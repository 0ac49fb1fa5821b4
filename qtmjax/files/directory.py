"""Claiming a directory for results: writable, unshared, and not in the way of earlier work."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from qtmjax.files import lock
from qtmjax.support.checks import InputError

CHECKPOINTS = ("checkpoint.npz", "checkpoint.previous.npz")  # the newest first
RESULTS = ("cycles.json", "run.json", "front.csv", "agent.npz")


def _holds(directory: Path, names: Iterable[str]) -> bool:
    """Whether one of these files is in the directory or, after a scan, in those inside it."""
    return any(any(directory.glob(inner + name)) for name in names for inner in ("", "*=*/"))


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
        if not reuse and _holds(directory, CHECKPOINTS):
            raise InputError(
                f"{directory} already holds an unfinished sweep; resume it, overwrite it or choose "
                "another (--resume, --overwrite, --out)"
            )
        if not reuse and _holds(directory, RESULTS):
            raise InputError(
                f"{directory} already holds results; overwrite them or choose another "
                "(--overwrite, --out)"
            )
        yield
