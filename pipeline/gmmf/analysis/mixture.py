"""A stage's Gaussian mixtures as plain arrays, and how a function of them is applied to a labelled result."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis.lookup import check_names, check_unsliced, get_model, get_variable
from gmmf.array_types import Floats
from gmmf.errors import GmmfError

UNIFORM_SD = 1.2
"""An angle whose standard deviation is this many periods is uniform, to 1e-12."""
_MAX_TEMPORARY = 2_000_000
"""Roughly how many numbers one temporary array may hold."""


class RowMixtures(NamedTuple):
    """One Gaussian mixture for each of several rows."""

    weight: Floats
    """(rows, components)"""
    mean: Floats
    """(rows, components, states)"""
    factor: Floats
    """(rows, components, rank, states): U, where the covariance is U'U. It need not be square."""
    centre: Floats
    """(rows, states): the mean of the whole mixture. An angle is read within half a turn of it."""
    periods: Floats
    """(states,): the period of each angle, and 0 for any other state."""
    epsilon: float = 0.0
    """The relative error of the numbers, if they were stored in single precision."""


def get_mixture_variables(result: xr.Dataset, stage: str) -> list[xr.DataArray]:
    """Return the variables that hold a stage's distribution, in the order that `build_mixtures` takes."""
    has_components = f"{stage}_weight" in result
    names = ("mean", "weight", "component_mean", "component_sqrt_cov") if has_components else ("mean", "cov")
    order = (..., "component", "state", "state2")
    return [get_variable(result, f"{stage}_{n}").transpose(*order, missing_dims="ignore") for n in names]


def build_mixtures(mean: Floats, *arrays: Floats) -> RowMixtures:
    """Build mixtures from a stage's stored arrays, each with one leading axis of rows.

    `arrays` are either the components' weights, means and factors, or only the covariance, which gives one
    Gaussian for each row. Empty slots keep their NaN, and no state is marked as an angle.
    """
    epsilon = float(np.finfo(np.float32).eps) if mean.dtype == np.float32 else 0.0
    mean = np.asarray(mean, float)
    if len(arrays) == 1:
        factor = semidefinite_cholesky(np.asarray(arrays[0], float), epsilon)
        arrays = np.where(np.isnan(mean[:, :1]), np.nan, 1.0), mean[:, None], factor[:, None]
    weight, component_mean, factor = arrays
    return RowMixtures(weight, component_mean, factor, mean, np.zeros(mean.shape[-1]), epsilon)


def load_mixtures(track: xr.Dataset, stage: str) -> RowMixtures:
    """Load a stage of one trajectory, with the padding of its components left in."""
    return build_mixtures(*(array.values for array in get_mixture_variables(track, stage)))


def wrap(difference: Floats, period: Any) -> Floats:
    """Wrap a difference of angles into [-period / 2, period / 2). A period of 0 leaves it unchanged."""
    return difference - period * np.floor(difference / np.where(period, period, np.inf) + 0.5)


def count_turns(sd: Floats, period: Any) -> NDArray[np.int64]:
    """Return how many periods on each side of its mean hold a wrapped normal to 8.5 standard deviations."""
    return np.ceil(8.5 * np.minimum(sd / np.where(period, period, np.inf), UNIFORM_SD)).astype(np.int64)


def semidefinite_cholesky(cov: Floats, epsilon: float = 0.0) -> Floats:
    """Compute the upper triangular U with U'U = `cov`, for (..., states, states) that may be singular.

    A state that the earlier ones determine, to within the relative error `epsilon`, gets a row of zeros.
    """
    schur, factor = cov.copy(), np.zeros_like(cov)
    for i in range(cov.shape[-1]):
        pivot = schur[..., i, i]
        root = np.sqrt(np.where(pivot > (1e-14 + 4 * epsilon) * cov[..., i, i], pivot, np.inf))
        factor[..., i, i:] = schur[..., i, i:] / root[..., None]
        schur -= factor[..., i, :, None] * factor[..., i, None, :]
    return factor


def has_posterior(result: xr.Dataset, stage: str) -> bool:
    """Return whether the result holds a stage's components, or moments that are of a single Gaussian."""
    model = get_model(result)
    unreduced_prior = stage == "predicted" and len(model.prior.components) > 1
    single = model.spec.reduction.for_stage(stage).max_components == 1 and not unreduced_prior
    return f"{stage}_weight" in result or model.is_gaussian or single


def check_posterior(result: xr.Dataset, stage: str) -> None:
    """Raise a `GmmfError` if the result holds only the moments of a stage that is a mixture."""
    if has_posterior(result, stage):
        return
    if get_model(result).spec.output.store == "mixtures":
        get_variable(result, f"{stage}_weight")
    raise GmmfError(
        'this needs the components of the mixture, but the run had store = "moments" and kept only their '
        'mean and covariance. Run it again with store = "mixtures" under [output].'
    )


def check_components(result: xr.Dataset, stage: str) -> None:
    """Raise a `GmmfError` if the user has selected one component of the mixtures."""
    if f"{stage}_weight" in result and "component" not in result.dims:
        raise GmmfError("one component was selected, and this needs the whole mixture. Keep them all.")


