"""Recovering the input rows from a result, for analyses that run the filter again."""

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

_BLOCK_ROWS = 50_000
"""The default number of rows in a block, unless one trajectory is longer."""


def apply_to_tracks(
    function: Callable[..., Floats],
    result: xr.Dataset,
    *extra: xr.DataArray,
    sizes: Mapping[Hashable, int],
    what: str,
    block_rows: int = _BLOCK_ROWS,
) -> xr.DataArray:
    """Apply a function to blocks of a result's whole trajectories, and label what it returns.

    `function(rows, added, *extra)` gets a block's `Rows`, a mask of those that were added for a grid or a
    forecast, and each of `extra` as an array with one leading axis of rows. It returns (rows, *sizes). The
    output is lazy if the result is, and NaN on padding. `what` is a plural noun for the output, such as
    "residuals", for error messages.
    """
    model, step = lookup.get_model(result), lookup.step_dim(result)
    lookup.check_unsliced(result, "observation", *(["input"] if model.inputs else []))
    time = result["time"].variable.to_base_variable()
    has_ids = model.track_parameters or "trajectory" in result.variables or "trajectory" in result.dims
    ids = lookup.get_strings(result, "trajectory") if has_ids else ""
    columns = [lookup.get_variable(result, name) for name in ("observed", "inputs")[: 1 + bool(model.inputs)]]
    by_row = [time, *(array.variable for array in (lookup.is_data_row(result), *columns, *extra))]
    core_dims = [[step, *(dim for dim in array.dims if dim not in time.dims)] for array in by_row]
    rechunked = [
        a.chunk(dict.fromkeys(dims, -1)) if a.chunks else a for a, dims in zip(by_row, core_dims, strict=True)
    ]
    shape = tuple(sizes.values())

    def apply_to_chunk(length: Any, names: Any, times: NDArray[Any], *values: NDArray[Any]) -> Floats:
        """Unpad one chunk of trajectories, apply the function block by block, and pad its output."""
        has_time = times == times
        if (has_time.sum(axis=-1) != length).any() or (times[..., 1:] < times[..., :-1]).any():
            raise GmmfError(
                f"{what} need every row of a trajectory, in order, but the steps were sliced. "
                f"Take the {what} first, and slice those."
            )
        out = np.full((*times.shape, *shape), np.nan)
        target, names = out, np.atleast_1d(np.broadcast_to(names, times.shape[:-1]))
        if times.ndim == 1:
            target, has_time, times, values = (
                out[None],
                has_time[None],
                times[None],
                tuple(v[None] for v in values),
            )
        lengths = has_time.sum(axis=1)
        for start, stop in split_by_rows(lengths, block_rows):
            mask = has_time[start:stop]
            if mask.any():
                row_times, is_data, *arrays = (array[start:stop][mask] for array in (times, *values))
                rows = _build_rows(
                    model, names[start:stop], lengths[start:stop], row_times, *arrays[: len(columns)]
                )
                target[start:stop][mask] = function(rows, ~is_data, *arrays[len(columns) :])
        return out

    out = xr.apply_ufunc(
        apply_to_chunk,
        lookup.get_variable(result, "length").variable,
        ids,
        *rechunked,
        input_core_dims=[[], [], *core_dims],
        output_core_dims=[[step, *sizes]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": dict(sizes), "allow_rechunk": True},
        keep_attrs=False,
    )
    coords = {name: coord for name, coord in columns[0].coords.items() if "observation" not in coord.dims}
    return xr.DataArray(out).assign_coords(coords)


def _build_rows(
    model: Model, ids: Any, lengths: Any, time: NDArray[Any], observed: Floats, *inputs: Floats
) -> Rows:
    """Build `Rows` from unpadded arrays. `inputs` is one (rows, inputs) array, if the model has inputs."""
    columns = {name: observed[:, i] for i, name in enumerate(model.observations)}
    columns |= {name: inputs[0][:, i] for i, name in enumerate(model.inputs)}
    return Rows(ids, offsets_of(lengths), time.astype("M8[ns]" if time.dtype.kind == "M" else float), columns)
