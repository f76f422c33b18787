"""The accessor's methods on the posterior: densities, probabilities, quantiles, modes and samples."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gmmf.analysis import joint, lookup
from gmmf.analysis.marginal import Marginal
from gmmf.analysis.mixture import RowMixtures, apply_to_mixtures
from gmmf.array_types import Floats
from gmmf.errors import GmmfError


def density(result: xr.Dataset, grid: Mapping[str, ArrayLike], *, stage: str | None = None) -> xr.DataArray:
    """Evaluate the marginal posterior density of one state or two on a grid.

    Parameters
    ----------
    grid : mapping of str to array_like
        The values of each state, such as `{"x": xs}` or `{"x": xs, "y": ys}`.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.

    Returns
    -------
    xarray.DataArray
        The density at every row, with a dimension named after each state of the grid.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result.gmmf.density({"x": [14, 16, 18]})[0, 0].values.round(2)
    array([0.02, 0.46, 0.05])
    """
    stage = lookup.resolve_stage(result, stage)
    if not isinstance(grid, Mapping) or len(grid) not in (1, 2):
        raise GmmfError('grid: give the values of one state or two, as in {"x": xs, "y": ys}.')
    lookup.check_names("state", grid, lookup.get_model(result).states)
    axes = [_label_values(result, state, np.atleast_1d(values)) for state, values in grid.items()]
    shape = [axis.size for axis in axes]
    points = np.stack(np.meshgrid(*(axis.values for axis in axes), indexing="ij"), axis=-1)

    def evaluate(mixture: RowMixtures) -> Floats:
        """Return each row's mixture density on the grid, as (rows, *grid's shape)."""
        logs = joint.log_density(mixture, points.reshape(1, -1, len(axes)))
        return np.exp(logs).reshape(len(logs), *shape)

    densities = apply_to_mixtures(
        evaluate, result, stage, list(grid), sizes={axis.dims[0]: axis.size for axis in axes}
    )
    densities = densities.assign_coords({axis.dims[0]: axis[axis.dims[0]].variable for axis in axes})
    return with_name(densities, "density", f"{stage} density of {' and '.join(grid)}")


def cdf(result: xr.Dataset, state: str, values: ArrayLike, *, stage: str | None = None) -> xr.DataArray:
    """Evaluate the posterior probability that a state is at most some value.

    Parameters
    ----------
    state : str
        The state's name.
    values : float, list of float or xarray.DataArray
        The upper limits. A DataArray may differ from row to row.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.

    Returns
    -------
    xarray.DataArray
        P(state <= value) at every row. A list of values adds a dimension named after the state.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result.gmmf.cdf("x", [14, 16, 18])[0, 0].values.round(2)
    array([0.  , 0.4 , 0.98])
    """
    stage = lookup.resolve_stage(result, stage)
    probabilities = _apply_marginal(Marginal.cdf, result, stage, state, _label_values(result, state, values))
    return with_name(probabilities, "cdf", f"{stage} distribution function of {state}")


def probability(
    result: xr.Dataset, state: str, lower: Any = -np.inf, upper: Any = np.inf, *, stage: str | None = None
) -> xr.DataArray:
    """Evaluate the posterior probability that a state lies between two bounds.

    Parameters
    ----------
    state : str
        The state's name.
    lower, upper : float or xarray.DataArray, optional
        The bounds, which are infinite by default. An angle's arc runs upwards from `lower`.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.

    Returns
    -------
    xarray.DataArray
        P(lower <= state <= upper) at every row.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result.gmmf.probability("x", lower=15)[0, :3].values.round(2)
    array([0.92, 0.42, 0.01])
    """
    stage = lookup.resolve_stage(result, stage)
    if not all(isinstance(bound, xr.DataArray) or np.ndim(bound) == 0 for bound in (lower, upper)):
        raise GmmfError("a bound is a list. Give numbers, or DataArrays with named dimensions.")
    bounds = [_label_values(result, state, bound) for bound in (lower, upper)]
    if not any(bound.ndim for bound in bounds):
        if state in lookup.get_model(result).spec.angles:
            if np.isinf(bounds[0]) != np.isinf(bounds[1]):
                raise GmmfError(f"{state} is an angle, so its arc needs two ends. Give lower and upper.")
        elif bounds[0] > bounds[1]:
            raise GmmfError(f"lower ({float(lower):g}) is above upper ({float(upper):g}). Swap them.")
    probabilities = _apply_marginal(Marginal.probability, result, stage, state, *xr.broadcast(*bounds))
    return with_name(probabilities, "probability", f"{stage} probability that {state} lies in the interval")


def quantile(result: xr.Dataset, q: ArrayLike, *, stage: str | None = None) -> xr.DataArray:
    """Compute marginal posterior quantiles of every state, by root-finding on the mixture's cdf.

    Parameters
    ----------
    q : float or list of float
        The probabilities.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.

    Returns
    -------
    xarray.DataArray
        The quantiles of each state at every row. A list of `q` adds the dimension `quantile`.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result.gmmf.quantile([0.1, 0.5, 0.9]).sel(state="x")[0, 0].values.round(1)
    array([15.1, 16.2, 17.3])
    """
    stage = lookup.resolve_stage(result, stage)
    return with_name(
        state_quantiles(result, lookup.get_model(result).states, q, stage), "value", f"{stage} quantile"
    )


def state_quantiles(result: xr.Dataset, states: Any, q: ArrayLike, stage: str) -> xr.DataArray:
    """Compute marginal quantiles of some states, along `state` and, if `q` is a list, `quantile`."""
    levels = np.atleast_1d(_to_floats("q", q))
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise GmmfError(
            f"q: {q!r:.60} will not do. Give probabilities between 0 and 1, such as [0.05, 0.95]."
        )

    def solve(mixture: RowMixtures) -> Floats:
        """Return the quantiles of each state under each row's mixture, as (rows, states, levels)."""
        wanted = np.broadcast_to(levels, (len(mixture.weight), len(levels)))
        return np.stack([Marginal(mixture, i).quantile(wanted) for i in range(len(states))], axis=1)

    values = apply_to_mixtures(
        solve, result, stage, states, sizes={"state": len(states), "quantile": len(levels)}
    )
    values = values.assign_coords(state=list(states), quantile=levels)
    return values if np.ndim(q) else values.isel(quantile=0)


