"""A lock between processes that is released when its holder dies, and leaves no file behind."""

from contextlib import suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from gmmf.errors import GmmfError
from gmmf.result.no_flock import REFUSALS, flock_error

_TAKEOVER_SECONDS = 0.5
"""A dead holder's marker is removed in one attempt, and the lock taken in the next."""


class LockHeld(GmmfError):
    """Another process holds the lock."""


class ProcessLock:
    """A context manager that locks the file `path`, or raises `LockHeld` with `message` after `seconds`."""

    def __init__(self, path: Path, message: str, seconds: float = 0) -> None:
        self._path = path
        self._message = message
        self._seconds = seconds

    def __enter__(self) -> None:
        """Take the lock: by flock or, on a file system without that, by a marker file."""
        if flock_error(self._path.parent) in REFUSALS:
            self._acquire_marker()
            return
        self._lock: BaseFileLock = FileLock(self._path, timeout=self._seconds, thread_local=False)
        try:
            self._lock.acquire()
        except Timeout:
            raise LockHeld(self._message) from None

    def __exit__(self, *_: object) -> None:
        """Delete the lock's file, and release the lock."""
        with suppress(OSError):  # filelock notices when the file that it has just locked is gone.
            self._path.unlink()
        self._lock.release()

    def _acquire_marker(self) -> None:
        """Lock by creating a file that names this process, for a file system without flock.

        Only the same host can tell that the process has died, and take the lock over.
        """
        marker = self._path.with_suffix(".pid")
        self._lock = SoftFileLock(marker, timeout=self._seconds + _TAKEOVER_SECONDS, thread_local=False)
        try:
            self._lock.acquire()
        except Timeout:
            raise LockHeld(f"{self._message} If it was killed on another machine, delete {marker}.") from None
