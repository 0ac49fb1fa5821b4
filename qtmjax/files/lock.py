"""A lock on a directory that never outlives its holder for long, on any file system."""

import errno
import warnings
from pathlib import Path

import filelock

# What `flock` answers on Lustre, on NFS without its lock daemon, and on mounts of other kinds.
# The last is the kernel's own ENOTSUPP, which Python does not name.
NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524}
LEASE_SECONDS = 30.0  # outlasts a stall of a shared file system, and hardly delays a resumed job
RENEWALS_PER_LEASE = 15  # a second command is refused at the first renewal that it sees


def acquire(directory: Path) -> filelock.BaseFileLock:
    """Return the lock, held. Raise `filelock.Timeout` if a living process has it."""
    # filelock's own fallback is a marker that only the host which left it can clear.
    lock = filelock.FileLock(directory / ".lock", timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in NO_FLOCK:
            raise
        return _lease(directory / ".lease")
    return lock


def _lease(marker: Path) -> filelock.BaseFileLock:
    """Hold a marker that a thread keeps renewing. One that nobody renews is taken over."""
    lease = filelock.SoftFileLease(
        marker,
        lease_duration=LEASE_SECONDS,
        heartbeat_interval=LEASE_SECONDS / RENEWALS_PER_LEASE,
        on_compromise=lambda _: warnings.warn(
            f"lost the lock on {marker.parent}: another command may be writing there", stacklevel=1
        ),
    )
    found = _last_renewal(marker)

    def renewed() -> bool:
        return _last_renewal(marker) not in (found, None)

    try:
        lease.acquire(timeout=LEASE_SECONDS * (1 + 1 / RENEWALS_PER_LEASE), cancel_check=renewed)
    except filelock.Timeout:
        if renewed():
            raise
        # filelock leaves a marker that a crash has emptied, or that it cannot swap atomically.
        marker.unlink(missing_ok=True)
        lease.acquire(timeout=0)
    return lease


def _last_renewal(marker: Path) -> int | None:
    try:
        with marker.open("rb"):  # opening makes NFS ask the server, and not its cache
            return marker.stat().st_mtime_ns
    except FileNotFoundError:
        return None
