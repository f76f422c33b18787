"""How close a posterior is to the truth. Studies and the accessor share this code."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import joint, lookup
from gmmf.analysis.marginal import Marginal
from gmmf.analysis.mixture import RowMixtures, has_posterior, over_rows, wrap
from gmmf.array_types import Floats
from gmmf.errors import GmmfError, GmmfWarning

LONG_NAMES = {
    "rmse": "root mean square error of the posterior mean",
    "nees": "mean normalised estimation error squared",
    "log_score": "mean log density of the truth under the mixture",
    "coverage": "share of rows whose credible interval holds the truth",
    "log_likelihood": "log-likelihood of the observations",
    "components": "mean number of components",
}


def metrics(
    result: xr.Dataset, truth: xr.Dataset | xr.DataArray, *, level: float = 0.95, stage: str | None = None
) -> xr.Dataset:
    """Score each trajectory's posterior against the true states.

    Parameters
    ----------
    truth : xarray.Dataset or xarray.DataArray
        What `gmmf.simulate` returns, or a DataArray on the result's rows whose `state` dimension names some
        or all of the states. Rows where it is NaN are skipped.
    level : float, default 0.95
        The probability of the credible intervals whose coverage is measured.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.

    Returns
    -------
    xarray.Dataset
        Each trajectory's `rmse`, `nees`, `log_score`, `coverage`, `log_likelihood` and mean number of
        `components`. A failed trajectory scores NaN.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> tracks = gmmf.simulate(model, trajectories=10, steps=100)
    >>> scores = gmmf.filter(tracks, model).gmmf.metrics(tracks)
    >>> round(float(scores["coverage"].mean()), 2)
    0.95
    """
    lookup.check_level(level)
    stage = lookup.resolve_stage(result, stage)
    if not has_posterior(result, stage):
        warnings.warn(
            'log_score and coverage are left out: they need the components, which store = "moments" drops.',
            GmmfWarning,
            stacklevel=3,
        )
    rows = row_metrics(result, lined_up(truth, result), level, stage)
    steps = [dim for dim in rows["nees"].dims if dim != "trajectory"]
    found = aggregate_rows(rows, lambda values: values.sum(steps))
    if "status" in result:
        found = found.where(result["status"] == 0)
    for name, values in found.items():
        values.attrs = {"long_name": LONG_NAMES[str(name)]}
    return found.assign_attrs(stage=stage, level=level)


def row_metrics(result: xr.Dataset, truth: xr.DataArray, level: float, stage: str) -> xr.Dataset:
    """What each row adds to each metric; NaN where it adds nothing."""
    states = [str(state) for state in truth["state"].values]

    def apply(function: Callable[..., Floats], *, each_state: bool, moments: bool) -> xr.DataArray:
        sizes: Any = {"state": len(states)} if each_state else {}
        return over_rows(function, result, stage, states, truth, sizes=sizes, moments=moments)

    found = {
        "rmse": apply(_squared_error, each_state=True, moments=True),
        "nees": apply(_nees, each_state=False, moments=f"{stage}_weight" not in result),
    }
    if has_posterior(result, stage):
        found["log_score"] = apply(_log_score, each_state=False, moments=False)
        found["coverage"] = apply(partial(_covered, level=level), each_state=True, moments=False)
    count = lookup.variable(result, f"{stage}_count")
    found["log_likelihood"] = lookup.variable(result, "log_likelihood")
    found["components"] = count.where((count > 0) & lookup.real_rows(result))
    return xr.Dataset(found)


def aggregate_rows(rows: xr.Dataset, total: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
    """Reduce `row_metrics`, given what sums over the rows of each trajectory."""
    sums, counts = total(rows.fillna(0.0)), total(rows.notnull().astype(float))
    found = sums / counts.where(counts > 0)
    return found.assign(rmse=found["rmse"] ** 0.5, log_likelihood=sums["log_likelihood"])


def _squared_error(mixture: RowMixtures, truth: Floats) -> Floats:
    return wrap(truth - mixture.centre, mixture.periods) ** 2


def _nees(mixture: RowMixtures, truth: Floats) -> Floats:
    return joint.squared_distance(joint.collapsed(mixture), truth)


def _log_score(mixture: RowMixtures, truth: Floats) -> Floats:
    """A state of which the whole mixture is certain would make every score infinite, so it does not count."""
    certain = joint.conditionals(joint.collapsed(mixture), truth[:, None]).sd == 0
    return joint.log_density(mixture, truth[:, None], certain)[:, 0]


def _covered(mixture: RowMixtures, truth: Floats, level: float) -> Floats:
    """The truth is inside the interval when neither tail beyond it is too small, which needs no quantile."""
    found, tail = np.empty_like(truth), (1 - level) / 2
    for i, values in enumerate(truth.T):
        # The slack lets a state that is known exactly differ from the truth by rounding.
        cdf = Marginal(mixture, i).cdf(
            values[:, None] + (1e-13 + mixture.rounding) * np.abs(values[:, None]) * [1, -1]
        )
        found[:, i] = np.where(np.isnan(values), np.nan, (cdf[:, 0] >= tail) & (cdf[:, 1] <= 1 - tail))
    return found


def lined_up(truth: xr.Dataset | xr.DataArray, result: xr.Dataset) -> xr.DataArray:
    """The truth of the result's own states, trajectories and rows."""
    if isinstance(truth, xr.Dataset) and "truth" in truth:
        truth = truth["truth"]
    if isinstance(truth, xr.DataArray) and "state" in truth.coords and "state" not in truth.dims:
        truth = truth.expand_dims("state", axis=-1)
    if not isinstance(truth, xr.DataArray) or "state" not in truth.coords:
        raise GmmfError(
            "truth: give what gmmf.simulate returns, or a DataArray with a labelled state dimension."
        )
    known = lookup.get_model(result).states
    states = [state for state in truth["state"].values.tolist() if state in known]
    if not states:
        raise GmmfError(f"truth: none of its states is the result's. Label them from: {', '.join(known)}.")
    truth = truth.sel(state=states)
    if "trajectory" in truth.indexes and "trajectory" in result.coords:
        ids = result["trajectory"].variable
        at = truth.indexes["trajectory"].astype(str).get_indexer(np.atleast_1d(ids.values).astype(str))
        if (at < 0).any():
            absent = np.atleast_1d(ids.values)[at < 0].tolist()[0]
            raise GmmfError(
                f"truth: it has no trajectory {absent!r}. Select the ones it has from the result."
            )
        truth = truth.isel(trajectory=at if ids.ndim else at[0]).assign_coords(trajectory=ids)
    truth = _on_rows(truth, result)
    if extra := set(truth.dims) - set(result["time"].dims) - {"state"}:
        raise GmmfError(
            f"truth: it has the dimension {extra.pop()}, and the result has not. Slice both alike."
        )
    return truth