def interval(result: xr.Dataset, level: float = 0.95, *, stage: str | None = None) -> xr.DataArray:
    """Compute the equal-tailed credible interval of every state.

    Parameters
    ----------
    level : float, default 0.95
        The probability that the credible interval holds.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.

    Returns
    -------
    xarray.DataArray
        The bounds of each state at every row, along the dimension `bound`: "lower" and "upper".

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result.gmmf.interval(0.9).sel(state="x")[0, 0].values.round(1)
    array([14.8, 17.6])
    """
    lookup.check_level(level)
    stage = lookup.resolve_stage(result, stage)
    bounds = quantile(result, [(1 - level) / 2, (1 + level) / 2], stage=stage)
    bounds = bounds.rename(quantile="bound").assign_coords(bound=["lower", "upper"])
    return with_name(bounds, "interval", f"{stage} {100 * level:g}% credible interval")


def modes(result: xr.Dataset, state: str, *, stage: str | None = None) -> xr.Dataset:
    """Find the peaks of a state's marginal posterior density.

    Parameters
    ----------
    state : str
        The state's name.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.

    Returns
    -------
    xarray.Dataset
        The `location` and `density` of each peak at every row, along the dimension `mode`, highest first.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result.gmmf.modes("x")["location"].isel(mode=0)[0, :3].values.round(1)
    array([16.2, 14.9, 13.5])
    """
    stage = lookup.resolve_stage(result, stage)
    slots = result.sizes.get("component", 1)
    peaks = apply_to_mixtures(
        lambda mixture: Marginal(mixture, 0).modes(slots),
        result,
        stage,
        [state],
        sizes={"mode": slots, "_": 2},
    )
    location = with_name(peaks.isel(_=0), "location", f"mode of the {stage} density of {state}")
    return xr.Dataset(
        {"location": location.assign_attrs(_units_attrs(result, state)), "density": peaks.isel(_=1)}
    )


