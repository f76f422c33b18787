"""File systems that refuse `flock`, as NFS does without its lock daemon, and Lustre can.

HDF5 opens no file there unless the environment tells it not to lock, and it reads that setting once, as it
loads. So gmmf imports netCDF4 only where it is used, and calls `prepare_hdf5` before that.

Closing a file releases all the POSIX locks that the process holds on it, such as SQLite's. A probe therefore
opens only a temporary file, or the NetCDF file that gmmf has been asked to read or write.
"""

import errno
import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

SWITCH = "HDF5_USE_FILE_LOCKING"
REFUSALS = {errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS}
ADVICE = f"its file system has no locks. Set {SWITCH}=FALSE in the environment"


def flock_error(path: str | os.PathLike[str]) -> int | None:
    """Return the errno with which a shared lock fails at `path`, or None if it works or cannot be tried.

    A file is locked itself. For any other path, a temporary file in the nearest existing folder is locked,
    because NFS locks a folder on the client alone.
    """
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return _try_lock(file.fileno())
        folder = os.path.abspath(path)
        while not os.path.isdir(folder) and folder != os.path.dirname(folder):
            folder = os.path.dirname(folder)
        with tempfile.TemporaryFile(prefix=".gmmf-", dir=folder) as probe:
            return _try_lock(probe.fileno())
    return None


def _try_lock(descriptor: int) -> int | None:
    """Take a shared lock without waiting, and return the errno if that fails."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno
    return None


def stops_hdf5(path: str | os.PathLike[str]) -> bool:
    """Return whether a refused lock explains why HDF5 could not open a file at `path`."""
    setting, error = os.environ.get(SWITCH), flock_error(path)
    if error == errno.ENOSYS:  # HDF5 overlooks this error unless it is told to insist on locks.
        return setting in ("TRUE", "1")
    return error in REFUSALS and setting not in ("FALSE", "0")


def prepare_hdf5(*paths: str | os.PathLike[str]) -> None:
    """Turn off HDF5's locking if one of these NetCDF files or folders is on a file system without locks.

    This does nothing if the user has chosen a setting, or if HDF5 has already loaded.
    """
    in_time = SWITCH not in os.environ and "netCDF4" not in sys.modules
    if in_time and any(flock_error(path) in REFUSALS for path in paths):
        os.environ[SWITCH] = "FALSE"


def open_netcdf(path: Path, mode: Literal["r", "w"] = "r") -> Any:
    """Open a `netCDF4.Dataset`, having prepared HDF5 for its file system."""
    prepare_hdf5(path)
    import netCDF4

    return netCDF4.Dataset(path, mode)
