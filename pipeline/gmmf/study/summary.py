"""A study's means over trials, with confidence intervals and paired differences."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from gmmf.analysis import lookup
from gmmf.array_types import Floats
from gmmf.errors import GmmfError

TITLES = {
    "rmse": "RMSE",
    "nees": "NEES",
    "log_score": "log score",
    "coverage": "coverage",
    "log_likelihood": "log-likelihood",
    "components": "components",
    "seconds_per_row": "µs a row",
}
_DIFFERENCE = ("difference", "difference_lower", "difference_upper")
RESERVED = (
    *TITLES,
    *_DIFFERENCE,
    *("filter", "trial", "state", "state_units", "model", "stage", "length", "status", "message"),
    *("metric", "trials", "mean", "lower", "upper", "against"),
)
"""The variables of a study and the columns of its summary, whose names no swept dimension may take."""
Place = dict[str, int]
"""A position along `filter` and each swept dimension that matters to that filter."""


def summary(study: xr.Dataset, *, baseline: str | None = None) -> pd.DataFrame:
    """Summarise a study's metrics, with a line for each metric, state, filter and swept value.

    Parameters
    ----------
    baseline : str, optional
        The filter that the others are compared with. By default, the first.

    Returns
    -------
    pandas.DataFrame
        `mean`, `lower` and `upper` are the mean over the `trials` and its 95% confidence interval.
        `difference` and its bounds compare trial by trial with what `against` names: the baseline at the
        same swept values or, on the baseline's own lines, its first swept values. A swept value is missing on
        the lines of a filter that it does not affect.

    Examples
    --------
    With the scores from `gmmf trials threshold-study.toml -o study.nc`:

    >>> import xarray as xr
    >>> study = xr.load_dataset("study.nc")
    >>> list(study.gmmf.summary(baseline="Kalman").columns)
    ['metric', 'state', 'filter', 'reduction_threshold', 'trials', 'mean', 'lower', 'upper', 'against',
    'difference', 'difference_lower', 'difference_upper']
    """
    study = whole(study)
    filters = study["filter"].values.tolist()
    lookup.check_names("filter", [filters[0] if baseline is None else baseline], filters)
    first = 0 if baseline is None else filters.index(baseline)
    places = list(_places(study))
    lines = []
    for metric in [name for name in TITLES if name in study]:
        for state in study["state"].values.tolist() if "state" in study[metric].dims else [None]:
            values = study[metric] if state is None else study[metric].sel(state=state)
            for place in places:
                line = {"metric": metric, "state": state, **_labels(study, place)}
                own = _trials(values, place)
                line["trials"] = int((~np.isnan(own)).sum())
                line["mean"], line["lower"], line["upper"] = confidence(own)
                if other := _reference(study, place, places, first):
                    line["against"] = _name(study, other, place)
                    with np.errstate(invalid="ignore"):
                        line |= zip(_DIFFERENCE, confidence(own - _trials(values, other)), strict=True)
                if metric == "seconds_per_row":  # Trials are timed in blocks, so their spread means nothing.
                    line |= dict.fromkeys(("lower", "upper", *_DIFFERENCE[1:]), np.nan)
                lines.append(line)
    columns = ["metric", "state", "filter", *swept(study), "trials", "mean", "lower", "upper", "against"]
    return pd.DataFrame(lines, columns=[*columns, *_DIFFERENCE])


def confidence(values: Floats) -> tuple[float, float, float]:
    """The mean of the values that are not NaN, and Student's 95% interval for it."""
    values = values[~np.isnan(values)]
    with np.errstate(invalid="ignore"):
        mean = float(values.mean()) if len(values) else np.nan
    if len(values) < 2 or not np.isfinite(mean):
        return mean, np.nan, np.nan
    half = scipy.special.stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values))
    return mean, mean - half, mean + half


def whole(study: xr.Dataset) -> xr.Dataset:
    """The study in memory, with each dimension that was selected from back at a length of one."""
    if not lookup.is_study(study):
        raise GmmfError("this Dataset is not a study. Open the file that gmmf trials wrote.")
    study = study.compute()
    for dim in ("filter", "trial", *swept(study)):
        if dim not in study.dims:
            if dim not in study.coords:
                raise GmmfError(f"the study has lost its {dim} dimension. Give it as gmmf trials wrote it.")
            study = study.expand_dims(dim)
    return study


