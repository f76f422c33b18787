"""Joining rows whose trajectories go on from file to file."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.errors import DataError
from gmmf.read.names import ColumnNames
from gmmf.read.notes import Notes
from gmmf.read.time_order import sort_and_deduplicate
from gmmf.tracks import Rows, ragged

MARK = ""
"""The name of a column of marks. No model can use it."""


def unify_ids(ids: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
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


def check_columns(files: Sequence[ColumnNames], notes: Notes, *, is_whole: bool) -> None:
    """A file may lack a column that another has, as when each sensor writes its own.

    Where the files are not the whole of the data, that other may be elsewhere. A file that lacks only
    inputs is then no sensor's own, and its rows would fail their trajectories for good.
    """
    for names in files:
        if not is_whole and set(names.absent) & set(names.request.observed):
            continue
        for ours, error in names.absent.items():
            if all(ours in other.absent for other in files):
                raise error
    for ours in dict.fromkeys(ours for names in files for ours in names.absent):
        first, *others = (names.origin for names in files if ours in names.absent)
        more = f" and {len(others):,} more" if others else ""
        notes.add(f"There is no column for {ours!r} in {first}{more}, so it is missing on those rows.")


def describe_times(dtype: np.dtype[Any], timed: bool = True) -> str:
    return "no times" if not timed else "dates for times" if dtype.kind == "M" else "numbers for times"


def group_by_id(parts: Sequence[Rows]) -> tuple[Rows, Integers]:
    """One trajectory for each id, and each row's place among the parts laid end to end."""
    ids = unify_ids([part.ids for part in parts])
    rows = ragged.concatenate([replace(part, ids=some) for part, some in zip(parts, ids, strict=True)])
    codes, distinct = pd.factorize(rows.ids)
    return ragged.regroup(rows, distinct, np.repeat(codes, rows.lengths))


def join(parts: Sequence[Rows], notes: Notes, *, timed: bool) -> Rows:
    """The rows of several files. Each has a `MARK` column, which tells exact repeats."""
    rows, _ = group_by_id(parts)
    if timed:
        rows = sort_and_deduplicate(rows, notes, lambda index: np.zeros(len(index), np.uint64))
    else:
        rows = replace(rows, time=ragged.default_times(rows.offsets))
    return replace(rows, columns={name: values for name, values in rows.columns.items() if name != MARK})
