"""Exporting a result's file, in the format that the output's suffix names."""

from pathlib import Path

from gmmf.analysis import lookup
from gmmf.analysis.export import maps, tables
from gmmf.errors import DataError, GmmfError
from gmmf.result.atomic import StrPath, check_output, replacing
from gmmf.result.failures import reading
from gmmf.result.lock import NETCDF_LOCK
from gmmf.result.opening import open_result

_WRITERS = {
    ".csv": tables.write_csv,
    ".parquet": tables.write_parquet,
    ".geojson": maps.write_geojson,
    ".gpx": maps.write_gpx,
}


def write_export(result_path: StrPath, output: StrPath) -> str:
    """Export the last stage that the result holds, and return that stage's name."""
    write = _WRITERS.get(Path(output).suffix.lower())
    if not write:
        raise GmmfError(f"{output}: its suffix names no format. End it in one of {', '.join(_WRITERS)}.")
    check_output(output, [result_path])
    with NETCDF_LOCK, open_result(result_path) as result, reading(result_path):
        if lookup.is_study(result) or not lookup.stored_stages(result) or "step" not in result.dims:
            raise DataError(f"{result_path} is not the result of a run. Give what gmmf run wrote.")
        stage = lookup.resolve_stage(result, None)
        with replacing(output) as temporary:
            write(result, stage, temporary)
    return stage
