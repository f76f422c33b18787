"""Opening a result, whether it is a file or a folder of parts."""

from pathlib import Path

import xarray as xr

from gmmf.containment import check_hdf5, check_inside
from gmmf.errors import DataError
from gmmf.result.atomic import StrPath
from gmmf.result.failures import opening
from gmmf.result.lock import NETCDF_LOCK, direct_access
from gmmf.result.parts.backend import open_parts
from gmmf.result.parts.snapshot import Snapshot, holds_parts
from gmmf.result.variables import FORMAT
from gmmf.urls import refuse_url

SERVED_NAME = "result.nc"
_ADVICE = "Give a file or a folder that gmmf run, serve or trials wrote."


def open_result(path: StrPath) -> xr.Dataset:
    """Open a stored result as one lazy Dataset.

    Parameters
    ----------
    path : str or path-like
        A result's file, or a folder that `gmmf run --parts` or `gmmf serve` wrote.

    Returns
    -------
    xarray.Dataset
        The result. It stays as it was opened until it is closed, whatever later runs write. `save` makes one
        file of it.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> gmmf.save(gmmf.filter("manoeuvre.csv", model), "result.nc")
    >>> with gmmf.open_result("result.nc") as result:
    ...     result["filtered_mean"].dims
    ('trajectory', 'step', 'state')
    """
    return open_stored(path)[0]


def open_stored(given: StrPath) -> tuple[xr.Dataset, Snapshot | None]:
    """Open a result as a lazy Dataset, and return it with its `Snapshot` if it is in parts, or else None."""
    refuse_url(given, DataError)
    path = Path(given).expanduser()
    if holds_parts(path):
        snapshot = Snapshot.open(path)
        return open_parts(snapshot), snapshot
    if path.is_dir():
        check_inside(path, path / SERVED_NAME)
        if not (path := path / SERVED_NAME).is_file():
            raise DataError(f"{given} is a folder that holds no finished result. {_ADVICE}")
    if not path.is_file():
        raise DataError(f"{given}: there is no such file. {_ADVICE}")
    with NETCDF_LOCK, opening(path, _ADVICE):
        with direct_access():
            check_hdf5(path)
        # Uncached, so that what has been read is freed with its reader.
        result = xr.open_dataset(path, engine="netcdf4", cache=False)
    if "gmmf_parts_format" in result.attrs:
        problem = "is only one file of a result in parts. Give its folder."
    elif not {"gmmf_model", "gmmf_study"} & result.attrs.keys():
        problem = f"is not a result. {_ADVICE}"
    elif result.attrs.get("gmmf_format", FORMAT) > FORMAT:
        problem = (
            f"has format {result.attrs['gmmf_format']}, and was written by a newer gmmf. Upgrade this one."
        )
    else:
        return result, None
    with NETCDF_LOCK:
        result.close()
    raise DataError(f"{path} {problem}")
