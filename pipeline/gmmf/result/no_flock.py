"""File systems that refuse `flock`, as NFS does without its lock daemon.

HDF5 then opens no file there, unless the environment tells it not to lock. It reads that once, as it loads,
so importing this module looks ahead: at the working folder, and at the paths on the command line.
"""

import errno
import os
import sys

SWITCH = "HDF5_USE_FILE_LOCKING"
REFUSALS = {errno.ENOLCK, errno.EOPNOTSUPP}
CURE = f"its file system has no locks. Set {SWITCH}=FALSE in the environment"


def flock_error(path: str | os.PathLike[str]) -> int | None:
    """The errno with which a reader's lock on `path` fails, if it does."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        finally:
            os.close(descriptor)
    except OSError as error:
        return error.errno
    return None


def refuses_flock(folder: str | os.PathLike[str]) -> bool:
    """Of the folder, or of the nearest above it that exists."""
    try:
        folder = os.path.abspath(folder)
        while not os.path.isdir(folder) and folder != os.path.dirname(folder):
            folder = os.path.dirname(folder)
        # NFS locks a folder on the client alone, so a file tells more.
        with os.scandir(folder) as entries:
            probe = next((entry.path for entry in entries if entry.is_file()), folder)
    except OSError:
        return False
    return flock_error(probe) in REFUSALS


def stops_hdf5(folder: str | os.PathLike[str]) -> bool:
    return os.environ.get(SWITCH) not in ("FALSE", "0") and refuses_flock(folder)


_IN_TIME = SWITCH not in os.environ and "netCDF4" not in sys.modules
if _IN_TIME and any(map(refuses_flock, {".", *map(os.path.dirname, sys.argv[1:])})):
    os.environ[SWITCH] = "FALSE"
