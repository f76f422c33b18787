"""The locks round the NetCDF and HDF5 libraries, which are not thread-safe even on separate files."""

import threading
from contextlib import AbstractContextManager
from typing import Any

NETCDF_LOCK = threading.RLock()
"""Hold this round a call to xarray on a file. xarray locks as it moves values, but not for all else."""


def _xarray_lock() -> AbstractContextManager[Any]:
    """Return xarray's own lock, which has no public name.

    If xarray has moved it, gmmf's lock takes its place. That keeps all of gmmf's calls apart, though not
    those that the user's own threads make through xarray.
    """
    try:
        from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
    except ImportError:
        return NETCDF_LOCK
    return NETCDF4_PYTHON_LOCK


XARRAY_LOCK = _xarray_lock()
