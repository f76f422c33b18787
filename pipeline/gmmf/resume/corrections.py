"""Taking back the stored rows that a new version of their file replaces."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.tracks import Rows, ragged


class Correction(NamedTuple):
    """Two versions of a file, and the columns in which to compare them."""

    name: str
    old: Rows
    new: Rows
    columns: Sequence[str]
    timed: bool
    others: Callable[[], Iterable[Rows]]
    """Reads each of the other files whose rows are stored."""


def take_back(stored: Rows, correction: Correction) -> tuple[Rows, str]:
    """The rows that stay, and what to say of it."""
    name, old, gone = correction.name, correction.old, superseded(stored, correction)
    counts = f"replaced: {gone.sum():,}; kept: {len(old.time) - gone.sum():,}"
    return ragged.compress(stored, ~gone), f"{name} has changed. Rows of its earlier version {counts}."


def superseded(stored: Rows, correction: Correction) -> NDArray[np.bool_]:
    """Which `stored` rows came from the old version of a file alone, and give way to the new.

    A logger may reuse a name, or drop old rows as it adds new ones, and neither corrects anything. So
    versions with no instant in common replace nothing, and rows from before the new version's first stay.
    """
    _, old, new, columns, timed, others = correction
    if not timed:
        return _superseded_untimed(stored, old, new, columns)
    none = np.zeros(len(stored.time), bool)
    if old.time.dtype != new.time.dtype or old.time.dtype != stored.time.dtype:
        return none
    held, before, after = (_frame(rows, columns) for rows in (stored, old, new))
    if before[["id", "time"]].drop_duplicates().merge(after, on=["id", "time"]).empty:
        return none
    before = before[before["time"] >= after["time"].min()]
    differing = pd.concat([before, after]).drop_duplicates(keep=False)
    # All that follow the first difference go, so that rows of one instant come back in the file's order.
    since = differing.groupby("id", as_index=False).agg(since=("time", "min"))
    gone = before.merge(since).query("time >= since").drop(columns="since")
    withdrawn = gone[~_among(gone, after)]
    # Files that overlap share one stored row. Reading them all is slow, but one that only grows needs none.
    for other in others() if len(withdrawn) else ():
        if other.time.dtype == old.time.dtype and other.columns.keys() >= set(columns):
            gone = gone.drop(withdrawn.index[_among(withdrawn, _frame(other, columns))], errors="ignore")
    return _among(held, gone)


def _among(lines: pd.DataFrame, others: pd.DataFrame) -> NDArray[np.bool_]:
    return (lines.merge(others, how="left", indicator=True)["_merge"] == "both").to_numpy()


def _frame(rows: Rows, columns: Sequence[str]) -> pd.DataFrame:
    """One line for each row, with its twins numbered so that no two lines are equal."""
    values = {f"column {name}": rows.columns[name] for name in columns}
    frame = pd.DataFrame({"id": np.repeat(rows.ids.astype(str), rows.lengths), "time": rows.time, **values})
    return frame.assign(twin=frame.groupby(list(frame), dropna=False, sort=False).cumcount())


def _superseded_untimed(stored: Rows, old: Rows, new: Rows, columns: Sequence[str]) -> NDArray[np.bool_]:
    """Without times, a file's rows can be told only while they end their trajectories."""
    gone = np.zeros(len(stored.time), bool)
    held, before, after = (_tracks(rows, columns) for rows in (stored, old, new))
    ends = dict(zip(held, stored.offsets[1:], strict=True))
    for name, values in before.items():
        if name not in after or name not in held:
            continue
        common = min(len(values), len(after[name]))
        alike = (values[:common] == after[name][:common]).all(axis=1)
        if 2 * alike.sum() < common:
            continue
        if not np.array_equal(held[name][len(held[name]) - len(values) :], values):
            raise DataError(
                f"it has changed, but it has no times, and later files have carried {name!r} on. "
                "Delete the result to have the whole inbox read again."
            )
        gone[ends[name] - len(values) : ends[name]] = True
    return gone


def _tracks(rows: Rows, columns: Sequence[str]) -> dict[str, NDArray[np.float64]]:
    values = np.nan_to_num(np.column_stack([rows.columns[name] for name in columns]), nan=np.inf)
    return dict(zip(rows.ids.astype(str), np.split(values, rows.offsets[1:-1]), strict=True))
