"""Repairing JAX's cache of compiled code."""

import contextlib
import glob
import re
import zlib
from pathlib import Path

UNREADABLE = r"Error reading persistent compilation cache entry for '(.+?)': "  # as JAX warns


def repair(warning: str) -> bool:
    """If the warning is of a damaged entry, remove that, and return whether this was done.

    A kill or a full disk can cut an entry short, and JAX never writes over one that exists. It
    warns before it compiles the function again, so the same run stores a whole entry.
    """
    unreadable = re.match(UNREADABLE, warning)
    if not unreadable:
        return False
    import jax

    cache, removed = Path(jax.config.values["jax_compilation_cache_dir"]), False
    for entry in cache.glob(f"{glob.escape(unreadable[1])}-*-cache"):  # it names only the function
        with contextlib.suppress(OSError):
            if not _surely_whole(entry):
                entry.unlink()
                removed = True
    return removed


def _surely_whole(entry: Path) -> bool:
    """Where JAX has zstd to pack with, no entry passes, and the function is compiled anew."""
    try:
        zlib.decompress(entry.read_bytes())
    except zlib.error:
        return False
    return True
