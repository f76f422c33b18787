"""One self-contained HTML page about a run or a study."""

from pathlib import Path

import matplotlib.style

from gmmf.analysis import lookup
from gmmf.analysis.report import run
from gmmf.analysis.report.page import render
from gmmf.errors import DataError
from gmmf.result.atomic import StrPath, check_output, replacing
from gmmf.result.failures import reading
from gmmf.result.lock import NETCDF_LOCK
from gmmf.result.opening import open_result
from gmmf.study import report as study


def write_report(result_path: StrPath, output_path: StrPath) -> None:
    """Write the HTML report of a result of `gmmf run` or `gmmf trials`."""
    check_output(output_path, [result_path])
    with NETCDF_LOCK, open_result(result_path) as result, reading(result_path):
        if not lookup.is_study(result) and not lookup.stored_stages(result):
            raise DataError(f"{result_path} is not a result. Give what gmmf run or gmmf trials wrote.")
        kind = study if lookup.is_study(result) else run
        # A user's matplotlibrc must not change the page: `text.usetex` would run names through LaTeX.
        with matplotlib.style.context("default"), matplotlib.rc_context({"timezone": "UTC"}):
            page = render(
                kind.TEMPLATE, kind.build_content(result), result.attrs, Path(result_path).absolute().name
            )
    with replacing(output_path) as temporary:
        temporary.write_text(page, encoding="utf-8")
