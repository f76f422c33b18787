"""Leases, by which a reader keeps a run from deleting its files: it holds a shared lock on their index."""

import os
import sys
import weakref
from pathlib import Path

from gmmf.result.no_flock import REFUSALS

if sys.platform != "win32":
    import fcntl


class Lease:
    """A shared lock on an index file, which is released when this object is collected or its process ends."""

    def __init__(self, descriptor: int) -> None:
        """Own the locked file `descriptor`, which is closed when this object is collected."""
        weakref.finalize(self, os.close, descriptor)

    @staticmethod
    def on(index: Path) -> "Lease | None":
        """Take a lease on `index`, or return None if that file has been deleted."""
        try:
            descriptor = os.open(index, os.O_RDONLY)
        except FileNotFoundError:
            return None
        lease = Lease(descriptor)
        _lock(descriptor, exclusive=False)
        return lease if index.exists() else None


def delete_unless_held(index: Path, *, if_unknown: bool) -> bool:
    """Delete an index unless a reader holds a lease on it, and return whether it was deleted.

    On a file system without locks, it is deleted only if `if_unknown` is true.
    """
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
    """Lock an open file, and return False if its file system has no locks.

    The lock is shared unless `exclusive`. Only a shared one waits.
    """
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH)
    except OSError as error:
        if error.errno not in REFUSALS:
            raise
        return False
    return True
