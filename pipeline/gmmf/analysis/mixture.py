"""A stage's mixtures as plain arrays, and the one way that array maths is applied to a labelled result."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis.lookup import check_names, check_unsliced, get_model, variable
from gmmf.array_types import Floats
from gmmf.errors import GmmfError

WIDEST = 1.2
"""An angle whose standard deviation is this many periods is uniform, to 1e-12."""
_BATCH = 2_000_000
"""Numbers in one temporary array."""


class RowMixtures(NamedTuple):
    """One mixture for each row, with no padding."""

    weight: Floats
    """(rows, components)"""
    mean: Floats
    """(rows, components, states)"""
    factor: Floats
    """(rows, components, any, states): U, with covariance U'U."""
    centre: Floats
    """(rows, states): the mean of the whole mixture. An angle is read within half a turn of it."""
    periods: Floats
    """(states,): 0 for a state that is no angle."""
    rounding: float = 0.0
    """The relative error of the numbers, if they were stored in single precision."""


def rounding_of(stored: Any) -> float:
    return float(np.finfo(np.float32).eps) if stored.dtype == np.float32 else 0.0


def wrap(difference: Floats, period: Any) -> Floats:
    """The shortest equivalent of a difference of angles. A period of 0 leaves it alone."""
    return difference - period * np.floor(difference / np.where(period, period, np.inf) + 0.5)


def turns(sd: Floats, period: Any) -> NDArray[np.int64]:
    """How many turns to each side hold any of the mass of a wrapped normal."""
    return np.ceil(8.5 * np.minimum(sd / np.where(period, period, np.inf), WIDEST)).astype(np.int64)


def factor_of(cov: Floats, rounding: float = 0.0) -> Floats:
    """Cholesky's upper factor, with a row of zeros for a state that the earlier ones determine."""
    rest, factor = cov.copy(), np.zeros_like(cov)
    for i in range(cov.shape[-1]):
        pivot = rest[..., i, i]
        root = np.sqrt(np.where(pivot > (1e-14 + 4 * rounding) * cov[..., i, i], pivot, np.inf))
        factor[..., i, i:] = rest[..., i, i:] / root[..., None]
        rest -= factor[..., i, :, None] * factor[..., i, None, :]
    return factor


def has_posterior(result: xr.Dataset, stage: str) -> bool:
    """Whether the result holds the stage's whole distribution, as moments do for one component."""
    model = get_model(result)
    whole_prior = stage == "predicted" and len(model.prior.components) > 1
    capped = model.spec.reduction.for_stage(stage).max_components == 1 and not whole_prior
    return f"{stage}_weight" in result or model.is_gaussian or capped


def check_posterior(result: xr.Dataset, stage: str) -> None:
    if has_posterior(result, stage):
        return
    if get_model(result).spec.output.store == "mixtures":
        variable(result, f"{stage}_weight")
    raise GmmfError(
        'this needs the components of the mixture, but the run had store = "moments" and kept only their '
        'mean and covariance. Run it again with store = "mixtures" under [output].'
    )


def check_components(result: xr.Dataset, stage: str) -> None:
    if f"{stage}_weight" in result and "component" not in result.dims:
        raise GmmfError("one component was selected, and this needs the whole mixture. Keep them all.")


