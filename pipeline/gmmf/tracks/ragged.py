"""Cutting, joining and thinning rows that lie end to end."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.tracks.rows import Rows, offsets_of


def track_indices(offsets: Integers) -> Integers:
    """The trajectory of each row."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def step_indices(offsets: Integers) -> Integers:
    """The place of each row in its trajectory."""
    return np.arange(offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets))


def ranges(starts: Integers, counts: Integers) -> Integers:
    """`counts` consecutive numbers from each of `starts`, end to end."""
    offsets = offsets_of(counts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], counts)


def count_true(marked: NDArray[np.bool_], offsets: Integers) -> Integers:
    """How many of each trajectory's rows are marked."""
    before = offsets_of(marked)[offsets]
    return before[1:] - before[:-1]


def default_times(offsets: Integers) -> NDArray[np.float64]:
    """The times of rows that have none."""
    time, starts = np.ones(offsets[-1]), np.unique(offsets)[:-1]
    time[starts[1:]] -= np.diff(starts)  # So that the running sum starts again at each trajectory.
    return np.cumsum(time, out=time)


def slice_tracks(rows: Rows, start: int, stop: int) -> Rows:
    """Trajectories `start:stop`, as views."""
    offsets = rows.offsets[start : stop + 1]
    span = slice(offsets[0], offsets[-1])
    return Rows(
        rows.ids[start:stop],
        offsets - offsets[0],
        rows.time[span],
        {name: values[span] for name, values in rows.columns.items()},
        {name: values[start:stop] for name, values in rows.per_trajectory.items()},
    )


def slice_rows(rows: Rows, first: int, last: int) -> Rows:
    """Some rows of the one trajectory, as views."""
    return take(rows, slice(first, last), np.array([0, len(rows.time[first:last])]))


def concatenate(parts: Sequence[Rows]) -> Rows:
    """The trajectories of all `parts`, one after another, with the columns that all have."""
    if len(parts) == 1:
        return parts[0]

    def shared(tables: list[dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
        names = [name for name in tables[0] if all(name in table for table in tables)]
        return {name: np.concatenate([table[name] for table in tables]) for name in names}

    return Rows(
        np.concatenate([part.ids for part in parts]),
        offsets_of(np.concatenate([part.lengths for part in parts])),
        np.concatenate([part.time for part in parts if len(part.time)] or [parts[0].time]),
        shared([part.columns for part in parts]),
        shared([part.per_trajectory for part in parts]),
    )


def take(rows: Rows, index: NDArray[Any] | slice, offsets: Integers) -> Rows:
    columns = {name: values[index] for name, values in rows.columns.items()}
    return replace(rows, offsets=offsets, time=rows.time[index], columns=columns)


def compress(rows: Rows, wanted: NDArray[np.bool_]) -> Rows:
    if wanted.all():
        return rows
    index = np.flatnonzero(wanted)
    return take(rows, index, np.searchsorted(index, rows.offsets))


def take_tracks(rows: Rows, tracks: Integers) -> Rows:
    """Some of the trajectories, in the order given."""
    lengths = rows.lengths[tracks]
    chosen = take(rows, ranges(rows.offsets[tracks], lengths), offsets_of(lengths))
    about = {name: values[tracks] for name, values in rows.per_trajectory.items()}
    return replace(chosen, ids=rows.ids[tracks], per_trajectory=about)


def slice_steps(rows: Rows, first: Any, last: Any) -> Rows:
    """Steps `first:last` of each trajectory. Either may be a number for all."""
    last = np.minimum(last, rows.lengths)
    counts = np.maximum(last - first, 0)
    return take(rows, ranges(rows.offsets[:-1] + first, counts), offsets_of(counts))


def concatenate_steps(parts: Sequence[Rows]) -> Rows:
    """Each trajectory's rows from all `parts` in turn. They hold the same trajectories."""
    owner = np.concatenate([track_indices(part.offsets) for part in parts])
    return regroup(concatenate(parts), parts[0].ids, owner)[0]


def regroup(rows: Rows, ids: NDArray[Any], owner: Integers) -> tuple[Rows, Integers]:
    """Give each row to the trajectory `ids[owner]`, keeping their order. Also say where each came from."""
    order = np.argsort(owner, kind="stable")
    offsets = offsets_of(np.bincount(owner, minlength=len(ids)))
    return replace(take(rows, order, offsets), ids=ids, per_trajectory={}), order


def compare_to_previous(rows: Rows, compare: np.ufunc) -> NDArray[np.bool_]:
    """Whether the time of each row compares so with the one before it in its trajectory."""
    time = rows.time.view(np.int64) if rows.time.dtype.kind == "M" else rows.time
    found = np.zeros(len(time) + 1, bool)
    compare(time[1:], time[:-1], out=found[1:-1])
    found[rows.offsets] = False
    return found[:-1]
