"""Removing the stored rows that a new version of their file replaces.

A logger may reuse a file's name, or drop its oldest rows as it adds new ones, and neither corrects anything.
So versions with no instant in common replace nothing, and rows from before the new version's first stay,
unless the new version shows that their time was corrected.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Floats
from gmmf.errors import DataError
from gmmf.tracks import Rows, ragged

_INSTANT = ["id", "time"]


class Correction(NamedTuple):
    """The old and the new version of the file `name`, and the columns in which to compare them."""

    name: str
    old: Rows
    new: Rows
    columns: Sequence[str]
    timed: bool
    read_other_files: Callable[[], Iterable[Rows]]
    """Yields the rows of each other file that the result holds."""


def remove_superseded(stored: Rows, correction: Correction) -> tuple[Rows, str]:
    """Return the `stored` rows without those that the correction replaces, and a note that counts them."""
    superseded = (_find_superseded if correction.timed else _find_untimed_superseded)(stored, correction)
    counts = f"replaced: {superseded.sum():,}; kept: {len(correction.old.time) - superseded.sum():,}"
    note = f"{correction.name} has changed. Rows of its earlier version {counts}."
    return ragged.compress(stored, ~superseded), note


def _find_superseded(stored: Rows, correction: Correction) -> NDArray[np.bool_]:
    """Return which `stored` rows came from the old version of a file alone, and give way to the new."""
    columns, dtype, none = correction.columns, stored.time.dtype, np.zeros(len(stored.time), bool)
    if not correction.old.time.dtype == correction.new.time.dtype == dtype:
        return none
    old, new = _to_frame(correction.old, columns), _to_frame(correction.new, columns)
    if not _is_in(new[_INSTANT], old[_INSTANT]).any():
        return none
    old = pd.concat([_find_retimed(old, new), old[old["time"] >= new["time"].min()]])
    differing = pd.concat([old, new]).drop_duplicates(keep=False)
    # All rows from the first difference on go, so that the rows of one instant return in the file's order.
    since = differing.groupby("id", as_index=False).agg(since=("time", "min"))
    removed = old.merge(since).query("time >= since").drop(columns="since")
    deleted = removed[~_is_in(removed, new)]
    # Files that overlap share one stored row. Reading them all is slow, but one that only grows needs none.
    for other in correction.read_other_files() if len(deleted) else ():
        if other.time.dtype == dtype and other.columns.keys() >= set(columns):
            removed = removed.drop(deleted.index[_is_in(deleted, _to_frame(other, columns))], errors="ignore")
    return _is_in(_to_frame(stored, columns), removed)


def _find_retimed(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `old`, from before the first time of `new`, whose time was corrected.

    A logger adds rows only at the end, so the sign of a correction is a row inserted at a new instant before
    its track's old end. It replaces one missing row with the same values. Failing that, if it is the first
    row of `new`, it replaces the last missing row of its track.
    """
    start = new["time"].min()
    missing = old[old["time"] < start][::-1]
    within = new.merge(old.groupby("id", as_index=False).agg(end=("time", "max"))).query("time < end")
    inserted = within[~_is_in(within[_INSTANT], old[_INSTANT])]
    values = [name for name in old if name not in ("time", "occurrence")]
    moved = _is_in(_number_duplicates(missing[values]), _number_duplicates(inserted[values]))
    rewritten = set(inserted["id"][inserted["time"] == start]) - set(missing["id"][moved])
    return missing[moved | (missing["id"].isin(rewritten) & ~missing["id"].duplicated())]


def _find_untimed_superseded(stored: Rows, correction: Correction) -> NDArray[np.bool_]:
    """Return which `stored` rows came from the old version of a file without times.

    A track counts as corrected if at least half the rows that both versions have are equal. Its old rows can
    be found only while they end the stored track; otherwise this raises a DataError.
    """
    superseded = np.zeros(len(stored.time), bool)
    current, old, new = (
        _values_by_id(rows, correction.columns) for rows in (stored, correction.old, correction.new)
    )
    stops = dict(zip(current, stored.offsets[1:], strict=True))
    for name, values in old.items():
        if name not in new or name not in current:
            continue
        common = min(len(values), len(new[name]))
        if 2 * (values[:common] == new[name][:common]).all(axis=1).sum() < common:
            continue
        if not np.array_equal(current[name][len(current[name]) - len(values) :], values):
            raise DataError(
                f"it has changed, but it has no times, and later files have added rows to {name!r}. "
                "Delete the result to have the whole inbox read again."
            )
        superseded[stops[name] - len(values) : stops[name]] = True
    return superseded


def _is_in(rows: pd.DataFrame, others: pd.DataFrame) -> NDArray[np.bool_]:
    """Return whether each of `rows` equals some row of `others`, which has the same columns."""
    return (rows.merge(others.drop_duplicates(), how="left", indicator=True)["_merge"] == "both").to_numpy()


def _to_frame(rows: Rows, columns: Sequence[str]) -> pd.DataFrame:
    """Return each row's id, time and `columns` as a DataFrame, in which duplicates are numbered."""
    values = {f"column {name}": rows.columns[name] for name in columns}
    ids = np.repeat(rows.ids.astype(str), rows.lengths)
    return _number_duplicates(pd.DataFrame({"id": ids, "time": rows.time, **values}))


def _number_duplicates(frame: pd.DataFrame) -> pd.DataFrame:
    """Add a column that numbers equal rows from 0, so that a merge matches them one to one."""
    return frame.assign(occurrence=frame.groupby(list(frame), dropna=False, sort=False).cumcount())


def _values_by_id(rows: Rows, columns: Sequence[str]) -> dict[str, Floats]:
    """Return each track's `columns` as one array, with infinity for NaN so that missing values are equal."""
    values = np.nan_to_num(np.column_stack([rows.columns[name] for name in columns]), nan=np.inf)
    return dict(zip(rows.ids.astype(str), np.split(values, rows.offsets[1:-1]), strict=True))
