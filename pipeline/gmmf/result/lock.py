"""The locks round the NetCDF and HDF5 libraries, which are not thread-safe even on separate files."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

NETCDF_LOCK = threading.RLock()
"""Hold this round a call to xarray on a file. xarray locks as it moves values, but not for all else."""


@contextmanager
def direct_access() -> Iterator[None]:
    """Hold this round calls to netCDF4 or h5py, to keep out the threads of the user's own xarray too.

    xarray's lock is not re-entrant, so neither nest this nor let xarray touch a file inside it.
    """
    with NETCDF_LOCK, NETCDF4_PYTHON_LOCK:
        yield