def sample(result: xr.Dataset, count: int, *, seed: int = 0, stage: str | None = None) -> xr.DataArray:
    """Draw the whole state from each row's posterior mixture.

    The rows are drawn independently of each other. Use `sample_paths` for anything that depends on several.

    Parameters
    ----------
    count : int
        The number of draws at each row.
    seed : int, default 0
        The random seed.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.

    Returns
    -------
    xarray.DataArray
        The draws at every row, along the dimensions `sample` and `state`.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result.gmmf.sample(100).dims
    ('trajectory', 'step', 'sample', 'state')
    """
    stage = lookup.resolve_stage(result, stage)
    lookup.check_integer("count", count, 1)
    lookup.check_integer("seed", seed, 0)
    states = lookup.get_model(result).states
    row_numbers = xr.DataArray(0)
    for dim, size in result[f"{stage}_mean"].sizes.items():
        if dim != "state":
            row_numbers = row_numbers * size + xr.DataArray(np.arange(size), dims=[dim])
    draws = apply_to_mixtures(
        lambda mixture, rows: joint.draw(mixture, rows, count, seed),
        result,
        stage,
        states,
        row_numbers,
        sizes={"sample": count, "state": len(states)},
    )
    return with_name(draws.assign_coords(state=list(states)), "draw", f"draw from the {stage} mixture")


def _apply_marginal(
    method: Any, result: xr.Dataset, stage: str, state: str, *arguments: xr.DataArray
) -> xr.DataArray:
    """Apply a method of `Marginal` for one state to labelled `arguments`, of equal dimensions.

    Those of their dimensions that are not the result's rows become dimensions of the output.
    """
    row_dims = set(result[f"{stage}_mean"].dims) - {"state"}
    sizes: dict[Hashable, int] = {
        dim: size for dim, size in arguments[0].sizes.items() if dim not in row_dims
    }

    def evaluate(mixture: RowMixtures, *values: Floats) -> Floats:
        """Apply the method to each row's marginal and flattened `values`, and restore their shape."""
        flat = (value.reshape(len(value), -1) for value in values)
        return np.reshape(method(Marginal(mixture, 0), *flat), values[0].shape)

    return apply_to_mixtures(evaluate, result, stage, [state], *arguments, sizes=sizes)


def _label_values(result: xr.Dataset, state: str, values: Any) -> xr.DataArray:
    """Convert values of a state to a DataArray. A list lies along a dimension named after the state."""
    if isinstance(values, xr.DataArray):
        return values
    numbers = _to_floats(state, values)
    if numbers.ndim > 1:
        raise GmmfError(f"{state}: the values have {numbers.ndim} dimensions. Give a flat list.")
    dim = f"{state}_value" if state in result.coords or state in result.dims else state
    if not numbers.ndim:
        return xr.DataArray(numbers)
    return xr.DataArray(numbers, dims=[dim], coords={dim: (dim, numbers, _units_attrs(result, state))})


def _to_floats(name: str, values: Any) -> Floats:
    """Convert the argument called `name` to an array of floats, or raise a `GmmfError`."""
    try:
        if values is not None:
            return np.asarray(values, float)
    except (TypeError, ValueError):
        pass
    raise GmmfError(f"{name}: {values!r:.60} will not do. Give numbers.")


def _units_attrs(result: xr.Dataset, state: str) -> dict[str, str]:
    """Return the attributes that give a state's units, which are empty if it has none."""
    units = lookup.get_units(lookup.get_model(result), state)
    return {"units": units} if units else {}


def with_name(array: xr.DataArray, name: str, long_name: str) -> xr.DataArray:
    """Rename an array, and replace its attributes with a `long_name`."""
    return array.rename(name).drop_attrs(deep=False).assign_attrs(long_name=long_name)
