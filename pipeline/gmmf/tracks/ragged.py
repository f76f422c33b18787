"""Slicing, joining and selecting rows that lie end to end, as they do in `Rows`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.tracks import records
from gmmf.tracks.rows import Rows, offsets_of


def track_indices(offsets: Integers) -> Integers:
    """Return the index of each row's track."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def step_indices(offsets: Integers) -> Integers:
    """Return the index of each row within its track."""
    return np.arange(offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets))


def ranges(starts: Integers, counts: Integers) -> Integers:
    """Return the concatenation of `range(start, start + count)` for each start and count."""
    offsets = offsets_of(counts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], counts)


def count_true(mask: NDArray[np.bool_], offsets: Integers) -> Integers:
    """Return how many of each track's rows are true in `mask`."""
    return np.diff(offsets_of(mask)[offsets])


def default_times(offsets: Integers) -> Floats:
    """Return the times 1, 2, 3, ... along each track, for data that has no times."""
    time, starts = np.ones(offsets[-1]), np.unique(offsets)[:-1]
    time[starts[1:]] -= np.diff(starts)  # The running sum then starts again at each track.
    return np.cumsum(time, out=time)


def take(rows: Rows, index: NDArray[Any] | slice, offsets: Integers) -> Rows:
    """Return the rows at `index`, divided among the same tracks by the new `offsets`."""
    return replace(rows, offsets=offsets, time=rows.time[index], columns=records.take(rows.columns, index))


def compress(rows: Rows, mask: NDArray[np.bool_]) -> Rows:
    """Return the rows where `mask` is true. A track that is left with none stays, empty."""
    if mask.all():
        return rows
    index = np.flatnonzero(mask)
    return take(rows, index, np.searchsorted(index, rows.offsets))


def slice_tracks(rows: Rows, start: int, stop: int) -> Rows:
    """Return the tracks `start:stop`, as views."""
    offsets, tracks = rows.offsets[start : stop + 1], slice(start, stop)
    sliced = take(rows, slice(offsets[0], offsets[-1]), offsets - offsets[0])
    return replace(sliced, ids=rows.ids[tracks], per_trajectory=records.take(rows.per_trajectory, tracks))


def take_tracks(rows: Rows, tracks: Integers) -> Rows:
    """Return the tracks with these indices, in the order given."""
    lengths = rows.lengths[tracks]
    taken = take(rows, ranges(rows.offsets[tracks], lengths), offsets_of(lengths))
    return replace(taken, ids=rows.ids[tracks], per_trajectory=records.take(rows.per_trajectory, tracks))


def slice_rows(rows: Rows, first: int, last: int) -> Rows:
    """Return the rows `first:last` of `rows`, which holds a single track, as views."""
    return take(rows, slice(first, last), np.array([0, len(rows.time[first:last])]))


def slice_steps(rows: Rows, first: Any, last: Any) -> Rows:
    """Return the steps `first:last` of each track. Each bound is a number, or an array with one per track."""
    counts = np.maximum(np.minimum(last, rows.lengths) - first, 0)
    return take(rows, ranges(rows.offsets[:-1] + first, counts), offsets_of(counts))


def concatenate(groups: Sequence[Rows]) -> Rows:
    """Return the tracks of all the groups, one after another, with the columns that all of them have."""
    if len(groups) == 1:
        return groups[0]
    return Rows(
        np.concatenate([group.ids for group in groups]),
        offsets_of(np.concatenate([group.lengths for group in groups])),
        np.concatenate([group.time for group in groups if len(group.time)] or [groups[0].time]),
        records.concatenate([group.columns for group in groups]),
        records.concatenate([group.per_trajectory for group in groups]),
    )


def concatenate_steps(groups: Sequence[Rows]) -> Rows:
    """Join groups that hold the same tracks, so that each track has its rows from every group in turn."""
    track_of_row = np.concatenate([track_indices(group.offsets) for group in groups])
    return regroup(concatenate(groups), groups[0].ids, track_of_row)[0]


def regroup(rows: Rows, ids: NDArray[Any], track_of_row: Integers) -> tuple[Rows, Integers]:
    """Move each row to the track `ids[track_of_row]`, keeping their order within a track.

    Return the new rows, without `per_trajectory`, and the index that each had in `rows`.
    """
    order = np.argsort(track_of_row, kind="stable")
    offsets = offsets_of(np.bincount(track_of_row, minlength=len(ids)))
    return replace(take(rows, order, offsets), ids=ids, per_trajectory={}), order


def compare_to_previous(rows: Rows, compare: np.ufunc) -> NDArray[np.bool_]:
    """Return `compare(time, the previous row's time)` for each row, and False for each track's first."""
    time = rows.time.view(np.int64) if rows.time.dtype.kind == "M" else rows.time
    result = np.zeros(len(time) + 1, bool)
    compare(time[1:], time[:-1], out=result[1:-1])
    result[rows.offsets] = False
    return result[:-1]
