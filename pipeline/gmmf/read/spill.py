"""Temporary folders for rows that do not fit in memory, and writing files in them."""

import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from gmmf.result.atomic import remove_if_empty
from gmmf.result.exclusive import LockHeld, ProcessLock

_PREFIX = "gmmf-spill-"
_LOCK_SECONDS = 10
"""How long a new spill waits for its lock, which another process's `sweep` may hold for a moment."""
_created_parents: set[Path] = set()
"""The folders that this process created to hold spills. The last spill to leave one removes it."""


class Spill:
    """A private temporary folder, deleted when this object is closed or garbage-collected.

    The process that made it holds a lock file beside it, so that `sweep` can tell it from the spill of a
    killed process. A pickled copy can use the folder, but never deletes it.
    """

    def __init__(self, parent: Path | None) -> None:
        """Create the folder in `parent`, which the caller sweeps, or else in the temporary folder."""
        if parent is None:
            parent = Path(tempfile.gettempdir())
            sweep(parent)
        parent = Path(parent).absolute()
        self.path = parent / f"{_PREFIX}{uuid.uuid4().hex}"
        cleanup = ExitStack()
        self._finalizer: Any = weakref.finalize(self, _clean_up, cleanup, os.getpid())
        with _explain_os_errors(parent):
            _created_parents.update(folder for folder in (parent, *parent.parents) if not folder.exists())
            cleanup.callback(_remove_created_parents, parent)
            parent.mkdir(parents=True, exist_ok=True)
            cleanup.enter_context(_lock(self.path, _LOCK_SECONDS))
            self.path.mkdir(0o700)
            cleanup.callback(shutil.rmtree, self.path, ignore_errors=True)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle only the path, so that the copy does not own the folder."""
        return {"path": self.path, "_finalizer": None}

    def close(self) -> None:
        """Delete the folder, unless this is a pickled copy."""
        if self._finalizer:
            self._finalizer()


def sweep(parent: Path) -> None:
    """Delete the spills in `parent` that no process holds the lock of, because their owners were killed."""
    for path in {entry.with_suffix("") for entry in parent.glob(f"{_PREFIX}*")}:
        with suppress(LockHeld, OSError), _lock(path, 0):
            shutil.rmtree(path, ignore_errors=True)


def _lock(spill: Path, seconds: float) -> ProcessLock:
    """Return the lock that marks a spill as in use. Entering it waits up to `seconds`."""
    return ProcessLock(spill.with_suffix(".lock"), f"{spill} is in use.", seconds)


def _clean_up(cleanup: ExitStack, owner_pid: int) -> None:
    """Delete a spill and release its lock, but not in a forked child, which inherits the finalizer."""
    if os.getpid() == owner_pid:
        cleanup.close()


def _remove_created_parents(parent: Path) -> None:
    """Remove `parent` and its ancestors, as far as this process created them and they are empty."""
    for folder in filter(_created_parents.__contains__, (parent, *parent.parents)):
        if not remove_if_empty(folder):
            break
        _created_parents.discard(folder)


@contextmanager
def _explain_os_errors(folder: Path) -> Iterator[None]:
    """Reword an OSError, such as a full disk, to say that rows were being spilled into `folder`."""
    try:
        yield
    except OSError as error:
        cause = f"{error.strerror or error}, while spilling the rows of a large table"
        raise OSError(error.errno, cause, os.fspath(folder)) from None


@contextmanager
def open_atomic(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that is renamed to `path` once it is complete, so that a task may safely run twice."""
    temporary = path.with_name(uuid.uuid4().hex)
    with _explain_os_errors(path.parent):
        with temporary.open("wb") as file:
            yield file
        temporary.replace(path)


def save(path: Path, value: Any) -> None:
    """Pickle a value to a file in a spill, atomically."""
    with open_atomic(path) as file:
        pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)


def load(path: Path) -> Any:
    """Unpickle what `save` wrote. That is safe because only the user who owns a spill can write in it."""
    with path.open("rb") as file:
        return pickle.load(file)
