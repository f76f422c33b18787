"""A lock between processes that dies with its holder, and leaves no file behind."""

from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from gmmf.errors import GmmfError


class Busy(GmmfError):
    """Another process holds the lock."""


class Exclusive:
    """A context manager that raises Busy with `message` rather than wait."""

    def __init__(self, path: Path, message: str) -> None:
        self._path = path
        self._message = message
        self._lock = FileLock(path, timeout=0, thread_local=False)

    def __enter__(self) -> None:
        try:
            self._lock.acquire()
        except Timeout:
            raise Busy(self._message) from None

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # filelock notices when the file that it has just locked is gone.
            self._path.unlink()
        self._lock.release()
