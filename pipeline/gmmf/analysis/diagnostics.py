"""Checks of a model against its data that need no truth."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis import lookup, rerun
from gmmf.array_types import Floats
from gmmf.engine.replay.residuals import predictive_cdf
from gmmf.errors import GmmfError
from gmmf.tracks import Rows, ragged

RARE = 0.001
"""The two-sided tail probability past which a residual marks an outlier."""


def residuals(result: xr.Dataset) -> xr.DataArray:
    """Compute the probability integral transform of each observed value.

    These residuals are independent and uniform on (0, 1) under a correct model. Each is P(Y <= y), given the
    earlier rows and the earlier observed columns of its own row. Those of counts and of censored values are
    spread over their jumps by seeded draws. This runs the filter again, so it needs whole trajectories but
    no stored mixtures.

    Returns
    -------
    xarray.DataArray
        The residual of each observation at every row. It is NaN where nothing was observed.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> round(float(result.gmmf.residuals().mean()), 1)
    0.5
    """
    model = lookup.get_model(result)

    def function(rows: Rows, added: NDArray[np.bool_]) -> Floats:
        found = np.full((len(added), len(model.observations)), np.nan)
        found[~added] = predictive_cdf(ragged.compress(rows, ~added), model)
        return found

    found = rerun.over_tracks(
        function, result, sizes={"observation": len(model.observations)}, what="residuals"
    )
    found = found.assign_coords(result["observed"].coords).rename("residual")
    return found.assign_attrs(long_name="probability integral transform of the observation")


def residual_autocorrelation(result: xr.Dataset, lags: int = 20) -> xr.DataArray:
    """Compute the autocorrelation of each trajectory's residuals, which is near 0 under a correct model.

    Parameters
    ----------
    lags : int, default 20
        The greatest lag, counted in observed values.

    Returns
    -------
    xarray.DataArray
        The autocorrelation for each trajectory and observation, along the dimension `lag`.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result.gmmf.residual_autocorrelation(lags=5).dims
    ('trajectory', 'observation', 'lag')
    """
    check_lags(lags)
    found = xr.apply_ufunc(
        autocorrelation,
        residuals(result),
        kwargs={"lags": lags},
        input_core_dims=[[lookup.step_dim(result)]],
        output_core_dims=[["lag"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"lag": lags}},
        keep_attrs=False,
    )
    return found.assign_coords(lag=np.arange(1, lags + 1)).rename("autocorrelation")


def check_lags(lags: int) -> None:
    if not isinstance(lags, int | np.integer) or lags < 1:
        raise GmmfError(f"lags: {lags!r} will not do. Give a whole number, 1 or more.")


def lagged_products(values: Floats, lags: int) -> tuple[Floats, Floats]:
    """Sums of products of residuals 0 to `lags` apart along the last axis, and how many each sum has.

    They are taken about 1/2, the mean under a correct model: a short track's own mean would bias them.
    """
    packed = np.take_along_axis(values, np.argsort(np.isnan(values), axis=-1, kind="stable"), axis=-1)
    centred, steps = np.nan_to_num(packed - 0.5), values.shape[-1]
    sums = [
        (centred[..., lag:] * centred[..., : max(steps - lag, 0)]).sum(axis=-1) for lag in range(lags + 1)
    ]
    pairs = (~np.isnan(values)).sum(axis=-1)[..., None] - np.arange(lags + 1)
    return np.stack(sums, axis=-1), np.maximum(pairs, 0.0)


def correlation_of(sums: Floats, pairs: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.where(pairs[..., 1:] > 0, sums[..., 1:] / sums[..., :1], np.nan)


def autocorrelation(values: Floats, lags: int) -> Floats:
    return correlation_of(*lagged_products(values, lags))


def outliers(
    result: xr.Dataset, *, components: str | Sequence[str] | None = None, stage: str | None = None
) -> xr.DataArray:
    """Mark the rows that more likely than not are outliers.

    Parameters
    ----------
    components : str or list of str, optional
        The measurement components that stand for outliers. By default they are all but the heaviest, with
        heavy-tailed noise beyond three times its scale. Under a model with neither, a row is an outlier when
        one of its residuals falls in the outer 0.1%.
    stage : {"filtered", "smoothed"}, optional
        The stage whose probabilities decide. By default, the last that the result holds.

    Returns
    -------
    xarray.DataArray
        True or False at every row.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result.gmmf.outliers().sum("step").values
    array([ 7,  3, 11])
    """
    model, stage = lookup.get_model(result), lookup.resolve_stage(result, stage)
    names = model.measurement.names
    if components is None and not model.allows_outliers:
        found = extreme(residuals(result))
    else:
        if lookup.stored_stages(result) == ["predicted"] and model.spec.output.stages:
            lookup.resolve_stage(result, "filtered")  # It says that output.stages left that out.
        if stage == "predicted":
            raise GmmfError('the predicted stage has not seen the row. Give stage="filtered" or "smoothed".')
        by_default = components is None
        if components is None:
            components = [name for name in names if name != names[model.nominal_measurement]]
        components = [components] if isinstance(components, str) else list(components)
        lookup.check_names("measurement component", components, names)
        shares = lookup.variable(result, f"{stage}_measurement_probability")
        chance = shares.sel(measurement_component=components).sum("measurement_component")
        if by_default and model.measurement.heavy_tailed:
            # The tails of the others count in both, so the larger is taken and not the sum.
            chance = chance.clip(min=lookup.variable(result, f"{stage}_tail_probability"))
        found = (chance > 0.5) & lookup.variable(result, "observed").notnull().any("observation")
    return found.rename("outlier").drop_attrs(deep=False)


def extreme(residual: xr.DataArray) -> xr.DataArray:
    return (abs(residual - 0.5) > (1 - RARE) / 2).any("observation")


def costly_merges(result: xr.Dataset, *, above: float = 0.1, stage: str | None = None) -> xr.DataArray:
    """Mark the rows where `max_components` forced expensive merges, so that raising it may change the answer.

    Parameters
    ----------
    above : float, default 0.1
        The cost of a row's merges, in nats, above which the row is marked.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The stage to look at. By default, all that the result holds.

    Returns
    -------
    xarray.DataArray
        True or False at every row.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.filter("manoeuvre.csv", model.updated({"reduction.max_components": 2}))
    >>> bool(result.gmmf.costly_merges().any())
    True
    """
    reduction, named = lookup.get_model(result).spec.reduction, lookup.resolve_stage(result, stage)
    found = xr.DataArray(False)
    for each in [named] if stage else lookup.stored_stages(result):
        _, cap, threshold = reduction.for_stage(each)
        cost, count = (lookup.variable(result, f"{each}_{name}") for name in ("merge_cost", "count"))
        found = found | ((count >= cap) & (cost > max(above, threshold)))
    return found.rename("costly_merge").drop_attrs(deep=False)
