"""What the report says about a run."""

from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.report import run_pictures
from gmmf.analysis.report.overview import SIZE
from gmmf.analysis.report.page import TEMPLATES
from gmmf.analysis.report.survey import survey
from gmmf.analysis.report.svg.panel import inline
from gmmf.engine.jobs.run_summary import UNEVEN_TIMES_NOTE
from gmmf.errors import GmmfError

TEMPLATE = TEMPLATES / "run.html"
DRAWN = 8
LISTED = 5000
FAILURES_LISTED = 200


def content(result: xr.Dataset) -> dict[str, Any]:
    for name in ("time", "length", "status", "message", "observed", "log_likelihood"):
        lookup.get_variable(result, name)
    if not result.sizes.get("trajectory") or not result.sizes.get("step"):
        raise GmmfError(
            "a report needs trajectories and steps, and this result has none. Give a whole one, with rows."
        )
    model, found = lookup.get_model(result), survey(result)
    table = found.table
    failed, ran = table[table["status"] != 0], table[table["status"] == 0]
    ran = ran.assign(fit=ran["log_likelihood"] / ran["values"].where(ran["values"] > 0))
    ran = ran.sort_values("fit", kind="stable")
    lines = [_line(line) for line in ran[:LISTED].to_dict("records")]
    for at, line in zip(ran.index[:DRAWN], lines, strict=False):
        if ran["rows"][at]:
            one = result.isel(trajectory=at, step=slice(int(result["length"][at])))
            line["picture"] = run_pictures.of_trajectory(one)
    doubts = result["warning"].values if "warning" in result else np.full(len(table), "")
    warned = [(table["id"][at], str(doubts[at]).split("\n")) for at in np.flatnonzero(doubts != "")]
    totals = ran.sum(numeric_only=True)
    facts = {
        "trajectories": f"{len(table):,}",
        "failed": f"{len(failed):,}",
        "with warnings": f"{len(warned):,}" if "warning" in result else "not judged",
        "rows": f"{int(table['rows'].sum()):,}",
        "log-likelihood": _number(totals["log_likelihood"], ",.2f"),
        "likely outliers": _share(totals["outliers"], totals["rows"]),
        "costly merges": _share(totals["costly"], totals["rows"]),
    }
    overview = found.overview.drawn()
    return {
        "facts": facts,
        "overview": overview and (inline([overview[0]], *SIZE), overview[1]),
        "stages": lookup.stored_stages(result) if model.spec.output.stages else [],
        "stage": lookup.resolve_stage(result, None),
        "checks": run_pictures.of_fit(
            found, ran["fit"][np.isfinite(ran["fit"])].to_numpy(), model.observations
        ),
        "no_residuals": found.no_residuals,
        "uneven": UNEVEN_TIMES_NOTE * found.uneven,
        "warnings": warned[:FAILURES_LISTED],
        "more_warnings": max(len(warned) - FAILURES_LISTED, 0),
        "failures": failed[:FAILURES_LISTED].to_dict("records"),
        "more_failures": max(len(failed) - FAILURES_LISTED, 0),
        "lines": lines,
        "more_lines": len(ran) - len(lines),
        "model": result.attrs["gmmf_model"],
    }


def _line(line: dict[Any, Any]) -> dict[str, Any]:
    return {
        "id": line["id"],
        "rows": f"{line['rows']:,}",
        "fit": _number(line["fit"], ".3f"),
        "distance": _number(line["distance"], ".3f"),
        "outliers": _share(line["outliers"], line["rows"]),
        "costly": _share(line["costly"], line["rows"]),
        "components": _number(line["components"] / line["rows"] if line["rows"] else np.nan, ".1f"),
        "picture": "",
    }


def _number(value: float, style: str) -> str:
    return "–" if np.isnan(value) else format(value, style if abs(value) < 1e12 else ".3g").replace("-", "−")


def _share(count: float, rows: float) -> str:
    return f"{int(count):,} ({count / rows:.1%})" if count else "0"