def _on_rows(truth: xr.DataArray, result: xr.Dataset) -> xr.DataArray:
    own = next((dim for dim in ("step", "time") if dim in truth.dims), None)
    if own is None or set(lookup.variable(result, "time").dims) <= {"trajectory"}:
        return truth
    step, steps = lookup.step_dim(result), truth.sizes[own]
    if "time" not in truth.coords:
        if steps != result.sizes[step]:
            raise GmmfError(
                f"truth: it has {steps} steps, and the result {result.sizes[step]}. Slice both alike."
            )
        return truth.drop_vars("step", errors="ignore").rename({own: step})

    # The truth has a row either for each of the result's rows, or for each but the added ones.
    ours, real = _plain(result["time"]), _plain(lookup.real_rows(result))
    for wanted in (ours.notnull(), real):
        rows: dict[str, Any] = {own: (wanted.cumsum([step]) - 1).clip(0, steps - 1)}
        if "trajectory" in truth.dims and "trajectory" in wanted.dims:
            rows["trajectory"] = xr.Variable("trajectory", np.arange(wanted.sizes["trajectory"]))
        theirs = _plain(truth["time"]).isel(rows, missing_dims="ignore")
        if theirs.dtype.kind == ours.dtype.kind and (_same_times(theirs, ours) | ~wanted).all():
            return xr.DataArray(
                _plain(truth).isel(rows).where(wanted), coords={"state": truth["state"].values}
            )
    raise GmmfError(
        "truth: its times are not the result's. Slice both alike, or interpolate it to result.time."
    )


def _plain(array: xr.DataArray) -> xr.Variable:
    return xr.Variable(array.dims, array.values)


def _same_times(a: xr.Variable, b: xr.Variable) -> xr.Variable:
    """Up to the rounding that dates suffer in a file."""
    return abs(a - b) <= (np.timedelta64(1, "us") if a.dtype.kind == "M" else 1e-12 * abs(b))
