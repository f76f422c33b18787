"""One self-contained HTML page about a run or a study."""

from pathlib import Path

import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.report import run
from gmmf.analysis.report.page import render
from gmmf.errors import DataError
from gmmf.result.atomic import StrPath, check_output, replacing
from gmmf.result.failures import opening, reading
from gmmf.result.lock import NETCDF_LOCK
from gmmf.result.variables import FORMAT
from gmmf.study import report as study


def write_report(result_path: StrPath, output_path: StrPath) -> None:
    """Write the page of the result of `gmmf run` or `gmmf trials`."""
    check_output(output_path, [result_path])
    with NETCDF_LOCK, _opened(result_path) as result, reading(result_path):
        kind = study if lookup.is_study(result) else run
        page = render(kind.TEMPLATE, kind.content(result), result.attrs, Path(result_path).name)
    with replacing(output_path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _opened(path: StrPath) -> xr.Dataset:
    cure = "Give a file that gmmf run or gmmf trials wrote."
    if not Path(path).expanduser().is_file():
        raise DataError(f"{path}: there is no such file. {cure}")
    with opening(Path(path).expanduser(), cure):
        # Uncached, so that what a block has read is freed with it.
        result = xr.open_dataset(Path(path).expanduser(), engine="netcdf4", cache=False)
    if not lookup.is_study(result) and not ("gmmf_model" in result.attrs and lookup.stages_of(result)):
        result.close()
        raise DataError(f"{path} is not a result. {cure}")
    if result.attrs.get("gmmf_format", FORMAT) > FORMAT:
        result.close()
        raise DataError(f"{path} was written by a newer gmmf. Upgrade this one.")
    return result
