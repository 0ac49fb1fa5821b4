"""Writing a file so that a crash leaves either the old one or the new one."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from qtmjax.files import lock


@contextlib.contextmanager
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path` once whole. The old one moves to `keep_as`."""
    lock.require_still_held(path)
    draft = path.with_name(f".{path.name}.partial")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        lock.require_still_held(path)
        if keep_as is not None and path.exists():
            _keep(path, keep_as)
        draft.replace(path)
    except OSError as error:
        error.filename = str(path)  # a failed write names no file, and the rest name the draft
        raise
    finally:
        draft.unlink(missing_ok=True)


def _keep(path: Path, keep_as: Path) -> None:
    """By a link where there are such, so that a reader never finds `path` missing."""
    link = keep_as.with_name(f".{keep_as.name}.partial")
    try:
        link.unlink(missing_ok=True)
        os.link(path, link)
        link.replace(keep_as)
    except OSError:
        path.replace(keep_as)
    finally:
        link.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())
