"""Claiming a directory on a file system that has no flock."""

import errno
import os
import subprocess
import sys
import time

import pytest

from qtmjax import InputError
from qtmjax.files import lock
from qtmjax.files.directory import claimed

fcntl = pytest.importorskip("fcntl")

SHORT_LEASE = 1.0
KILLED_ON_ANOTHER_HOST = f"""
import errno, fcntl, os, pathlib, socket, sys

def flock(*_):
    raise OSError(errno.ENOSYS, "no flock")

fcntl.flock, socket.gethostname = flock, lambda: "another-host"
from qtmjax.files import directory, lock
lock.LEASE_SECONDS = {SHORT_LEASE}
with directory.claimed(pathlib.Path(sys.argv[1]), reuse=True):
    os._exit(9)
"""


def break_flock(monkeypatch, number=errno.ENOSYS):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


def test_a_job_killed_on_another_host_blocks_only_until_its_lease_ends(tmp_path, monkeypatch):
    killed = subprocess.run([sys.executable, "-c", KILLED_ON_ANOTHER_HOST, tmp_path])
    assert killed.returncode == 9
    assert "another-host" in (tmp_path / ".lease").read_text()
    break_flock(monkeypatch)
    monkeypatch.setattr(lock, "LEASE_SECONDS", SHORT_LEASE)
    start = time.monotonic()
    with claimed(tmp_path, reuse=True):
        assert time.monotonic() - start >= SHORT_LEASE
        assert "another-host" not in (tmp_path / ".lease").read_text()
    assert not (tmp_path / ".lease").exists()


def test_empty_markers_do_not_block(tmp_path, monkeypatch):
    for name in (".lock", ".lease"):
        (tmp_path / name).touch()
    break_flock(monkeypatch)
    monkeypatch.setattr(lock, "LEASE_SECONDS", SHORT_LEASE)
    with claimed(tmp_path, reuse=True):
        assert str(os.getpid()) in (tmp_path / ".lease").read_text()


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_living_run_keeps_its_directory(tmp_path, monkeypatch, number):
    break_flock(monkeypatch, number)
    monkeypatch.setattr(lock, "RENEWALS_PER_LEASE", 300)
    start = time.monotonic()
    with claimed(tmp_path, reuse=True), pytest.raises(InputError, match="another command is using"):
        claimed(tmp_path, reuse=True).__enter__()
    assert time.monotonic() - start < lock.LEASE_SECONDS  # refused at the first renewal


def test_other_failures_of_flock_are_reported(tmp_path, monkeypatch):
    break_flock(monkeypatch, errno.EIO)
    with pytest.raises(InputError, match=os.strerror(errno.EIO)):
        claimed(tmp_path, reuse=True).__enter__()
