"""How a reader keeps a run from deleting its files: it holds a shared lock on their index."""

import os
import sys
import weakref
from pathlib import Path

from gmmf.result.no_flock import REFUSALS

if sys.platform != "win32":
    import fcntl


class Lease:
    """It ends with the object, or with its process."""

    def __init__(self, descriptor: int) -> None:
        weakref.finalize(self, os.close, descriptor)

    @staticmethod
    def on(index: Path) -> "Lease | None":
        """None if the index is gone."""
        try:
            descriptor = os.open(index, os.O_RDONLY)
        except FileNotFoundError:
            return None
        lease = Lease(descriptor)
        _lock(descriptor, exclusive=False)
        return lease if index.exists() else None


def delete_unless_held(index: Path, *, if_unknown: bool) -> bool:
    """Whether it was deleted. `if_unknown` says what to do on a file system that has no locks."""
    try:
        if sys.platform == "win32":  # There, an open file cannot be deleted.
            index.unlink()
            return True
        with index.open("r+b" if os.access(index, os.W_OK) else "rb") as file:
            if _lock(file.fileno(), exclusive=True) or if_unknown:
                index.unlink()
                return True
    except (BlockingIOError, PermissionError):
        pass
    return False


def _lock(descriptor: int, *, exclusive: bool) -> bool:
    """False where there are no locks."""
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH)
    except OSError as error:
        if error.errno not in REFUSALS:
            raise
        return False
    return True
