"""What the report says about a study."""

from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis.plots import figures
from gmmf.analysis.report.pictures import png_data_url
from gmmf.study import summary
from gmmf.study.plots import draw

TEMPLATE = Path(__file__).with_name("study.html")
_STATES_DRAWN = 4
_WORST = 20


def content(study: xr.Dataset) -> dict[str, Any]:
    study = summary.whole(study)
    frame, states = summary.summary(study), study["state"].values.tolist()
    plots: list[tuple[str, str | None, str]]
    plots = [(metric, "seconds_per_row", states[0]) for metric in ("rmse", "log_score")]
    plots += [(metric, None, state) for metric in ("rmse", "coverage") for state in states[:_STATES_DRAWN]]
    plots += [(metric, None, states[0]) for metric in summary.TITLES if metric not in ("rmse", "coverage")]
    pictures = []
    for metric, against, state in plots:
        picture = figures.new_figure(5.8, 3.6)
        ax = draw(picture.subplots(), study, frame, metric, against, state)
        pictures.append((f"{ax.get_ylabel()} against {ax.get_xlabel()}", png_data_url(picture)))
    lines = summary.table(study)
    facts = {
        "trials": f"{study.sizes['trial']:,}",
        "rows": f"{int(study['length'].sum()):,}",
        "filters": study.sizes["filter"],
        "failed runs": f"{int((study['status'] != 0).sum()):,}",
        "credible level": f"{100 * study.attrs['level']:g}%",
    }
    return {
        "facts": facts,
        "failures": summary.failures(study),
        "pictures": pictures,
        "columns": list(lines[0])[1:],
        "groups": [(name, list(group)) for name, group in groupby(lines, lambda line: line["metric"])],
        "worst": _worst(study),
        "study": study.attrs["gmmf_study"],
        "models": list(zip(study["filter"].values, study["model"].values, strict=True)),
    }


def _worst(study: xr.Dataset) -> list[tuple[Any, str, str]]:
    """The trials with the lowest log score under any filter, and which filter that was."""
    scores = study["log_score"].transpose("trial", ...)
    flat = np.nan_to_num(scores.values.reshape(len(scores), -1), nan=np.inf, posinf=np.inf, neginf=-np.inf)
    found = []
    for trial in np.argsort(flat.min(axis=1), kind="stable")[:_WORST]:
        if (lowest := flat[trial].min()) < np.inf:
            place = zip(
                scores.dims[1:], np.unravel_index(flat[trial].argmin(), scores.shape[1:]), strict=True
            )
            under = ", ".join(summary.text(study[dim].values.tolist()[i]) for dim, i in place)
            found.append((study["trial"].values[trial], under, f"{lowest:.3f}"))
    return found
