"""Consecutive rows of one trajectory as they were filtered, which is what judging looks at."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.kernels.structures import Results, Tracks
from gmmf.tracks import Rows
from gmmf.tracks.records import Records


class FilteredSegment(NamedTuple):
    step: Integers
    seen: Integers
    """How many rows of data come before each."""
    time: NDArray[Any]
    t: Floats
    gap: Floats
    sensor_gap: Floats
    observed: Floats
    inputs: Floats
    log_likelihood: Floats
    probability: Floats
    mean: Floats
    cov: Floats
    merge_cost: Floats

    def cut(self, rows: Any) -> "FilteredSegment":
        return FilteredSegment._make(values[rows] for values in self)

    def within(self, first: int, last: int) -> "FilteredSegment":
        """The rows of data `first:last`, each with the added rows that lead to it."""
        return self.cut(slice(*np.searchsorted(self.seen, [first, last])))


Replay = Callable[[int, int], Iterable[FilteredSegment]]
"""Gives `Stretch.within`, a piece at a time."""


class RowsUnavailable(Exception):
    """A replay was asked for rows from before those at hand."""


def extract_segment(
    rows: Rows, tracks: Tracks, out: Results, start_checkpoint: Records, track: int
) -> FilteredSegment:
    own, stage = slice(*rows.offsets[track : track + 2]), out.filtered
    real = ~np.isnan(tracks.sensor_gap[own])
    with np.errstate(all="ignore"):  # Rows after a fault may be unset.
        cost = stage.merge_cost[own] + (out.predicted.merge_cost[own] if len(out.predicted.mean) else 0)
    steps = (
        start_checkpoint["step"][track] + np.arange(len(real)),
        start_checkpoint["seen"][track] + np.cumsum(real) - real,
    )
    given = rows.time, tracks.t, tracks.gap, tracks.sensor_gap, tracks.observed, tracks.inputs
    found = out.log_likelihood, stage.measurement_probability, stage.mean, stage.cov
    return FilteredSegment._make([*steps, *(values[own] for values in (*given, *found)), cost])


def concatenate_segments(stretches: Iterable[FilteredSegment]) -> FilteredSegment:
    return FilteredSegment._make(map(np.concatenate, zip(*stretches, strict=True)))
