"""Joining new data to the rows of an earlier result, each row once."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.errors import DataError
from gmmf.model import Model
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.paged import PagedSource
from gmmf.read.sources import Feed, Reading, read_pages
from gmmf.read.tidying import tidy
from gmmf.read.union import check_times, gather, kind_of
from gmmf.tracks import Rows, ragged

_TELLING_OVERLAP = 5
"""So many rows without times, equal to the last ones stored, are taken for the same rows."""


class Delivery(NamedTuple):
    """New rows, not yet on a map unless `reading` says so."""

    rows: Rows
    reading: Reading
    may_have_grown: bool = False
    """Whether it has a new version of a file whose rows are stored."""


def read_delivery(data: Any, model: Model, feed: Feed) -> Delivery:
    reading = read_pages(data, model, feed=feed)
    new, projected = PagedSource(reading.pages, Notes()).whole(), reading.projected
    if projected and model.spec.data.geographic and "projection" in new.per_trajectory:
        # Each trajectory's map is chosen again, from all its rows.
        new, projected = replace(new, columns={k: new.columns[k] for k in Request.of(model).columns}), False
    return Delivery(new, reading._replace(pages=[], projected=projected))


def extend(earlier: Rows, delivery: Delivery) -> Rows:
    """The trajectories of `earlier`, with the rows that are not yet among theirs; then the new ones."""
    new, notes, timed = delivery.rows, delivery.reading.notes, delivery.reading.timed
    if len(earlier.time) and len(new.time):
        check_times(
            [("the earlier result", kind_of(earlier.time.dtype)), ("the data", kind_of(new.time.dtype))]
        )
    if absent := [name for name in new.columns if name not in earlier.columns]:
        raise DataError(f"the earlier result has no column {absent[0]!r}. Run all of the data afresh.")
    rows, origin = gather([earlier, new])
    stored, owner = origin < len(earlier.time), ragged.track_indices(rows.offsets)
    kept = np.bincount(owner[stored], minlength=len(rows.ids))
    seen = _seen(rows, owner, stored) if timed else _seen_untimed(rows, kept, delivery.may_have_grown)
    fresh = ~stored & ~seen
    notes.count("Rows already in the earlier result, not counted again", seen.sum())
    notes.count("New rows", fresh.sum())
    notes.count("New trajectories", len(rows.ids) - len(earlier.ids))
    if not timed:
        if not np.array_equal(earlier.time, ragged.default_times(earlier.offsets)):
            check_times([("the earlier result", "times"), ("the data", "no times")])
        rows = ragged.compress(rows, ~seen)
        return replace(rows, time=ragged.default_times(rows.offsets))
    follows = np.flatnonzero(fresh & (kept[owner] > 0))
    last = rows.time[(rows.offsets[:-1] + kept - 1)[owner[follows]]]
    notes.count("Late rows, sorted into place among the earlier ones", (rows.time[follows] < last).sum())
    instants = pd.MultiIndex.from_arrays([owner, rows.time])
    notes.count(
        "New rows at the time of an earlier one but with other values, kept beside it",
        instants[follows].isin(instants[stored]).sum() if (rows.time[follows] <= last).any() else 0,
    )
    return tidy(ragged.compress(rows, ~seen), Notes(), None)


def _seen(rows: Rows, owner: Integers, stored: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Each stored row accounts for one new row like it: a second may differ in a column not stored."""
    cells = pd.DataFrame(dict(enumerate([owner, rows.time, *rows.columns.values()])))
    kind = cells.groupby(list(cells), dropna=False, sort=False).ngroup().to_numpy()
    occurrence = pd.Series(kind).groupby(kind, sort=False).cumcount().to_numpy()
    return ~stored & (occurrence < 2 * np.bincount(kind[stored], minlength=len(kind))[kind])


def _seen_untimed(rows: Rows, kept: Integers, may_have_grown: bool) -> NDArray[np.bool_]:
    """Without times, rows are known again only as a whole track that has grown, or as its last stretch."""
    values = np.column_stack(list(rows.columns.values()))
    seen = np.zeros(len(values), bool)
    for start, count, stop in zip(rows.offsets, kept, rows.offsets[1:], strict=False):
        split = start + count
        overlap = min(count, stop - split)
        same = np.array_equal(
            values[split - overlap : split], values[split : split + overlap], equal_nan=True
        )
        if same and (overlap == count or overlap >= _TELLING_OVERLAP):
            seen[split : split + overlap] = True
        elif may_have_grown:
            seen[split : split + _overlap(values[split - overlap : split], values[split:stop])] = True
    return seen


def _overlap(old: NDArray[np.float64], new: NDArray[np.float64]) -> int:
    """How many rows end `old` and start `new`. 0 unless they vary: a run of zeros recurs by chance."""
    old, new = (np.nan_to_num(values, nan=np.inf) for values in (old, new[: len(old)]))
    telling = np.sort(np.unique(new, axis=0, return_index=True)[1])[:_TELLING_OVERLAP]
    if len(telling) < _TELLING_OVERLAP:
        return 0
    starts = np.arange(len(old) - telling[-1])
    for row in telling:
        starts = starts[(old[starts + row] == new[row]).all(axis=1)]
    sizes = (len(old) - starts).tolist()
    return next((size for size in sizes if np.array_equal(old[-size:], new[:size])), 0)
