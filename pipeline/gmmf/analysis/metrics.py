"""Metrics of how close a posterior is to the true states. Studies and the accessor share them."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import joint, lookup
from gmmf.analysis.marginal import Marginal
from gmmf.analysis.mixture import RowMixtures, apply_to_mixtures, has_posterior, wrap
from gmmf.array_types import Floats
from gmmf.errors import GmmfError, GmmfWarning
from gmmf.plurals import format_count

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
    rows = row_metrics(result, align_truth(truth, result), level, stage)
    steps = [dim for dim in rows["nees"].dims if dim != "trajectory"]
    scores = aggregate_rows(rows, lambda values: values.sum(steps))
    if "status" in result:
        scores = scores.where(result["status"] == 0)
    for name, values in scores.items():
        values.attrs = {"long_name": LONG_NAMES[str(name)]}
    return scores.assign_attrs(stage=stage, level=level)


def row_metrics(result: xr.Dataset, truth: xr.DataArray, level: float, stage: str) -> xr.Dataset:
    """Compute each row's term of each metric, or NaN where the row does not count.

    `truth` must be on the result's rows, as `align_truth` returns it. The variable `rmse` holds squared
    errors.
    """
    states = [str(state) for state in truth["state"].values]

    def apply(function: Callable[..., Floats], *, each_state: bool, moments: bool) -> xr.DataArray:
        """Apply `function(mixture, truth)`, which returns a value for each row.

        With `each_state` it returns one for each row and state. With `moments` it is given the Gaussian with
        each mixture's mean and covariance.
        """
        sizes: Any = {"state": len(states)} if each_state else {}
        return apply_to_mixtures(function, result, stage, states, truth, sizes=sizes, moments=moments)

    terms = {
        "rmse": apply(_squared_error, each_state=True, moments=True),
        "nees": apply(_nees, each_state=False, moments=f"{stage}_weight" not in result),
    }
    if has_posterior(result, stage):
        terms["log_score"] = apply(_log_score, each_state=False, moments=False)
        terms["coverage"] = apply(partial(_coverage, level=level), each_state=True, moments=False)
    count = lookup.get_variable(result, f"{stage}_count")
    terms["log_likelihood"] = lookup.get_variable(result, "log_likelihood")
    terms["components"] = count.where((count > 0) & lookup.is_data_row(result))
    return xr.Dataset(terms)


def aggregate_rows(rows: xr.Dataset, sum_rows: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
    """Reduce the terms from `row_metrics` to each trajectory's metrics.

    `sum_rows` sums a Dataset over the rows of each trajectory. The log-likelihood is a sum, and the others
    are means.
    """
    sums, counts = sum_rows(rows.fillna(0.0)), sum_rows(rows.notnull().astype(float))
    means = sums / counts.where(counts > 0)
    return means.assign(rmse=means["rmse"] ** 0.5, log_likelihood=sums["log_likelihood"])


def _squared_error(mixture: RowMixtures, truth: Floats) -> Floats:
    """Return the squared error of each row's mean, as (rows, states). Angles differ the short way round."""
    return wrap(truth - mixture.centre, mixture.periods) ** 2


def _nees(mixture: RowMixtures, truth: Floats) -> Floats:
    """Return each row's normalised estimation error squared, under the covariance of the full mixture."""
    return joint.squared_mahalanobis(joint.moment_match(mixture), truth)


def _log_score(mixture: RowMixtures, truth: Floats) -> Floats:
    """Return the log density of the truth under each row's mixture.

    A state of which the whole mixture is certain is left out, because it would make every score infinite.
    """
    certain = joint.conditionals(joint.moment_match(mixture), truth[:, None]).sd == 0
    return joint.log_density(mixture, truth[:, None], certain)[:, 0]


def _coverage(mixture: RowMixtures, truth: Floats, level: float) -> Floats:
    """Return 1 where the equal-tailed credible interval holds the truth and 0 elsewhere, as (rows, states).

    The cdf at the truth decides this, so no quantile is needed. It is NaN where the truth is.
    """
    covered, tail = np.empty_like(truth), (1 - level) / 2
    for i, values in enumerate(truth.T):
        # The slack lets a state that is known exactly differ from the truth by rounding.
        cdf = Marginal(mixture, i).cdf(
            values[:, None] + (1e-13 + mixture.epsilon) * np.abs(values[:, None]) * [1, -1]
        )
        covered[:, i] = np.where(np.isnan(values), np.nan, (cdf[:, 0] >= tail) & (cdf[:, 1] <= 1 - tail))
    return covered


def align_truth(truth: xr.Dataset | xr.DataArray, result: xr.Dataset) -> xr.DataArray:
    """Return the true states on the result's trajectories and rows, without states that the model lacks."""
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
        positions = truth.indexes["trajectory"].astype(str).get_indexer(np.atleast_1d(ids.values).astype(str))
        if (positions < 0).any():
            absent = np.atleast_1d(ids.values)[positions < 0].tolist()[0]
            raise GmmfError(
                f"truth: it has no trajectory {absent!r}. Select the ones it has from the result."
            )
        truth = truth.isel(trajectory=positions if ids.ndim else positions[0]).assign_coords(trajectory=ids)
    truth = _align_rows(truth, result)
    if extra := set(truth.dims) - set(result["time"].dims) - {"state"}:
        raise GmmfError(
            f"truth: it has the dimension {extra.pop()}, and the result has not. Slice both alike."
        )
    return truth


def _align_rows(truth: xr.DataArray, result: xr.Dataset) -> xr.DataArray:
    """Put the truth on the result's rows, checking its times if it has any, and else its number of steps."""
    truth_dim = next((dim for dim in ("step", "time") if dim in truth.dims), None)
    if truth_dim is None or set(lookup.get_variable(result, "time").dims) <= {"trajectory"}:
        return truth
    step, steps = lookup.step_dim(result), truth.sizes[truth_dim]
    if "time" not in truth.coords:
        if steps != result.sizes[step]:
            raise GmmfError(
                f"truth: it has {format_count(steps, 'step')}, and the result {result.sizes[step]}. "
                "Slice both alike."
            )
        return truth.drop_vars("step", errors="ignore").rename({truth_dim: step})

    # The truth has a row either for each of the result's rows, or for each but the added ones.
    times, data_rows = _load_unlabelled(result["time"]), _load_unlabelled(lookup.is_data_row(result))
    for wanted in (times.notnull(), data_rows):
        rows: dict[str, Any] = {truth_dim: (wanted.cumsum([step]) - 1).clip(0, steps - 1)}
        if "trajectory" in truth.dims and "trajectory" in wanted.dims:
            rows["trajectory"] = xr.Variable("trajectory", np.arange(wanted.sizes["trajectory"]))
        truth_times = _load_unlabelled(truth["time"]).isel(rows, missing_dims="ignore")
        if truth_times.dtype.kind == times.dtype.kind and (_same_times(truth_times, times) | ~wanted).all():
            return xr.DataArray(
                _load_unlabelled(truth).isel(rows).where(wanted), coords={"state": truth["state"].values}
            )
    raise GmmfError(
        "truth: its times are not the result's. Slice both alike, or interpolate it to result.time."
    )


def _load_unlabelled(array: xr.DataArray) -> xr.Variable:
    """Load an array without its coordinates, so that xarray indexes it by position alone."""
    return xr.Variable(array.dims, array.values)


def _same_times(a: xr.Variable, b: xr.Variable) -> xr.Variable:
    """Compare times elementwise, allowing for the rounding that they suffer in a file."""
    return abs(a - b) <= (np.timedelta64(1, "us") if a.dtype.kind == "M" else 1e-12 * abs(b))
