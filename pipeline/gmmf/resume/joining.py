"""Merging new data into the rows of an earlier result, so that a row that is in both counts once."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.errors import DataError
from gmmf.model import Model
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.partitions import PartitionedSource
from gmmf.read.sources import Feed, ReadResult, read_partitions
from gmmf.read.time_order import sort_and_deduplicate
from gmmf.read.union import check_times, describe_times, group_by_id
from gmmf.tracks import Rows, ragged

_MIN_OVERLAP = 5
"""Rows without times are taken for repeats only if this many in a row equal stored ones. Fewer may match by
chance."""


class Delivery(NamedTuple):
    """The new rows of one resumed run. They are not yet projected onto a map, unless `reading` says so."""

    rows: Rows
    reading: ReadResult
    """What the readers found out about the data, without the rows."""
    may_have_grown: bool = False
    """Whether it has a new version of a file whose rows are stored."""


def read_delivery(data: Any, model: Model, feed: Feed) -> Delivery:
    """Read all of `data` into memory, as one delivery of the `feed` that an earlier result came from."""
    reading = read_partitions(data, model, feed=feed)
    rows, projected = PartitionedSource(reading.partitions, Notes()).read_all(), reading.projected
    if projected and model.spec.data.geographic and "projection" in rows.per_trajectory:
        # The projected columns are dropped, since each track's map is chosen again from all its rows.
        rows = replace(rows, columns={name: rows.columns[name] for name in Request.of(model).columns})
        projected = False
    return Delivery(rows, reading._replace(partitions=[], projected=projected))


def merge_delivery(earlier: Rows, delivery: Delivery) -> Rows:
    """Return the tracks of `earlier` with the delivered rows that they lack, followed by the new tracks.

    Counts of the new, repeated and late rows are added to the delivery's notes.
    """
    new, notes, timed = delivery.rows, delivery.reading.notes, delivery.reading.timed
    if len(earlier.time) and len(new.time):
        check_times(
            [
                ("the earlier result", describe_times(earlier.time.dtype)),
                ("the data", describe_times(new.time.dtype)),
            ]
        )
    missing = [name for name in new.columns if name not in earlier.columns]
    if missing:
        raise DataError(f"the earlier result has no column {missing[0]!r}. Run all of the data afresh.")
    rows, source_row = group_by_id([earlier, new])
    is_stored, track = source_row < len(earlier.time), ragged.track_indices(rows.offsets)
    stored_counts = np.bincount(track[is_stored], minlength=len(rows.ids))
    if timed:
        is_repeat = _find_repeats(rows, track, is_stored)
    else:
        is_repeat = _find_untimed_repeats(rows, stored_counts, delivery.may_have_grown)
    is_new = ~is_stored & ~is_repeat
    notes.count("Rows already in the earlier result, not counted again", is_repeat.sum())
    notes.count("New rows", is_new.sum())
    notes.count("New trajectories", len(rows.ids) - len(earlier.ids))
    merged = ragged.compress(rows, ~is_repeat)
    if not timed:
        if not np.array_equal(earlier.time, ragged.default_times(earlier.offsets)):
            check_times([("the earlier result", "times"), ("the data", "no times")])
        return replace(merged, time=ragged.default_times(merged.offsets))
    appended = np.flatnonzero(is_new & (stored_counts[track] > 0))
    last_stored = rows.time[(rows.offsets[:-1] + stored_counts - 1)[track[appended]]]
    is_late = rows.time[appended] < last_stored
    notes.count("Late rows, sorted into place among the earlier ones", is_late.sum())
    if (rows.time[appended] <= last_stored).any():
        instants = pd.MultiIndex.from_arrays([track, rows.time])
        shared = instants[appended].isin(instants[is_stored]).sum()
        notes.count("New rows at the time of an earlier one but with other values, kept beside it", shared)
    return sort_and_deduplicate(merged, Notes(), None)


def _find_repeats(rows: Rows, track: Integers, is_stored: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which delivered rows repeat a stored one in track, time and values. Stored rows come first.

    Each stored row accounts for only one delivered row, since a second may differ in a column not stored.
    """
    cells = pd.DataFrame(dict(enumerate([track, rows.time, *rows.columns.values()])))
    group = cells.groupby(list(cells), dropna=False, sort=False).ngroup().to_numpy()
    occurrence = pd.Series(group).groupby(group, sort=False).cumcount().to_numpy()
    return ~is_stored & (occurrence < 2 * np.bincount(group[is_stored], minlength=len(group))[group])


def _find_untimed_repeats(rows: Rows, stored_counts: Integers, may_have_grown: bool) -> NDArray[np.bool_]:
    """Return which delivered rows without times repeat stored ones, which are each track's first rows.

    They do if they start with the whole stored track, or if they all equal its last rows and are at least
    `_MIN_OVERLAP`. If a file `may_have_grown`, they also do where they start with the track's last rows.
    """
    values = np.column_stack(list(rows.columns.values()))
    is_repeat = np.zeros(len(values), bool)
    for start, count, stop in zip(rows.offsets, stored_counts, rows.offsets[1:], strict=False):
        split = start + count
        size = min(count, stop - split)
        stored, delivered = values[split - size : split], values[split : split + size]
        if np.array_equal(stored, delivered, equal_nan=True) and (size == count or size >= _MIN_OVERLAP):
            is_repeat[split : split + size] = True
        elif may_have_grown:
            is_repeat[split : split + _count_overlap(stored, delivered)] = True
    return is_repeat


def _count_overlap(old: Floats, new: Floats) -> int:
    """Return the most rows that both end `old` and start `new`, which have one shape (rows, columns).

    The overlap must hold `_MIN_OVERLAP` distinct rows, or the answer is 0: a run of zeros recurs by chance.
    """
    old, new = np.nan_to_num(old, nan=np.inf), np.nan_to_num(new, nan=np.inf)
    distinct = np.sort(np.unique(new, axis=0, return_index=True)[1])[:_MIN_OVERLAP]
    if len(distinct) < _MIN_OVERLAP:
        return 0
    starts = np.arange(len(old) - distinct[-1])
    for row in distinct:
        starts = starts[(old[starts + row] == new[row]).all(axis=1)]
    sizes = (len(old) - starts).tolist()
    return next((size for size in sizes if np.array_equal(old[-size:], new[:size])), 0)
