"""How much memory this process may use: the host's, or less in a container or a cluster job."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

MEMBERSHIPS = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")


def limit() -> float:
    """Return the tightest limit, in bytes."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError):  # Windows
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):  # Windows
        import resource

        limits += [n for n in resource.getrlimit(resource.RLIMIT_DATA)[:1] if n > 0]
    for file in _limit_files():
        with contextlib.suppress(OSError, ValueError):  # no such file, or it says "max"
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Yield those of our control group and all above it: Slurm limits the job, not the task."""
    try:
        memberships = MEMBERSHIPS.read_text().splitlines()
    except OSError:  # not Linux
        return
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            if not controllers:  # version 2
                yield GROUPS / level / "memory.max"
            elif "memory" in controllers.split(","):
                yield GROUPS / controllers / level / "memory.limit_in_bytes"
