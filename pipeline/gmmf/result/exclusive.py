"""A lock between processes that dies with its holder, and leaves no file behind."""

from contextlib import suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from gmmf.errors import GmmfError
from gmmf.result.no_flock import REFUSALS, flock_error

_TAKEOVER_SECONDS = 0.5
"""A dead holder's marker is removed in one attempt, and the lock taken in the next."""


class Busy(GmmfError):
    """Another process holds the lock."""


class Exclusive:
    """A context manager that raises Busy with `message` once it has waited `seconds`."""

    def __init__(self, path: Path, message: str, seconds: float = 0) -> None:
        self._path = path
        self._message = message
        self._seconds = seconds

    def __enter__(self) -> None:
        if flock_error(self._path.parent) in REFUSALS:
            self._mark()
            return
        self._lock: BaseFileLock = FileLock(self._path, timeout=self._seconds, thread_local=False)
        try:
            self._lock.acquire()
        except Timeout:
            raise Busy(self._message) from None

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # filelock notices when the file that it has just locked is gone.
            self._path.unlink()
        self._lock.release()

    def _mark(self) -> None:
        """Without flock, hold a file that names this process. Its own host can tell when that has died."""
        marker = self._path.with_suffix(".pid")
        self._lock = SoftFileLock(marker, timeout=self._seconds + _TAKEOVER_SECONDS, thread_local=False)
        try:
            self._lock.acquire()
        except Timeout:
            raise Busy(f"{self._message} If it was killed on another machine, delete {marker}.") from None
