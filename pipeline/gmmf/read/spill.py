"""A folder for rows that do not fit in memory, which goes when its owner does."""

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
"""A sweep may hold a new lock for a moment."""
_made: set[Path] = set()
"""The staging folders that this process made. The last spill to leave one removes it."""


class Spill:
    """Its owner holds a lock beside it, by which others tell that it lives. A pickled copy owns nothing."""

    def __init__(self, staging: Path | None) -> None:
        staging = Path(staging or tempfile.gettempdir()).absolute()
        sweep(staging)
        self.path = staging / f"{_PREFIX}{uuid.uuid4().hex}"
        undo = ExitStack()
        self._finalizer: Any = weakref.finalize(self, _remove, undo, os.getpid())
        with _naming(staging):
            _made.update(folder for folder in (staging, *staging.parents) if not folder.exists())
            undo.callback(_remove_made, staging)
            staging.mkdir(parents=True, exist_ok=True)
            undo.enter_context(_lock(self.path, _LOCK_SECONDS))
            self.path.mkdir(0o700)
            undo.callback(shutil.rmtree, self.path, ignore_errors=True)

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path, "_finalizer": None}

    def close(self) -> None:
        if self._finalizer:
            self._finalizer()


def sweep(staging: Path) -> None:
    """Delete the spills of processes that were killed."""
    for path in {found.with_suffix("") for found in Path(staging).glob(f"{_PREFIX}*")}:
        with suppress(LockHeld, OSError), _lock(path, 0):
            shutil.rmtree(path, ignore_errors=True)


def _lock(spill: Path, seconds: float) -> ProcessLock:
    return ProcessLock(spill.with_suffix(".lock"), f"{spill} is in use.", seconds)


def _remove(undo: ExitStack, owner: int) -> None:
    if os.getpid() == owner:  # A forked child has the finalizer too.
        undo.close()


def _remove_made(staging: Path) -> None:
    for folder in filter(_made.__contains__, (staging, *staging.parents)):
        if not remove_if_empty(folder):
            break
        _made.discard(folder)


@contextmanager
def _naming(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"{error.strerror or error}, while spilling the rows of a large table"
        raise OSError(error.errno, cause, os.fspath(folder)) from None


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """The file appears whole or not at all, so a task that writes it may run twice."""
    draft = path.with_name(uuid.uuid4().hex)
    with _naming(path.parent):
        with draft.open("wb") as file:
            yield file
        draft.replace(path)


def save(path: Path, value: Any) -> None:
    with writing(path) as file:
        pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)


def load(path: Path) -> Any:
    """What `save` wrote. Only its owner can write in a spill, so the pickle is our own."""
    with path.open("rb") as file:
        return pickle.load(file)
