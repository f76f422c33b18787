"""Reading a result for export: its rows in order, a segment at a time, and its ids, messages and dates."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis.lookup import get_variable, to_float64
from gmmf.result.variables import ROW
from gmmf.tracks.track_ranges import split_by_rows

_MAX_VALUES = 1 << 21
"""The most numbers in one segment, padding included."""
DateUnit = Literal["s", "ms", "us", "ns"]


def iter_segments(result: xr.Dataset, names: Iterable[str]) -> Iterator[tuple[int, xr.Dataset]]:
    """Yield the index of each segment's first trajectory, and the segment's `time` and variables `names`.

    A segment is several short trajectories, or consecutive rows of a long one. It is in memory, in double
    precision, on (trajectory, step, ...).
    """
    selected = xr.Dataset(
        {name: get_variable(result, name).reset_coords(drop=True) for name in ("time", *names)}
    )
    if "trajectory" not in selected.dims:  # One was selected before it was saved.
        selected = selected.expand_dims(trajectory=get_ids(result))
    selected = selected.assign_attrs(result.attrs).transpose(*ROW, ...)
    values_per_row = sum(math.prod(array.shape[2:]) for array in selected.data_vars.values())
    rows, steps = max(_MAX_VALUES // max(values_per_row, 8), 1), selected.sizes["step"]
    lengths = np.minimum(np.atleast_1d(get_variable(result, "length").values), steps).astype(np.int64)
    for start, stop in split_by_rows(lengths, rows, padded=True) or [(0, 0)]:
        longest = int(lengths[start:stop].max(initial=1))
        for first in range(0, longest, rows):
            window = {"trajectory": slice(start, stop), "step": slice(first, min(first + rows, longest))}
            yield start, to_float64(selected.isel(window).compute())


def get_ids(result: xr.Dataset) -> NDArray[Any]:
    """Return the trajectories' ids as a vector, even if one trajectory was selected before saving."""
    return np.atleast_1d(get_variable(result, "trajectory").values)


def get_messages(result: xr.Dataset) -> dict[str, NDArray[Any]]:
    """Return each trajectory's `warning`, and the `message` that says why it failed, under those keys.

    They are empty where the result lacks the variable, as the first release's results lack `warning`.
    """
    blank = np.full(len(get_ids(result)), "")
    return {
        name: np.atleast_1d(result[name].values if name in result else blank).astype(object)
        for name in ("warning", "message")
    }


def date_unit(result: xr.Dataset) -> DateUnit | None:
    """Return the coarsest unit that holds all the result's dates exactly, or None if times are numbers."""
    if get_variable(result, "time").dtype.kind != "M":
        return None
    units: list[DateUnit] = ["s", "ms", "us", "ns"]
    for _, segment in iter_segments(result, []):
        time = segment["time"].values
        while (time > time.astype(f"M8[{units[0]}]")).any():
            del units[0]
    return units[0]


def format_iso(time: NDArray[Any], unit: DateUnit) -> NDArray[Any]:
    """Format dates as ISO 8601 text in UTC, to the given unit."""
    return np.datetime_as_string(time, unit, "UTC")
