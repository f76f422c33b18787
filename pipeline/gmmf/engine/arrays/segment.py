"""Consecutive rows of one track with their filtered results, from which its warnings are made."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.kernels.structures import Results, Tracks
from gmmf.tracks import Rows
from gmmf.tracks.records import Records

ROW_FIELDS = ("t", "gap", "sensor_gap", "observed", "inputs")
"""The fields with a value for each row that `Tracks` and `FilteredSegment` have in common."""


class FilteredSegment(NamedTuple):
    """Consecutive rows of one track: what went into the filter, as in `Tracks`, and what came out.

    Every field has the rows as its first axis.
    """

    step: Integers
    seen: Integers
    """The number of rows of data before each row, which leaves out added rows."""
    time: NDArray[Any]
    t: Floats
    gap: Floats
    sensor_gap: Floats
    observed: Floats
    inputs: Floats
    log_likelihood: Floats
    measurement_probability: Floats
    mean: Floats
    cov: Floats
    merge_cost: Floats
    """The sum over the row's two reductions."""

    def take(self, rows: Any) -> "FilteredSegment":
        """Return the rows that a slice or a mask selects."""
        return FilteredSegment._make(values[rows] for values in self)

    def within(self, first: int, last: int) -> "FilteredSegment":
        """Return the track's rows of data `first:last`, each with the added rows that lead up to it."""
        return self.take(slice(*np.searchsorted(self.seen, [first, last])))


Replay = Callable[[int, int], Iterable[FilteredSegment]]
"""Gives a track's rows of data `first:last` as `within` does, in segments, filtering again if it has to."""


class RowsUnavailable(Exception):
    """A `Replay` was asked for rows from before the first that it has."""


def extract_segment(rows: Rows, tracks: Tracks, out: Results, start: Records, track: int) -> FilteredSegment:
    """Return one track's rows and results from a filtered block, which began at the checkpoints `start`."""
    at = slice(rows.offsets[track], rows.offsets[track + 1])
    is_data = ~np.isnan(tracks.sensor_gap[at])
    with np.errstate(all="ignore"):  # Rows after a fault may be unset.
        cost = out.filtered.merge_cost[at] + (out.predicted.merge_cost[at] if len(out.predicted.mean) else 0)
    return FilteredSegment(
        step=start["step"][track] + np.arange(len(is_data)),
        seen=start["seen"][track] + np.cumsum(is_data) - is_data,
        time=rows.time[at],
        log_likelihood=out.log_likelihood[at],
        merge_cost=cost,
        **{name: getattr(tracks, name)[at] for name in ROW_FIELDS},
        **{name: getattr(out.filtered, name)[at] for name in ("measurement_probability", "mean", "cov")},
    )


def concatenate_segments(segments: Iterable[FilteredSegment]) -> FilteredSegment:
    """Join consecutive segments of a track into one."""
    return FilteredSegment._make(map(np.concatenate, zip(*segments, strict=True)))
