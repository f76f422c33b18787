"""The content of a run's report."""

from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.plots import calibration
from gmmf.analysis.plots.drawing import ESTIMATE, Figure
from gmmf.analysis.plots.figures import new_figure, trajectory_figure
from gmmf.analysis.report import ranking
from gmmf.analysis.report.page import TEMPLATES
from gmmf.analysis.report.pictures import png_data_url
from gmmf.analysis.report.statistics import RunStatistics, collect_statistics
from gmmf.analysis.report.verdict import assess_fit
from gmmf.array_types import Floats
from gmmf.engine.jobs.run_summary import UNEVEN_TIMES_NOTE
from gmmf.errors import GmmfError
from gmmf.plurals import format_count

TEMPLATE = TEMPLATES / "run.html"
_MAX_PICTURES = 8
_MAX_LINES = 5000
_MAX_MESSAGES = 200


def build_content(result: xr.Dataset) -> dict[str, Any]:
    """Return the variables of the template `run.html`: a run's totals, warnings, tables and pictures."""
    for name in ("time", "length", "status", "message", "observed", "log_likelihood"):
        lookup.get_variable(result, name)
    if not result.sizes.get("trajectory") or not result.sizes.get("step"):
        raise GmmfError(
            "a report needs trajectories and steps, and this result has none. Give a whole one, with rows."
        )
    model, stats = lookup.get_model(result), collect_statistics(result)
    table = stats.table
    failed, succeeded = table[table["status"] != 0], table[table["status"] == 0]
    succeeded = ranking.sort_worst_first(succeeded)
    lines = [_format_line(line) for line in succeeded[:_MAX_LINES].to_dict("records")]
    for index, line in zip(succeeded.index[:_MAX_PICTURES], lines, strict=False):
        if succeeded["rows"][index]:
            track = result.isel(trajectory=index, step=slice(int(result["length"][index])))
            line["picture"] = png_data_url(trajectory_figure(track, None))
    warnings = result["warning"].values if "warning" in result else np.full(len(table), "")
    warned = [
        (table["id"][index], str(warnings[index]).split("\n")) for index in np.flatnonzero(warnings != "")
    ]
    totals = succeeded.sum(numeric_only=True)
    facts = {
        "trajectories": f"{len(table):,}",
        "failed": f"{len(failed):,}",
        "with warnings": f"{len(warned):,}" if "warning" in result else "not checked",
        "rows": f"{int(table['rows'].sum()):,}",
        "log-likelihood": _format_number(totals["log_likelihood"], ",.2f"),
        "likely outliers": _format_share(totals["outliers"], totals["rows"]),
        "costly merges": _format_share(totals["costly"], totals["rows"]),
    }
    overview, caption = stats.overview.draw() or (None, "")
    p_values = succeeded["p_value"].dropna().to_numpy()
    return {
        "facts": facts,
        "overview": overview and png_data_url(overview),
        "overview_caption": caption,
        "stages": lookup.stored_stages(result) if model.spec.output.stages else [],
        "stage": lookup.resolve_stage(result, None),
        "checks": png_data_url(_fit_figure(stats, p_values, model.observations)),
        "verdict": assess_fit(stats.residuals, model.observations, succeeded),
        "residuals_error": stats.residuals_error,
        "uneven": UNEVEN_TIMES_NOTE * stats.has_uneven_steps,
        "warnings": warned[:_MAX_MESSAGES],
        "more_warnings": max(len(warned) - _MAX_MESSAGES, 0),
        "failures": failed[:_MAX_MESSAGES].to_dict("records"),
        "more_failures": max(len(failed) - _MAX_MESSAGES, 0),
        "lines": lines,
        "more_lines": len(succeeded) - len(lines),
        "model": result.attrs["gmmf_model"],
    }


def _fit_figure(stats: RunStatistics, p_values: Floats, observations: tuple[str, ...]) -> Figure:
    """Draw the residuals' histogram and autocorrelation, and the trajectories' `p_values` if 20 or more."""
    figure = new_figure(12, 3.3)
    axes = figure.subplots(1, 3 if len(p_values) >= 20 else 2)
    calibration.draw_histogram(axes[0], stats.residuals.histogram, observations)
    calibration.draw_autocorrelation(axes[1], stats.residuals.products, observations)
    if len(axes) > 2:
        axes[2].hist(p_values, calibration.BINS, range=(0, 1), histtype="stepfilled", color=ESTIMATE)
        axes[2].set(xlabel="p-value, uniform under a correct model", ylabel="trajectories", xlim=(0, 1))
        axes[2].locator_params(axis="y", integer=True)
    return figure


def _format_line(line: dict[Any, Any]) -> dict[str, Any]:
    """Format one trajectory's statistics as the cells of its line in the table."""
    return {
        "id": line["id"],
        "rows": f"{line['rows']:,}",
        "rows_in_words": format_count(line["rows"], "row"),
        "p_value": "≤ " * (line["p_value"] <= ranking.MIN_P_VALUE) + _format_number(line["p_value"], ".2g"),
        "error": _format_number(line["error"], ".2f"),
        "persistence": _format_number(line["persistence"], "z.2f"),
        "outliers": _format_share(line["outliers"], line["rows"]),
        "costly": _format_share(line["costly"], line["rows"]),
        "components": _format_number(line["components"] / line["rows"] if line["rows"] else np.nan, ".1f"),
        "picture": "",
    }


def _format_number(value: float, spec: str) -> str:
    """Format a number with the format `spec`, or with an exponent if it is huge. NaN becomes a dash."""
    return "–" if np.isnan(value) else format(value, spec if abs(value) < 1e12 else ".3g").replace("-", "−")


def _format_share(count: float, rows: float) -> str:
    """Format a count of rows with its percentage of all `rows`, as in "3 (75.0%)"."""
    return f"{int(count):,} ({count / rows:.1%})" if count else "0"
