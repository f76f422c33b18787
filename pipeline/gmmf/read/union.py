"""Joining rows whose trajectories go on from file to file, or from an earlier result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.read.notes import Notes
from gmmf.tracks import Rows, ragged

MARK = ""
"""The name of a column of marks. No model can use it."""
_TELLING_OVERLAP = 5
"""So many rows without times, equal to the last ones stored, are taken for the same rows."""


def same_kind(ids: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
    """The ids as they are if all are integers, or else all as text, so that 7 meets "7"."""
    if all(some.dtype.kind in "iu" for some in ids):
        return [some.astype(np.int64) for some in ids]
    return [some if some.dtype == object else some.astype(str).astype(object) for some in ids]


def check_times(kinds: Sequence[tuple[str, str]]) -> None:
    """Refuse to join data of which some has dates, some numbers or some no time. Pairs are (origin, kind)."""
    for origin, kind in kinds:
        if kind != kinds[0][1]:
            raise DataError(
                f"{origin} has {kind}, but {kinds[0][0]} has {kinds[0][1]}. "
                "Give them the same kind of time, or run them apart."
            )


def kind_of(dtype: np.dtype[Any], timed: bool = True) -> str:
    return "no times" if not timed else "dates for times" if dtype.kind == "M" else "numbers for times"


def _gather(parts: Sequence[Rows]) -> tuple[Rows, ragged.Index]:
    """One trajectory for each id, and each row's place among the parts laid end to end."""
    ids = same_kind([part.ids for part in parts])
    rows = ragged.concatenate([replace(part, ids=some) for part, some in zip(parts, ids, strict=True)])
    codes, distinct = pd.factorize(rows.ids)
    return ragged.regroup(rows, distinct, np.repeat(codes, rows.lengths))


def join(parts: Sequence[Rows], notes: Notes, *, timed: bool) -> Rows:
    """The rows of several files. Each has a `MARK` column, which tells exact repeats."""
    rows, _ = _gather(parts)
    if timed:
        rows = ragged.tidy(rows, notes, lambda index: np.zeros(len(index), np.uint64))
    else:
        rows = replace(rows, time=ragged.counted(rows.offsets))
    return replace(rows, columns={name: values for name, values in rows.columns.items() if name != MARK})


def extend(earlier: Rows, new: Rows, notes: Notes, *, timed: bool) -> Rows:
    """The stored rows, and those of `new` that are not among them."""
    if len(earlier.time) and len(new.time):
        check_times(
            [("the earlier result", kind_of(earlier.time.dtype)), ("the data", kind_of(new.time.dtype))]
        )
    if absent := [name for name in new.columns if name not in earlier.columns]:
        raise DataError(f"the earlier result has no column {absent[0]!r}. Run all of the data afresh.")
    rows, origin = _gather([earlier, new])
    stored, owner = origin < len(earlier.time), ragged.owners(rows.offsets)
    kept = np.bincount(owner[stored], minlength=len(rows.ids))
    seen = _seen(rows, owner, stored) if timed else _seen_untimed(rows, kept)
    fresh = ~stored & ~seen
    notes.count("Rows already in the earlier result, not counted again", seen.sum())
    notes.count("New rows", fresh.sum())
    notes.count("New trajectories", len(rows.ids) - len(earlier.ids))
    if not timed:
        if not np.array_equal(earlier.time, ragged.counted(earlier.offsets)):
            check_times([("the earlier result", "times"), ("the data", "no times")])
        rows = ragged.keep(rows, ~seen)
        return replace(rows, time=ragged.counted(rows.offsets))
    follows = np.flatnonzero(fresh & (kept[owner] > 0))
    last = rows.time[(rows.offsets[:-1] + kept - 1)[owner[follows]]]
    notes.count("Late rows, sorted into place among the earlier ones", (rows.time[follows] < last).sum())
    instants = pd.MultiIndex.from_arrays([owner, rows.time])
    notes.count(
        "New rows at the time of an earlier one but with other values, kept beside it",
        instants[follows].isin(instants[stored]).sum() if (rows.time[follows] <= last).any() else 0,
    )
    return ragged.tidy(ragged.keep(rows, ~seen), Notes(), None)


def _seen(rows: Rows, owner: ragged.Index, stored: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Each stored row accounts for one new row like it: a second may differ in a column not stored."""
    cells = pd.DataFrame(dict(enumerate([owner, rows.time, *rows.columns.values()])))
    kind = cells.groupby(list(cells), dropna=False, sort=False).ngroup().to_numpy()
    occurrence = pd.Series(kind).groupby(kind, sort=False).cumcount().to_numpy()
    return ~stored & (occurrence < 2 * np.bincount(kind[stored], minlength=len(kind))[kind])


def _seen_untimed(rows: Rows, kept: ragged.Index) -> NDArray[np.bool_]:
    """Without times, rows are known again only as a whole track that has grown, or as its last stretch."""
    values = np.column_stack(list(rows.columns.values()))
    seen = np.zeros(len(values), bool)
    for start, count, stop in zip(rows.offsets, kept, rows.offsets[1:], strict=False):
        split = start + count
        overlap = min(count, stop - split)
        same = np.array_equal(
            values[split - overlap : split], values[split : split + overlap], equal_nan=True
        )
        seen[split : split + overlap] = same and (overlap == count or overlap >= _TELLING_OVERLAP)
    return seen
