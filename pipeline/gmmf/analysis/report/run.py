"""The content of a run's report."""

from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.plots import calibration
from gmmf.analysis.plots.drawing import ESTIMATE, Figure, robust_limits
from gmmf.analysis.plots.figures import new_figure, trajectory_figure
from gmmf.analysis.report.page import TEMPLATES
from gmmf.analysis.report.pictures import png_data_url
from gmmf.analysis.report.statistics import RunStatistics, collect_statistics
from gmmf.array_types import Floats
from gmmf.engine.jobs.run_summary import UNEVEN_TIMES_NOTE
from gmmf.errors import GmmfError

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
    succeeded = succeeded.assign(
        fit=succeeded["log_likelihood"] / succeeded["values"].where(succeeded["values"] > 0)
    )
    succeeded = succeeded.sort_values("fit", kind="stable")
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
        "likely outliers": _format_count(totals["outliers"], totals["rows"]),
        "costly merges": _format_count(totals["costly"], totals["rows"]),
    }
    overview, caption = stats.overview.draw() or (None, "")
    fits = succeeded["fit"][np.isfinite(succeeded["fit"])].to_numpy()
    return {
        "facts": facts,
        "overview": overview and png_data_url(overview),
        "overview_caption": caption,
        "stages": lookup.stored_stages(result) if model.spec.output.stages else [],
        "stage": lookup.resolve_stage(result, None),
        "checks": png_data_url(_fit_figure(stats, fits, model.observations)),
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


def _fit_figure(stats: RunStatistics, fits: Floats, observations: tuple[str, ...]) -> Figure:
    """Draw the residuals' histogram and autocorrelation, and a histogram of `fits` if there are 20 or more.

    `fits` holds each trajectory's log-likelihood per observed value, in ascending order.
    """
    figure = new_figure(12, 3.3)
    axes = figure.subplots(1, 3 if len(fits) >= 20 else 2)
    calibration.draw_histogram(axes[0], stats.histogram, observations)
    calibration.draw_autocorrelation(axes[1], stats.products, observations)
    if len(axes) > 2:
        low, high = robust_limits([fits[-1:]], fits)
        axes[2].hist(
            np.clip(fits, low, high), np.linspace(low, high, 41), histtype="stepfilled", color=ESTIMATE
        )
        note = f"\n({(fits < low).sum():,} lower ones are in the first bar)" if fits[0] < low else ""
        axes[2].set(xlabel=f"log-likelihood per observed value{note}", ylabel="trajectories")
        axes[2].locator_params(axis="y", integer=True)
    return figure


def _format_line(line: dict[Any, Any]) -> dict[str, Any]:
    """Format one trajectory's statistics as the cells of its line in the table."""
    return {
        "id": line["id"],
        "rows": f"{line['rows']:,}",
        "fit": _format_number(line["fit"], ".3f"),
        "distance": _format_number(line["distance"], ".3f"),
        "outliers": _format_count(line["outliers"], line["rows"]),
        "costly": _format_count(line["costly"], line["rows"]),
        "components": _format_number(line["components"] / line["rows"] if line["rows"] else np.nan, ".1f"),
        "picture": "",
    }


def _format_number(value: float, spec: str) -> str:
    """Format a number with the format `spec`, or with an exponent if it is huge. NaN becomes a dash."""
    return "–" if np.isnan(value) else format(value, spec if abs(value) < 1e12 else ".3g").replace("-", "−")


def _format_count(count: float, rows: float) -> str:
    """Format a count of rows with its percentage of all `rows`, as in "3 (75.0%)"."""
    return f"{int(count):,} ({count / rows:.1%})" if count else "0"