def over_rows(
    function: Callable[..., Floats],
    result: xr.Dataset,
    stage: str,
    states: Sequence[str],
    *given: xr.DataArray,
    sizes: Mapping[Hashable, int],
    moments: bool = False,
) -> xr.DataArray:
    """Apply `function(mixture, *given)`, which returns (rows, *sizes), to the mixture of `states`.

    It is lazy when the result is, and NaN on rows that hold no mixture. Each of `given` reaches the function
    with one leading axis of rows. With `moments`, the mixture is the Gaussian of its mean and covariance.
    """
    model = get_model(result)
    check_names("state", states, model.states)
    check_unsliced(result, "state", "state2")
    if not moments:
        check_posterior(result, stage)
    moments = moments or f"{stage}_weight" not in result
    # Our own names for the stored axes leave theirs free for `given` and `sizes`.
    ours = {"component": "_k", "state": "_i", "state2": "_j"}
    columns = [model.states.index(state) for state in states]

    def stored(name: str, *cut: str, names: Mapping[Any, str] = ours) -> xr.DataArray:
        """Without coordinates, which xarray would compare from array to array."""
        array = variable(result, f"{stage}_{name}").variable
        if tuple(states) != model.states:
            array = array.isel(dict.fromkeys(cut, columns))
        return xr.DataArray(array.data, dims=[names.get(dim, dim) for dim in array.dims])

    mean = variable(result, f"{stage}_mean").drop_vars(list(ours), errors="ignore")
    if tuple(states) != model.states:
        mean = mean.isel(state=columns)
    arrays = [mean.rename(state="_i")]
    row_dims = [dim for dim in arrays[0].dims if dim != "_i"]
    if moments:
        arrays.append(stored("cov", "state", "state2"))
        core: list[list[Hashable]] = [["_i"], ["_i", "_j"]]
    else:
        check_components(result, stage)
        arrays += [stored("weight"), stored("component_mean", "state")]
        arrays.append(stored("component_sqrt_cov", "state2", names=ours | {"state": "_r", "state2": "_i"}))
        core = [["_i"], ["_k"], ["_k", "_i"], ["_k", "_r", "_i"]]
    held = len(arrays)
    core += [[dim for dim in array.dims if dim not in row_dims] for array in given]
    arrays += [array.reset_coords(drop=True) for array in given]
    periods = np.array([model.spec.angles.get(state, 0.0) for state in states])
    shape = tuple(sizes.values())
    ranks = [len(dims) for dims in core]

    def chunk(*values: Floats) -> Floats:
        lead = values[0].shape[:-1]
        flat = []
        for value, rank in zip(values, ranks, strict=True):
            own = np.shape(value)[np.ndim(value) - rank :]
            flat.append(np.broadcast_to(value, lead + own).reshape(int(np.prod(lead)), *own))
        centre, rounding = np.asarray(flat[0], float), rounding_of(flat[0])
        if moments:
            weight = np.where(np.isnan(centre[:, :1]), np.nan, 1.0)
            parts = weight, centre[:, None], factor_of(np.asarray(flat[1], float), rounding)[:, None]
        else:
            parts = flat[1], flat[2], flat[3]
        padded = RowMixtures(*parts, centre, periods, rounding)
        return in_batches(function, padded, flat[held:], shape).reshape(lead + shape)

    whole = [a.chunk(dict.fromkeys(d, -1)) if a.chunks else a for a, d in zip(arrays, core, strict=True)]
    try:
        xr.align(whole[0], *whole[held:], join="exact", copy=False)
    except ValueError as error:
        raise GmmfError(f"the values do not line up with the result ({error}). Slice both alike.") from None
    return xr.apply_ufunc(
        chunk,
        *whole,
        input_core_dims=core,
        output_core_dims=[list(sizes)],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": dict(sizes), "allow_rechunk": True},
        keep_attrs=False,
    ).assign_coords({name: at for name, at in arrays[0].coords.items() if name not in sizes})


def in_batches(
    function: Callable[..., Floats],
    padded: RowMixtures,
    given: list[Any],
    shape: tuple[int, ...],
    cost: int = 0,
) -> Floats:
    """Rows go together when they are alike in size, so none pays for, or depends on, its neighbours.

    The function gets doubles. `cost` is how many it works with for each component and state.
    """
    out = np.full((len(padded.weight), *shape), np.nan)
    live = padded.weight > 0
    widths = (live * np.arange(1, live.shape[1] + 1)).max(axis=1, initial=0)
    reaches = np.zeros_like(widths)
    if padded.periods.any():
        sd = np.sqrt(np.nansum(padded.factor**2, axis=2))
        reaches = turns(sd, padded.periods).max(axis=(1, 2), initial=0)
    kinds, states = widths * 100 + reaches, len(padded.periods)
    for kind in np.unique(kinds[widths > 0]):
        width, reach = divmod(int(kind), 100)
        alike = np.flatnonzero(kinds == kind)
        each = width * (2 * reach + 1) * max(max(math.prod(shape), cost, states) * states, 32)
        for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * each // _BATCH)):
            # An empty slot among the live ones becomes a weightless copy of the last.
            slots: Any = rows[:, None], np.where(live[rows, :width], np.arange(width), width - 1)
            if live[rows, :width].all():
                slots = rows, slice(width)
            weight, mean, factor = (np.asarray(array[slots], float) for array in padded[:3])
            weight *= live[rows, :width]
            weight /= weight.sum(axis=1, keepdims=True)
            batch = padded._replace(weight=weight, mean=mean, factor=factor, centre=padded.centre[rows])
            out[rows] = function(batch, *(values[rows] for values in given))
    return out
