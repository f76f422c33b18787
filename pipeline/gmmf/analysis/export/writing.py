"""From a result's file to an export's, in the format that its suffix names."""

from pathlib import Path

import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.export import maps, tables
from gmmf.errors import DataError, GmmfError
from gmmf.result.atomic import StrPath, check_output, replacing
from gmmf.result.failures import opening, reading
from gmmf.result.lock import NETCDF_LOCK
from gmmf.result.variables import FORMAT

_WRITERS = {
    ".csv": tables.write_csv,
    ".parquet": tables.write_parquet,
    ".geojson": maps.write_geojson,
    ".gpx": maps.write_gpx,
}


def write_export(result_path: StrPath, output: StrPath) -> str:
    """Write the best informed stage that the result holds, and say which that is."""
    if not (write := _WRITERS.get(Path(output).suffix.lower())):
        raise GmmfError(f"{output}: its suffix names no format. End it in one of {', '.join(_WRITERS)}.")
    check_output(output, [result_path])
    with NETCDF_LOCK, _open(Path(result_path).expanduser()) as result, reading(result_path):
        stage = lookup.stage_of(result, None)
        with replacing(output) as temporary:
            write(result, stage, temporary)
    return stage


def _open(path: Path) -> xr.Dataset:
    """Lazy and uncached, so that what a piece has read is freed with it."""
    cure = "Give a file that gmmf run wrote."
    if not path.is_file():
        raise DataError(f"{path}: there is no such file. {cure}")
    with opening(path, cure):
        result = xr.open_dataset(path, engine="netcdf4", cache=False)
    if "gmmf_model" not in result.attrs or not lookup.stages_of(result) or "step" not in result.dims:
        problem = f"is not the result of a run. {cure}"
    elif result.attrs.get("gmmf_format", FORMAT) > FORMAT:
        problem = "was written by a newer gmmf. Upgrade this one."
    else:
        return result
    result.close()
    raise DataError(f"{path} {problem}")
