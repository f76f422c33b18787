"""Summaries of a stage's posterior: covariances, standard deviations, and a tidy table of the estimates."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.mixture import check_posterior, has_posterior
from gmmf.analysis.posterior import interval, with_name


def component_cov(result: xr.Dataset, *, stage: str | None = None) -> xr.DataArray:
    """Compute each component's covariance, U'U, from its stored square root U.

    Parameters
    ----------
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.

    Returns
    -------
    xarray.DataArray
        The covariances at every row, along the dimensions `component`, `state` and `state2`.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result.gmmf.component_cov().dims
    ('trajectory', 'step', 'component', 'state', 'state2')
    """
    stage = lookup.resolve_stage(result, stage)
    check_posterior(result, stage)
    if f"{stage}_weight" in result:
        lookup.check_unsliced(result, "state", "state2")
        factor = lookup.get_float64(result, f"{stage}_component_sqrt_cov").rename(state="_").drop_vars("_")
        cov = xr.dot(factor.rename(state2="state"), factor, dim="_")
    else:
        cov = lookup.get_float64(result, f"{stage}_cov").expand_dims("component", axis=-3)
    return with_name(cov.transpose(..., "state", "state2"), "component_cov", f"{stage} component covariance")


def standard_deviation(result: xr.Dataset, stage: str) -> xr.DataArray:
    """Return each state's standard deviation, from the diagonal of a stage's covariance."""
    lookup.check_unsliced(result, "state", "state2")
    diagonal = xr.Variable("state", np.arange(result.sizes["state"]))
    cov = lookup.get_variable(result, f"{stage}_cov").drop_vars(["state", "state2"])
    variance = cov.rename(state="_").isel(_=diagonal, state2=diagonal)
    return (variance.astype(float) ** 0.5).assign_coords(state=result["state"].variable)


def to_dataframe(result: xr.Dataset, *, level: float = 0.95, stage: str | None = None) -> pd.DataFrame:
    """Return the estimates as a tidy table, with a line for each trajectory, step and state.

    Parameters
    ----------
    level : float, default 0.95
        The probability that the credible interval holds.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.

    Returns
    -------
    pandas.DataFrame
        The `time`, `mean` and `sd`, and the credible interval's `lower` and `upper` bounds unless only the
        moments of a mixture were stored. It has `longitude`, `latitude` and `added` where the result does.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result.gmmf.to_dataframe().head(2).round(1)
      trajectory  step  time state  mean   sd  lower  upper
    0          0     0   1.0     x  16.2  0.9   14.5   17.9
    1          0     0   1.0    vx  -1.3  0.3   -2.0   -0.8
    """
    stage = lookup.resolve_stage(result, stage)
    if "time" in result.dims:
        result = result.swap_dims(time="step").reset_coords("time").set_coords("time")
    columns = {"mean": lookup.get_float64(result, f"{stage}_mean"), "sd": standard_deviation(result, stage)}
    if has_posterior(result, stage):
        bounds = interval(result, level, stage=stage).compute()
        columns |= {name: bounds.sel(bound=name, drop=True) for name in ("lower", "upper")}
    optional = {"longitude": f"{stage}_longitude", "latitude": f"{stage}_latitude", "added": "added"}
    columns |= {name: result[source] for name, source in optional.items() if source in result.variables}
    order = [dim for dim in ("trajectory", "step", "state") if dim in result.dims]
    sizes, time = {dim: result.sizes[dim] for dim in order}, lookup.get_variable(result, "time")
    has_time = time.variable.notnull().set_dims(sizes).values
    keys: dict[str, Any] = {}
    for key in ("trajectory", "step", "time", "state"):
        if key in sizes:  # Labels are repeated by position, since pandas converts text slowly.
            labels = pd.Index(np.asarray(result.get_index(key)))
            keys[key] = labels.take(xr.Variable(key, np.arange(sizes[key])).set_dims(sizes).values[has_time])
        elif key in result.coords or key == "time":
            keys[key] = result[key].variable.set_dims(sizes).values[has_time]
    frame = pd.DataFrame(
        keys | {name: a.variable.set_dims(sizes).values[has_time] for name, a in columns.items()}
    )
    if "added" in frame:
        frame["added"] = frame["added"] == 1
    return frame