def apply_to_mixtures(
    function: Callable[..., Floats],
    result: xr.Dataset,
    stage: str,
    states: Sequence[str],
    *extra: xr.DataArray,
    sizes: Mapping[Hashable, int],
    moments: bool = False,
) -> xr.DataArray:
    """Apply a function to each row's marginal mixture of `states`, and label what it returns.

    `function(mixture, *extra)` gets `RowMixtures` with no padding, and each of `extra` as an array with one
    leading axis of rows. It returns (rows, *sizes). With `moments`, each mixture is replaced by the Gaussian
    of its mean and covariance. The output is lazy if the result is, and NaN on rows that hold no mixture.
    """
    model = get_model(result)
    check_names("state", states, model.states)
    check_unsliced(result, "state", "state2")
    if not moments:
        check_posterior(result, stage)
    moments = moments or f"{stage}_weight" not in result
    # Renaming the stored dimensions leaves their names free for `extra` and `sizes`.
    private_dims = {"component": "_k", "state": "_i", "state2": "_j"}
    columns = [model.states.index(state) for state in states]

    def unlabelled(name: str, *state_dims: str, names: Mapping[Any, str] = private_dims) -> xr.DataArray:
        """Return a variable of the stage without coordinates, which xarray would spend time comparing."""
        array = get_variable(result, f"{stage}_{name}").variable
        if tuple(states) != model.states:
            array = array.isel(dict.fromkeys(state_dims, columns))
        return xr.DataArray(array.data, dims=[names.get(dim, dim) for dim in array.dims])

    mean = get_variable(result, f"{stage}_mean").drop_vars(list(private_dims), errors="ignore")
    if tuple(states) != model.states:
        mean = mean.isel(state=columns)
    arrays = [mean.rename(state="_i")]
    row_dims = [dim for dim in arrays[0].dims if dim != "_i"]
    if moments:
        arrays.append(unlabelled("cov", "state", "state2"))
        core_dims: list[list[Hashable]] = [["_i"], ["_i", "_j"]]
    else:
        check_components(result, stage)
        arrays += [unlabelled("weight"), unlabelled("component_mean", "state")]
        arrays.append(
            unlabelled("component_sqrt_cov", "state2", names=private_dims | {"state": "_r", "state2": "_i"})
        )
        core_dims = [["_i"], ["_k"], ["_k", "_i"], ["_k", "_r", "_i"]]
    n_stored = len(arrays)
    core_dims += [[dim for dim in array.dims if dim not in row_dims] for array in extra]
    arrays += [array.reset_coords(drop=True) for array in extra]
    periods = np.array([model.spec.angles.get(state, 0.0) for state in states])
    shape = tuple(sizes.values())
    ranks = [len(dims) for dims in core_dims]

    def apply_to_chunk(*values: Floats) -> Floats:
        """Flatten the row dimensions of one chunk's arrays, apply the function, and restore them."""
        row_shape = values[0].shape[:-1]
        flat = []
        for value, rank in zip(values, ranks, strict=True):
            core_shape = np.shape(value)[np.ndim(value) - rank :]
            flat.append(
                np.broadcast_to(value, row_shape + core_shape).reshape(int(np.prod(row_shape)), *core_shape)
            )
        padded = build_mixtures(*flat[:n_stored])._replace(periods=periods)
        return apply_by_size(function, padded, flat[n_stored:], shape).reshape(row_shape + shape)

    rechunked = [
        a.chunk(dict.fromkeys(d, -1)) if a.chunks else a for a, d in zip(arrays, core_dims, strict=True)
    ]
    try:
        xr.align(rechunked[0], *rechunked[n_stored:], join="exact", copy=False)
    except ValueError as error:
        raise GmmfError(f"the values do not line up with the result ({error}). Slice both alike.") from None
    return xr.apply_ufunc(
        apply_to_chunk,
        *rechunked,
        input_core_dims=core_dims,
        output_core_dims=[list(sizes)],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": dict(sizes), "allow_rechunk": True},
        keep_attrs=False,
    ).assign_coords({name: coord for name, coord in arrays[0].coords.items() if name not in sizes})


def apply_by_size(
    function: Callable[..., Floats],
    padded: RowMixtures,
    extra: list[Any],
    shape: tuple[int, ...],
    cost: int = 0,
) -> Floats:
    """Apply `function(mixture, *extra)` to unpadded groups of rows with equally many components.

    Rows are also grouped by how many turns their angles need, so that neither a row's cost nor its rounding
    depends on other rows. The function gets float64, and returns (rows, *shape). `cost` is how many numbers
    it works with for each component and state, and limits the size of a group. Rows with no mixture are NaN
    in the output.
    """
    out = np.full((len(padded.weight), *shape), np.nan)
    live = padded.weight > 0
    widths = (live * np.arange(1, live.shape[1] + 1)).max(axis=1, initial=0)
    turn_counts = np.zeros_like(widths)
    if padded.periods.any():
        sd = np.sqrt(np.nansum(padded.factor**2, axis=2))
        turn_counts = count_turns(sd, padded.periods).max(axis=(1, 2), initial=0)
    keys, states = widths * 100 + turn_counts, len(padded.periods)
    components = padded.weight, padded.mean, padded.factor
    for key in np.unique(keys[widths > 0]):
        width, turns = divmod(int(key), 100)
        group = np.flatnonzero(keys == key)
        row_cost = width * (2 * turns + 1) * max(max(math.prod(shape), cost, states) * states, 32)
        for rows in np.array_split(group, min(len(group), 1 + len(group) * row_cost // _MAX_TEMPORARY)):
            # An empty slot among the live ones becomes a weightless copy of the last.
            slots: Any = rows[:, None], np.where(live[rows, :width], np.arange(width), width - 1)
            if live[rows, :width].all():
                slots = rows, slice(width)
            weight, mean, factor = (np.asarray(array[slots], float) for array in components)
            weight *= live[rows, :width]
            weight /= weight.sum(axis=1, keepdims=True)
            mixture = padded._replace(weight=weight, mean=mean, factor=factor, centre=padded.centre[rows])
            out[rows] = function(mixture, *(values[rows] for values in extra))
    return out
