"""The content of a study's HTML report."""

from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis.plots import figures
from gmmf.analysis.report.pictures import png_data_url
from gmmf.study import summary
from gmmf.study.plots import draw_metric

TEMPLATE = Path(__file__).with_name("study.html")
_MAX_STATES_PLOTTED = 4
_MAX_TRIALS_LISTED = 20


def build_content(study: xr.Dataset) -> dict[str, Any]:
    """Return the variables that the template `study.html` needs, with the plots as data URLs."""
    study = summary.load_study(study)
    frame, states = summary.summary(study), study["state"].values.tolist()
    by_state = ("rmse", "coverage")
    plots: list[Any] = [(metric, "seconds_per_row", states[0]) for metric in ("rmse", "log_score")]
    plots += [(metric, None, state) for metric in by_state for state in states[:_MAX_STATES_PLOTTED]]
    plots += [(metric, None, states[0]) for metric in summary.TITLES if metric not in by_state]
    pictures = []
    for metric, against, state in plots:
        picture = figures.new_figure(5.8, 3.6)
        ax = draw_metric(picture.subplots(), study, frame, metric, against, state)
        pictures.append((f"{ax.get_ylabel()} against {ax.get_xlabel()}", png_data_url(picture)))
    lines = summary.format_table(study)
    facts = {
        "trials": f"{study.sizes['trial']:,}",
        "rows": f"{int(study['length'].sum()):,}",
        "filters": study.sizes["filter"],
        "failed runs": f"{int((study['status'] != 0).sum()):,}",
        "credible level": f"{100 * study.attrs['level']:g}%",
    }
    return {
        "facts": facts,
        "failures": summary.describe_failures(study),
        "pictures": pictures,
        "columns": list(lines[0])[1:],
        "groups": [(name, list(group)) for name, group in groupby(lines, lambda line: line["metric"])],
        "worst": _worst_trials(study),
        "study": study.attrs["gmmf_study"],
        "models": list(zip(study["filter"].values, study["model"].values, strict=True)),
    }


def _worst_trials(study: xr.Dataset) -> list[tuple[Any, str, str]]:
    """Return the trials with the lowest log scores: the id of each, its worst variant, and that score."""
    scores = study["log_score"].transpose("trial", ...)
    flat = np.nan_to_num(scores.values.reshape(len(scores), -1), nan=np.inf, posinf=np.inf, neginf=-np.inf)
    lowest, worst = flat.min(axis=1), []
    for trial in np.argsort(lowest, kind="stable")[:_MAX_TRIALS_LISTED]:
        if lowest[trial] < np.inf:
            indices = np.unravel_index(flat[trial].argmin(), scores.shape[1:])
            variant = dict(zip(map(str, scores.dims[1:]), map(int, indices), strict=True))
            name = summary.name_variant(study, variant)
            worst.append((study["trial"].values[trial], name, f"{lowest[trial]:.3f}"))
    return worst
