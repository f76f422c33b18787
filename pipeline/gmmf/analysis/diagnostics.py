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

OUTLIER_TAIL = 0.001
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

    def compute(rows: Rows, added: NDArray[np.bool_]) -> Floats:
        """Filter the data rows again for their residuals. Added rows get NaN."""
        values = np.full((len(added), len(model.observations)), np.nan)
        values[~added] = predictive_cdf(ragged.compress(rows, ~added), model)
        return values

    pit = rerun.apply_to_tracks(
        compute, result, sizes={"observation": len(model.observations)}, what="residuals"
    )
    pit = pit.assign_coords(result["observed"].coords).rename("residual")
    return pit.assign_attrs(long_name="probability integral transform of the observation")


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
    lookup.check_integer("lags", lags, 1)
    correlation = xr.apply_ufunc(
        lambda values: normalise_products(*lagged_products(values, lags)),
        residuals(result),
        input_core_dims=[[lookup.step_dim(result)]],
        output_core_dims=[["lag"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"lag": lags}},
        keep_attrs=False,
    )
    return correlation.assign_coords(lag=np.arange(1, lags + 1)).rename("autocorrelation")


def close_gaps(values: Floats) -> Floats:
    """Move each NaN to the end of the last axis, keeping the order of the other values."""
    return np.take_along_axis(values, np.argsort(np.isnan(values), axis=-1, kind="stable"), axis=-1)


def lagged_products(values: Floats, lags: int) -> tuple[Floats, Floats]:
    """Sum the products of residuals that are 0 to `lags` apart along the last axis, skipping NaN.

    Returns the sums and the number of pairs in each, both (..., lags + 1). The residuals are centred on 1/2,
    their mean under a correct model, because a short track's sample mean would bias the sums.
    """
    centred, steps = np.nan_to_num(close_gaps(values) - 0.5), values.shape[-1]
    sums = [
        (centred[..., lag:] * centred[..., : max(steps - lag, 0)]).sum(axis=-1) for lag in range(lags + 1)
    ]
    pairs = (~np.isnan(values)).sum(axis=-1)[..., None] - np.arange(lags + 1)
    return np.stack(sums, axis=-1), np.maximum(pairs, 0.0)


def normalise_products(sums: Floats, pairs: Floats) -> Floats:
    """Turn the output of `lagged_products` into autocorrelations from lag 1, or NaN without any pair."""
    with np.errstate(invalid="ignore"):
        return np.where(pairs[..., 1:] > 0, sums[..., 1:] / sums[..., :1], np.nan)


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
        mask = is_extreme(residuals(result))
    else:
        if lookup.stored_stages(result) == ["predicted"] and model.spec.output.stages:
            lookup.resolve_stage(result, "filtered")  # Raises the error about output.stages.
        if stage == "predicted":
            raise GmmfError('the predicted stage has not seen the row. Give stage="filtered" or "smoothed".')
        by_default = components is None
        if components is None:
            components = [name for name in names if name != names[model.nominal_measurement]]
        components = [components] if isinstance(components, str) else list(components)
        lookup.check_names("measurement component", components, names)
        probabilities = lookup.get_variable(result, f"{stage}_measurement_probability")
        probability = probabilities.sel(measurement_component=components).sum("measurement_component")
        if by_default and model.measurement.heavy_tailed:
            # The two events overlap, so take the larger probability and not the sum.
            probability = probability.clip(min=lookup.get_variable(result, f"{stage}_tail_probability"))
        mask = (probability > 0.5) & lookup.get_variable(result, "observed").notnull().any("observation")
    return mask.rename("outlier").drop_attrs(deep=False)


def is_extreme(residual: xr.DataArray) -> xr.DataArray:
    """Return a mask of the rows where any residual is in the outer `OUTLIER_TAIL` of its distribution."""
    return (abs(residual - 0.5) > (1 - OUTLIER_TAIL) / 2).any("observation")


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
    reduction, resolved = lookup.get_model(result).spec.reduction, lookup.resolve_stage(result, stage)
    mask = xr.DataArray(False)
    for each in [resolved] if stage else lookup.stored_stages(result):
        _, cap, threshold = reduction.for_stage(each)
        cost, count = (lookup.get_variable(result, f"{each}_{name}") for name in ("merge_cost", "count"))
        mask = mask | ((count >= cap) & (cost > max(above, threshold)))
    return mask.rename("costly_merge").drop_attrs(deep=False)
