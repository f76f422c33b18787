"""Taking the locks around the NetCDF and HDF5 libraries."""

from collections.abc import Iterator
from contextlib import contextmanager

from gmmf.netcdf_locks import NETCDF_LOCK, XARRAY_LOCK

__all__ = ["NETCDF_LOCK", "direct_access"]


@contextmanager
def direct_access() -> Iterator[None]:
    """Hold the locks for direct calls to netCDF4 or h5py, which keep out the user's xarray threads too.

    xarray's lock is not re-entrant, so neither nest this nor let xarray touch a file inside it.
    """
    with NETCDF_LOCK, XARRAY_LOCK:
        yield
