"""Opening a result, and writing its page."""

from pathlib import Path

import jinja2
import xarray as xr

from gmmf.analysis import lookup as stored
from gmmf.analysis.report import run
from gmmf.errors import DataError
from gmmf.result.atomic import StrPath, check_output, replacing
from gmmf.result.definition import one_line
from gmmf.result.lock import NETCDF_LOCK
from gmmf.result.variables import FORMAT
from gmmf.study import report as study


def write_report(result_path: StrPath, output_path: StrPath) -> None:
    """Write the page of the result of `gmmf run` or `gmmf trials`."""
    check_output(output_path, [result_path])
    with NETCDF_LOCK, _opened(result_path) as result:
        kind, content = ("study", study.content) if stored.is_study(result) else ("run", run.content)
        values = content(result) | {
            "name": one_line(Path(result_path).name),
            "version": result.attrs.get("gmmf_version", ""),
            "sources": result.attrs.get("gmmf_sources", ""),
            "notes": str(result.attrs.get("gmmf_notes", "")).splitlines(),
        }
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    with replacing(output_path) as temporary:
        temporary.write_text(pages.get_template(f"{kind}.html").render(values), encoding="utf-8")


def _opened(path: StrPath) -> xr.Dataset:
    cure = "Give a file that gmmf run or gmmf trials wrote."
    if not Path(path).expanduser().is_file():
        raise DataError(f"{path}: there is no such file. {cure}")
    try:
        # Uncached, so that what a block has read is freed with it.
        result = xr.open_dataset(Path(path).expanduser(), engine="netcdf4", cache=False)
    except (OSError, ValueError) as error:
        raise DataError(
            f"{path} cannot be read as NetCDF ({getattr(error, 'strerror', error)}). {cure}"
        ) from None
    if not stored.is_study(result) and not ("gmmf_model" in result.attrs and stored.stages_of(result)):
        result.close()
        raise DataError(f"{path} is not a result. {cure}")
    if result.attrs.get("gmmf_format", FORMAT) > FORMAT:
        result.close()
        raise DataError(f"{path} was written by a newer gmmf. Upgrade this one.")
    return result
