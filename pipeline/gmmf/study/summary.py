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
from gmmf.plurals import format_count

TITLES = {
    "rmse": "RMSE",
    "nees": "NEES",
    "log_score": "log score",
    "coverage": "coverage",
    "log_likelihood": "log-likelihood",
    "components": "components",
    "seconds_per_row": "µs a row",
}
"""The metrics in the order that they are shown, with their titles."""
_DIFFERENCE = ("difference", "difference_lower", "difference_upper")
RESERVED_NAMES = (
    *TITLES,
    *_DIFFERENCE,
    *("filter", "trial", "state", "state_units", "model", "stage", "length", "status", "message"),
    *("metric", "trials", "mean", "lower", "upper", "against"),
)
"""The variables of a study and the columns of its summary, whose names no swept dimension may take."""
Variant = dict[str, int]
"""An index along `filter`, and along each swept dimension that affects that filter."""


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
    study = load_study(study)
    filters = study["filter"].values.tolist()
    baseline = filters[0] if baseline is None else baseline
    lookup.check_names("filter", [baseline], filters)
    variants, lines = list(_variants(study)), []
    for metric in [name for name in TITLES if name in study]:
        for state in study["state"].values.tolist() if "state" in study[metric].dims else [None]:
            values = study[metric] if state is None else study[metric].sel(state=state)
            for variant in variants:
                line = {"metric": metric, "state": state, **_labels(study, variant)}
                scores = _select(values, variant)
                line["trials"] = int((~np.isnan(scores)).sum())
                line["mean"], line["lower"], line["upper"] = _mean_and_interval(scores)
                reference = _find_reference(study, variant, variants, filters.index(baseline))
                if reference != variant:
                    differing = {dim: i for dim, i in reference.items() if variant.get(dim) != i}
                    line["against"] = name_variant(study, differing)
                    with np.errstate(invalid="ignore"):
                        paired = _mean_and_interval(scores - _select(values, reference))
                    line |= zip(_DIFFERENCE, paired, strict=True)
                if metric == "seconds_per_row":  # Trials are timed in blocks, so their spread means nothing.
                    line |= dict.fromkeys(("lower", "upper", "difference_lower", "difference_upper"), np.nan)
                lines.append(line)
    columns = ["metric", "state", "filter", *swept_dims(study), "trials", "mean", "lower", "upper", "against"]
    return pd.DataFrame(lines, columns=[*columns, *_DIFFERENCE])


def _mean_and_interval(values: Floats) -> tuple[float, float, float]:
    """Return the mean of the n values that are not NaN, and the ends of its 95% confidence interval.

    The interval is mean ± t s / √n, where t is the 97.5% point of Student's t with n - 1 degrees of freedom.
    """
    values = values[~np.isnan(values)]
    with np.errstate(invalid="ignore"):
        mean = float(values.mean()) if len(values) else np.nan
    if len(values) < 2 or not np.isfinite(mean):
        return mean, np.nan, np.nan
    half = scipy.special.stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values))
    return mean, mean - half, mean + half


def load_study(study: xr.Dataset) -> xr.Dataset:
    """Return a study's result in memory, restoring at length one any dimension that a selection dropped."""
    if not lookup.is_study(study):
        raise GmmfError("this Dataset is not a study. Open the file that gmmf trials wrote.")
    study = study.compute()
    for dim in ("filter", "trial", *swept_dims(study)):
        if dim not in study.dims:
            if dim not in study.coords:
                raise GmmfError(f"the study has lost its {dim} dimension. Give it as gmmf trials wrote it.")
            study = study.expand_dims(dim)
    return study


def swept_dims(study: xr.Dataset) -> list[str]:
    """Return the names of the study's swept dimensions."""
    return [str(name) for name, values in study.coords.items() if "gmmf_sweeps" in values.attrs]


def _variants(study: xr.Dataset) -> Iterator[Variant]:
    """Yield each filter at every combination of the swept values that affect it."""
    metrics = study[[name for name in TITLES if name in study]]
    for i in range(study.sizes["filter"]):
        scores = metrics.isel(filter=i)
        dims = [dim for dim in swept_dims(study) if _sweeps_truth(study, dim) or _varies_along(scores, dim)]
        for indices in product(*(range(study.sizes[dim]) for dim in dims)):
            yield {"filter": i, **dict(zip(dims, indices, strict=True))}


