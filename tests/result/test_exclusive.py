import errno
import fcntl
import signal
import subprocess
import sys

import pytest

from gmmf.result.exclusive import LockHeld, ProcessLock
from tests.engine import runs

KILLED_HOLDER = """
import os, sys, filelock
lock = filelock.SoftFileLock(sys.argv[1])
lock.acquire()
os.kill(os.getpid(), 9)
"""


@pytest.fixture(autouse=True, params=[errno.ENOLCK, errno.ENOSYS], ids=errno.errorcode.get)
def no_flock(request, monkeypatch):
    """test_no_flock.py refuses HDF5's own calls too."""

    def refuse(*_):
        raise OSError(request.param, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)


def test_without_flock_a_second_holder_is_still_kept_out(tmp_path):
    lock = tmp_path / "a.lock"
    with (
        ProcessLock(lock, "Taken."),
        pytest.raises(LockHeld, match="Taken.*a.pid"),
        ProcessLock(lock, "Taken."),
    ):
        pass
    assert not list(tmp_path.iterdir())


def test_without_flock_a_run_follows_one_that_was_killed(tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED_HOLDER, tmp_path / ".out.nc.pid"])
    assert killed.returncode == -signal.SIGKILL and (tmp_path / ".out.nc.pid").exists()
    assert runs.run(runs.model(), runs.csv(runs.table(), tmp_path / "in.csv"), tmp_path / "out.nc").rows == 80
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out.nc"]
