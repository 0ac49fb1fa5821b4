"""Setting JAX up for a command. The library leaves these choices to its caller."""

import atexit
import contextlib
import gc
import glob
import importlib.util
import io
import math
import os
import re
import subprocess
import sys
import zlib
from pathlib import Path

MOST_CORES_FOR_A_TASK = 8  # of the paper's size; each then has 64 samples of its batch
SHORTEST_COMPILATION = 0.2  # seconds; what compiles faster is not worth a file in the cache
OBJECTS_BETWEEN_COLLECTIONS = 100_000  # a few megabytes
UNREADABLE_ENTRY = r"Error reading persistent compilation cache entry for '(.+?)': "  # JAX warns so


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cpu_devices(tasks: int, cores: int, *, large: bool) -> int:
    """Return how many cores can work by themselves, with none waiting for a longer queue.

    Single operations are too small to share among threads. Whole tasks share well, and so does the
    batch of a `large` agent, one with a history encoder.
    """
    if tasks > cores:
        return math.ceil(tasks / math.ceil(tasks / cores))
    return tasks * (min(cores // tasks, MOST_CORES_FOR_A_TASK) if large else 1)


def use_cores(tasks: int = 1, *, large: bool = False) -> None:
    """Show JAX a CPU device for each core that has work, unless the user has chosen."""
    import jax

    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if chosen or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    devices = cpu_devices(tasks, _cores(), large=large)
    if devices > 1:
        with contextlib.suppress(RuntimeError):  # called from a program in which JAX already runs
            jax.config.update("jax_num_cpu_devices", devices)
    else:  # each thread runs its own calls, so that a baseline does not queue behind the training
        with contextlib.suppress(AttributeError):  # a later JAX may lack the option
            jax.config.update("jax_cpu_enable_async_dispatch", False)
    if not _may_use_an_accelerator():  # whose compiler the same variable would hold to one thread
        os.environ.setdefault("PJRT_NPROC", "1")


def _may_use_an_accelerator() -> bool:
    import jax

    if platforms := jax.config.values["jax_platforms"]:
        return platforms != "cpu"
    return any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))


def tune_kernels_alone() -> None:
    """Keep XLA from sharing the tuning of GPU kernels among hosts, in any program at all.

    Those that share it wait for ever for a host that finds the program in its cache, or never
    compiles it. An unknown flag ends a process, so another one tries it first.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if _may_use_an_accelerator() and "xla_gpu_shard_autotuning" not in flags:
        changed = {"XLA_FLAGS": f"{flags} --xla_gpu_shard_autotuning=false".strip()}
        trial = [sys.executable, "-c", "from jaxlib.xla_client import CompileOptions as C; C()"]
        if not subprocess.run(trial, env=os.environ | changed, capture_output=True).returncode:
            os.environ.update(changed)


def collect_rarely() -> None:
    """Spare the search for garbage among JAX's traces, which live on. It halts every thread."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Python would search once more on leaving


def reuse_compilations() -> None:
    """Keep compiled code in the user's cache, unless JAX has been told where or whether to."""
    import jax

    options = jax.config.values
    if options["jax_compilation_cache_dir"] is None and options["jax_enable_compilation_cache"]:
        with contextlib.suppress(OSError, RuntimeError):  # a home that is missing or read-only
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "qtmjax")
            cache.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", SHORTEST_COMPILATION)


def repair_cache(warning: str) -> bool:
    """If the warning is of a damaged entry, remove that, and return whether this was done.

    A kill or a full disk can cut an entry short, and JAX never writes over one that exists. It
    warns before it compiles the function again, so the same run stores a whole entry.
    """
    unreadable = re.match(UNREADABLE_ENTRY, warning)
    if not unreadable:
        return False
    import jax

    cache, removed = Path(jax.config.values["jax_compilation_cache_dir"]), False
    for entry in cache.glob(f"{glob.escape(unreadable[1])}-*-cache"):  # it names only the function
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(entry.read_bytes())
            except zlib.error:  # where JAX packs with zstd, each entry of the function goes
                entry.unlink()
                removed = True
    return removed


def tolerate_any_console() -> None:
    """There may be none, or one whose code page lacks Greek letters."""
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is None:
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: SIM115
        elif isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")


def choose_platforms(device: str | None) -> str | None:
    """Keep the CPU, which scores cycles, among JAX's platforms. Return the kind of device to use.

    Clusters often set JAX_PLATFORMS to their accelerator alone, even on hosts that have none. For
    work on the CPU no accelerator is opened, since that would take most of its memory.
    """
    import jax

    platforms = jax.config.values["jax_platforms"]
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    elif platforms and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")
        # JAX passes over a missing GPU in silence, and would now train on the CPU.
        return device or ("gpu" if platforms == "cuda" else None)
    return device