def _sweeps_truth(study: xr.Dataset, dim: str) -> bool:
    """Return whether `dim` varies the true model, rather than the filters."""
    return study[dim].attrs.get("gmmf_sweeps") == "truth"


def _varies_along(metrics: xr.Dataset, dim: str) -> bool:
    """Return whether one filter's `metrics` differ along `dim`, or `dim` has only one value.

    A filter that a sweep does not affect is run once, so that even its times are the same along it.
    """
    first, *others = (metrics.isel({dim: i}, drop=True) for i in range(metrics.sizes[dim]))
    return not others or not all(first.equals(other) for other in others)


def _find_reference(study: xr.Dataset, variant: Variant, variants: list[Variant], baseline: int) -> Variant:
    """Return the variant of the `baseline` filter that `variant` is compared with, which may be itself.

    It is the first with the same swept values. For the baseline's variants, only the truth's need agree.
    """
    dims = [dim for dim in variant if dim != "filter"]
    if variant["filter"] == baseline:
        dims = [dim for dim in dims if _sweeps_truth(study, dim)]
    candidates = (other for other in variants if other["filter"] == baseline)
    return next(other for other in candidates if all(other[d] == variant[d] for d in dims if d in other))


def _select(values: xr.DataArray, variant: Variant) -> Floats:
    """Return the `values` of one variant, for every trial."""
    return values.isel({dim: variant.get(str(dim), 0) for dim in values.dims if dim != "trial"}).values


def _labels(study: xr.Dataset, variant: Variant) -> dict[str, Any]:
    """Return the coordinates' values at a variant's indices."""
    return {dim: study[dim].values.tolist()[i] for dim, i in variant.items()}


def name_variant(study: xr.Dataset, variant: Variant) -> str:
    """Return a variant's filter and swept values as text, such as "mixture, 0.001"."""
    return ", ".join(map(format_label, _labels(study, variant).values()))


def format_label(value: Any) -> str:
    """Return a filter's name or a swept value as text. A missing value reads "any"."""
    if isinstance(value, float):
        return "any" if math.isnan(value) else f"{value:g}"
    return "any" if value is None else str(value)


def format_table(study: xr.Dataset) -> list[dict[str, str]]:
    """Return the summary's lines as text by column. If nothing is compared, there are no differences."""
    study, lines = load_study(study), []
    frame = summary(study)
    for line in frame.to_dict("records"):
        title, scale = TITLES[line["metric"]], 1e6 if line["metric"] == "seconds_per_row" else 1
        if isinstance(line["state"], str) and study.sizes["state"] > 1:
            title += f" of {line['state']}"
        cells = {"metric": title} | {dim: format_label(line[dim]) for dim in ("filter", *swept_dims(study))}
        cells["mean ± 95%"] = _format_interval(scale * line["mean"], scale * line["upper"], "")
        if isinstance(line["against"], str):
            difference = _format_interval(scale * line["difference"], scale * line["difference_upper"], "+")
            cells |= {"difference ± 95%": difference, "against": line["against"]}
        elif frame["against"].notna().any():
            cells |= {"difference ± 95%": "", "against": ""}
        lines.append(cells)
    return lines


def _format_interval(mean: float, upper: float, sign: str) -> str:
    """Return "mean ± half-width", rounded to two figures of the half-width. `sign` is "+" to force a sign."""
    half = upper - mean
    if math.isnan(mean):
        return "no result"
    if not half > 1e-12 * abs(mean):
        return f"{mean:{sign}.3g}" if abs(mean) < 1e3 else f"{mean:{sign}.6g}"
    decimals = 1 - math.floor(math.log10(half))
    if not -6 <= decimals <= 6:
        digits = max(decimals + math.floor(math.log10(max(abs(mean), half))), 1)
        return f"{mean:{sign}.{digits}e} ± {half:.1e}"
    return f"{mean:{sign}.{max(decimals, 0)}f} ± {half:.{max(decimals, 0)}f}"


def describe_failures(study: xr.Dataset) -> list[str]:
    """Return a message for each variant under which any trials failed."""
    study, messages = load_study(study), []
    for variant in _variants(study):
        if count := int((_select(study["status"], variant) != 0).sum()):
            trials, verb = format_count(study.sizes["trial"], "trial"), "is" if count == 1 else "are"
            messages.append(
                f"{name_variant(study, variant)}: {count:,} of {trials} failed and {verb} "
                f"left out. The first is {np.ravel(_select(study['message'], variant))[0]}"
            )
    return messages
