"""Clear errors in place of the NetCDF library's, which reports most causes as "HDF error" or as denied."""

import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gmmf.containment import ExternalReference
from gmmf.errors import DataError, GmmfError
from gmmf.result import no_flock
from gmmf.result.atomic import StrPath, check_output
from gmmf.urls import refuse_url

_FULL_BYTES = 2**16
"""A disk with less free than this, after a failed write, was the cause."""


class DamagedFile(DataError):
    """The error for a stored file that cannot be read back. `symptom` says what was seen."""

    def __init__(self, path: StrPath, symptom: object) -> None:
        """Word the message, with the file's `path`, the `symptom` and what to do."""
        super().__init__(
            f"{path} is damaged ({symptom}). Restore it from a copy, or move it away and make it again."
        )


def check_name(path: StrPath) -> None:
    """Refuse a path that the system allows, but under which NetCDF can neither write nor read.

    A path that passes is about to be used, so HDF5 is prepared for its file system.
    """
    refuse_url(path)
    absolute = os.path.realpath(Path(path).expanduser())
    if os.sep == "/" and "\\" in absolute:
        raise GmmfError(
            f"{absolute} has a backslash, which NetCDF takes for a slash. Give a path without one."
        )
    if absolute != absolute.encode(errors="replace").decode():
        raise GmmfError(f"{absolute!a} is not UTF-8, as NetCDF needs a path to be. Give another.")
    no_flock.prepare_hdf5(absolute)


def check_netcdf_output(path: StrPath, inputs: Iterable[StrPath] = ()) -> Path:
    """Check that a NetCDF file can be written at `path` without replacing an input; return its real path."""
    check_name(path)
    return check_output(path, inputs)


@contextmanager
def writing(path: StrPath) -> Iterator[None]:
    """Turn the library's failure to write `path`, or a file beside it, into an OSError with its cause."""
    try:
        yield
    except (RuntimeError, OSError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith("NetCDF:"):
            raise
        folder = Path(os.path.realpath(Path(path).expanduser())).parent
        usage = shutil.disk_usage(folder)
        if usage.total and usage.free < _FULL_BYTES:
            code, cause = errno.ENOSPC, os.strerror(errno.ENOSPC)
        elif isinstance(error, PermissionError) and no_flock.stops_hdf5(folder):
            code, cause = errno.ENOLCK, no_flock.ADVICE
        elif isinstance(error, OSError):
            code, cause = error.errno or errno.EIO, error.strerror or str(error)
        else:
            code, cause = errno.EIO, f"it could not be written ({error}). Check the disk and your quota"
        raise OSError(code, cause, os.fspath(path)) from None


@contextmanager
def reading(path: StrPath) -> Iterator[None]:
    """Turn the library's failure to read a part of the file at `path` into `DamagedFile`."""
    try:
        yield
    except (RuntimeError, AttributeError, KeyError, OSError) as error:
        message = getattr(error, "strerror", None) or str(error).strip("'")
        if not message.startswith("NetCDF:"):
            raise
        raise DamagedFile(path, message) from None
    except UnicodeDecodeError:
        raise DamagedFile(path, "its text is not UTF-8") from None


@contextmanager
def opening(path: StrPath, advice: str) -> Iterator[None]:
    """Turn a failure to open `path` into an error that says why: it is not NetCDF, is locked or is damaged.

    `advice` ends the message for a file that is not NetCDF.
    """
    no_flock.prepare_hdf5(path)
    try:
        with reading(path):
            yield
    except ExternalReference:
        raise
    except (OSError, ValueError) as error:
        check_name(path)
        if (getattr(error, "errno", None) or 0) > 0:
            raise  # The system's fault, and not the file's.
        with Path(path).open("rb") as file:
            is_hdf5 = file.read(4) == b"\x89HDF"
        if not is_hdf5:
            raise DataError(f"{path} cannot be read as NetCDF. {advice}") from None
        if no_flock.stops_hdf5(path):
            raise OSError(errno.ENOLCK, no_flock.ADVICE, os.fspath(path)) from None
        if no_flock.flock_error(path) == errno.EWOULDBLOCK:
            raise DataError(f"{path} is open for writing in another program. Close it there.") from None
        raise error if isinstance(error, DamagedFile) else DamagedFile(path, error) from None