def swept(study: xr.Dataset) -> list[str]:
    return [str(name) for name, values in study.coords.items() if "gmmf_sweeps" in values.attrs]


def _places(study: xr.Dataset) -> Iterator[Place]:
    metrics = study[[name for name in TITLES if name in study]]
    for i in range(study.sizes["filter"]):
        own = metrics.isel(filter=i)
        dims = [dim for dim in swept(study) if _of_truth(study, dim) or _varies(own, dim)]
        for at in product(*(range(study.sizes[dim]) for dim in dims)):
            yield {"filter": i, **dict(zip(dims, at, strict=True))}


def _of_truth(study: xr.Dataset, dim: str) -> bool:
    return study[dim].attrs.get("gmmf_sweeps") == "truth"


def _varies(metrics: xr.Dataset, dim: str) -> bool:
    """A filter that a sweep leaves alone is run once, so that even its times are the same along it."""
    first, *rest = (metrics.isel({dim: i}, drop=True) for i in range(metrics.sizes[dim]))
    return not rest or not all(first.equals(other) for other in rest)


def _reference(study: xr.Dataset, place: Place, places: list[Place], baseline: int) -> Place | None:
    shared = [
        dim for dim in place if dim != "filter" and (place["filter"] != baseline or _of_truth(study, dim))
    ]
    found = next(
        other
        for other in places
        if other["filter"] == baseline and all(other.get(dim, place[dim]) == place[dim] for dim in shared)
    )
    return None if found == place else found


def _trials(values: xr.DataArray, place: Place) -> Floats:
    return values.isel({dim: place.get(str(dim), 0) for dim in values.dims if dim != "trial"}).values


def _labels(study: xr.Dataset, place: Place) -> dict[str, Any]:
    return {dim: study[dim].values.tolist()[i] for dim, i in place.items()}


def _name(study: xr.Dataset, other: Place, place: Place) -> str:
    """What tells `other` from `place`."""
    differing = {dim: i for dim, i in other.items() if place.get(dim) != i}
    return ", ".join(text(value) for value in _labels(study, differing).values())


def text(value: Any) -> str:
    if isinstance(value, float):
        return "any" if math.isnan(value) else f"{value:g}"
    return "any" if value is None else str(value)


def title(study: xr.Dataset, metric: str, state: Any) -> str:
    return TITLES[metric] + (f" of {state}" if isinstance(state, str) and study.sizes["state"] > 1 else "")


def table(study: xr.Dataset) -> list[dict[str, str]]:
    """The summary as text, to print."""
    study, lines = whole(study), []
    for line in summary(study).to_dict("records"):
        scale = 1e6 if line["metric"] == "seconds_per_row" else 1
        cells = {"metric": title(study, line["metric"], line["state"]), "filter": line["filter"]}
        cells |= {dim: text(line[dim]) for dim in swept(study)}
        cells["mean ± 95%"] = _plus_minus(scale * line["mean"], scale * line["upper"], "")
        paired = isinstance(line["against"], str)
        difference = _plus_minus(scale * line["difference"], scale * line["difference_upper"], "+")
        cells |= {
            "difference ± 95%": difference if paired else "",
            "against": line["against"] if paired else "",
        }
        lines.append(cells)
    if not any(line["against"] for line in lines):
        lines = [dict(list(line.items())[:-2]) for line in lines]
    return lines


def _plus_minus(mean: float, upper: float, sign: str) -> str:
    """Rounded to two figures of the uncertainty."""
    half = upper - mean
    if math.isnan(mean):
        return "no result"
    if not half > 1e-12 * abs(mean):
        return f"{mean:{sign}.3g}" if abs(mean) < 1e3 else f"{mean:{sign}.6g}"
    places = 1 - math.floor(math.log10(half))
    if not -6 <= places <= 6:
        return f"{mean:{sign}.3g} ± {half:.1e}"
    return f"{mean:{sign}.{max(places, 0)}f} ± {half:.{max(places, 0)}f}"


def failures(study: xr.Dataset) -> list[str]:
    """A sentence for each filter and swept value under which trials failed."""
    study, found = whole(study), []
    for place in _places(study):
        if count := int((_trials(study["status"], place) != 0).sum()):
            name = ", ".join(text(value) for value in _labels(study, place).values())
            found.append(
                f"{name}: {count} of {study.sizes['trial']} trials failed and are left out. "
                f"The first is {np.ravel(_trials(study['message'], place))[0]}"
            )
    return found
