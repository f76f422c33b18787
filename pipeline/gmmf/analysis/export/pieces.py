"""Going through a result in the order of its rows, with only a few of them in memory."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis.lookup import get_variable, to_float64
from gmmf.result.variables import ROW
from gmmf.tracks.track_ranges import split_by_rows

NUMBERS = 1 << 21
"""In one piece, padding included."""
Unit = Literal["s", "ms", "us", "ns"]


def pieces(result: xr.Dataset, names: Iterable[str]) -> Iterator[tuple[int, xr.Dataset]]:
    """Some short trajectories or a stretch of a long one, each with the number of its first trajectory."""
    wanted = xr.Dataset(
        {name: get_variable(result, name).reset_coords(drop=True) for name in ("time", *names)}
    )
    if "trajectory" not in wanted.dims:  # One was selected before it was saved.
        wanted = wanted.expand_dims(trajectory=ids_of(result))
    wanted = wanted.assign_attrs(result.attrs).transpose(*ROW, ...)
    each = sum(math.prod(array.shape[2:]) for array in wanted.data_vars.values())
    rows, steps = max(NUMBERS // max(each, 8), 1), wanted.sizes["step"]
    lengths = np.minimum(np.atleast_1d(get_variable(result, "length").values), steps).astype(np.int64)
    for start, stop in split_by_rows(lengths, rows, padded=True) or [(0, 0)]:
        longest = int(lengths[start:stop].max(initial=1))
        for first in range(0, longest, rows):
            window = {"trajectory": slice(start, stop), "step": slice(first, min(first + rows, longest))}
            yield start, to_float64(wanted.isel(window).compute())


def ids_of(result: xr.Dataset) -> NDArray[Any]:
    return np.atleast_1d(get_variable(result, "trajectory").values)


def remarks_of(result: xr.Dataset) -> dict[str, NDArray[Any]]:
    """Each trajectory's `warning`, which the first release did not store, and why it failed, if it did."""
    blank = np.full(len(ids_of(result)), "")
    return {
        name: np.atleast_1d(result[name].values if name in result else blank).astype(object)
        for name in ("warning", "message")
    }


def date_unit(result: xr.Dataset) -> Unit | None:
    """The coarsest that loses nothing, so that all dates are written alike. None if times are numbers."""
    if get_variable(result, "time").dtype.kind != "M":
        return None
    units: list[Unit] = ["s", "ms", "us", "ns"]
    for _, piece in pieces(result, []):
        time = piece["time"].values
        while (time > time.astype(f"M8[{units[0]}]")).any():
            del units[0]
    return units[0]


def iso(time: NDArray[Any], unit: Unit) -> NDArray[Any]:
    return np.datetime_as_string(time, unit, "UTC")
