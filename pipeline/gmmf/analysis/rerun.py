"""A result's own rows as whole trajectories again, for the answers that need another pass of the filter."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis import lookup
from gmmf.array_types import Floats
from gmmf.errors import GmmfError
from gmmf.model import Model
from gmmf.tracks import Rows, offsets_of
from gmmf.tracks.track_ranges import split_by_rows

ROWS = 50_000
"""In one call, unless one trajectory is longer."""


def over_tracks(
    function: Callable[..., Floats],
    result: xr.Dataset,
    *given: xr.DataArray,
    sizes: Mapping[Hashable, int],
    what: str,
    at_once: int = ROWS,
) -> xr.DataArray:
    """Apply `function(rows, added, *given)`, which returns (rows, *sizes), to blocks of trajectories.

    It is lazy when the result is, and NaN on padding. The rows include the added ones. Each of `given`
    reaches the function with one leading axis of rows. `what` is the answer's name, in the plural.
    """
    model, step = lookup.get_model(result), lookup.step_dim(result)
    lookup.check_unsliced(result, "observation", *(["input"] if model.inputs else []))
    time = result["time"].variable.to_base_variable()
    named = model.track_parameters or "trajectory" in result.variables or "trajectory" in result.dims
    ids = lookup.text(result, "trajectory") if named else ""
    columns = [lookup.variable(result, name) for name in ("observed", "inputs")[: 1 + bool(model.inputs)]]
    by_row = [time, *(array.variable for array in (lookup.real_rows(result), *columns, *given))]
    core = [[step, *(dim for dim in array.dims if dim not in time.dims)] for array in by_row]
    whole = [
        a.chunk(dict.fromkeys(dims, -1)) if a.chunks else a for a, dims in zip(by_row, core, strict=True)
    ]
    shape = tuple(sizes.values())

    def chunk(length: Any, names: Any, times: NDArray[Any], *values: NDArray[Any]) -> Floats:
        held = times == times
        if (held.sum(axis=-1) != length).any() or (times[..., 1:] < times[..., :-1]).any():
            raise GmmfError(
                f"{what} need every row of a trajectory, in order, but the steps were sliced. "
                f"Take the {what} first, and slice those."
            )
        found = np.full((*times.shape, *shape), np.nan)
        target, names = found, np.atleast_1d(np.broadcast_to(names, times.shape[:-1]))
        if times.ndim == 1:
            target, held, times, values = found[None], held[None], times[None], tuple(v[None] for v in values)
        lengths = held.sum(axis=1)
        for start, stop in split_by_rows(lengths, at_once):
            if (kept := held[start:stop]).any():
                at, real, *rest = (array[start:stop][kept] for array in (times, *values))
                rows = _rows(model, names[start:stop], lengths[start:stop], at, *rest[: len(columns)])
                target[start:stop][kept] = function(rows, ~real, *rest[len(columns) :])
        return found

    found = xr.apply_ufunc(
        chunk,
        lookup.variable(result, "length").variable,
        ids,
        *whole,
        input_core_dims=[[], [], *core],
        output_core_dims=[[step, *sizes]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": dict(sizes), "allow_rechunk": True},
        keep_attrs=False,
    )
    coords = {name: at for name, at in columns[0].coords.items() if "observation" not in at.dims}
    return xr.DataArray(found).assign_coords(coords)


def _rows(
    model: Model, ids: Any, lengths: Any, time: NDArray[Any], observed: Floats, *inputs: Floats
) -> Rows:
    columns = {name: observed[:, i] for i, name in enumerate(model.observations)}
    columns |= {name: inputs[0][:, i] for i, name in enumerate(model.inputs)}
    return Rows(ids, offsets_of(lengths), time.astype("M8[ns]" if time.dtype.kind == "M" else float), columns)
