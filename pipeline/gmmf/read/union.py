"""Combining the rows of several files, where one trajectory may continue from file to file."""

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

HASH_COLUMN = ""
"""The name of the temporary column that holds the hash of a row's unused cells. No model can use it."""


def unify_ids(id_arrays: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
    """Convert arrays of ids to one dtype: int64 if all are integers, and otherwise text, so 7 equals "7"."""
    if all(ids.dtype.kind in "iu" for ids in id_arrays):
        return [ids.astype(np.int64) for ids in id_arrays]
    return [ids if ids.dtype == object else ids.astype(str).astype(object) for ids in id_arrays]


def describe_times(dtype: np.dtype[Any], timed: bool = True) -> str:
    """Return the phrase by which `check_times` compares and names a kind of time: dates, numbers or none.

    It is none unless the data was `timed`, whatever `dtype` is.
    """
    if not timed:
        return "no times"
    return "dates for times" if dtype.kind == "M" else "numbers for times"


def check_times(kinds: Sequence[tuple[str, str]]) -> None:
    """Raise unless all inputs have one kind of time. Each is given as its origin and its `describe_times`."""
    for origin, kind in kinds:
        first_origin, first_kind = kinds[0]
        if kind != first_kind:
            raise DataError(
                f"{origin} has {kind}, but {first_origin} has {first_kind}. "
                "Give them the same kind of time, or run them apart."
            )


def check_columns(files: Sequence[ColumnNames], notes: Notes, *, is_all_data: bool) -> None:
    """Raise for a required column that no file has, and note the others that any file lacks.

    Each sensor may write its own file. Unless `is_all_data`, these files are only one delivery, and another
    may bring the observation that they lack. That does not excuse a file that lacks only inputs, since its
    rows would make their trajectories fail for good.
    """
    for names in files:
        if not is_all_data and set(names.absent) & set(names.request.observed):
            continue
        for column, error in names.absent_required.items():
            if all(column in other.absent for other in files):
                raise error
    for column in dict.fromkeys(column for names in files for column in names.absent):
        first, *others = (names.origin for names in files if column in names.absent)
        more = f" and {len(others):,} more" if others else ""
        notes.add(f"There is no column for {column!r} in {first}{more}, so it is missing on those rows.")


def group_by_id(inputs: Sequence[Rows]) -> tuple[Rows, Integers]:
    """Join the tracks that share an id, unsorted. Also return each row's index in the inputs end to end."""
    id_arrays = unify_ids([rows.ids for rows in inputs])
    joined = ragged.concatenate([replace(rows, ids=ids) for rows, ids in zip(inputs, id_arrays, strict=True)])
    codes, distinct = pd.factorize(joined.ids)
    return ragged.regroup(joined, distinct, np.repeat(codes, joined.lengths))


def merge(inputs: Sequence[Rows], notes: Notes, *, timed: bool) -> Rows:
    """Merge the rows of several readers into one track for each id, sorted and without exact repeats.

    Each input has a `HASH_COLUMN`, which is compared like any other and then dropped. Unless the data was
    `timed`, the rows keep their order, and are numbered again.
    """
    rows, _ = group_by_id(inputs)
    if timed:
        rows = sort_and_deduplicate(rows, notes, lambda index: np.zeros(len(index), np.uint64))
    else:
        rows = replace(rows, time=ragged.default_times(rows.offsets))
    return replace(rows, columns={name: cells for name, cells in rows.columns.items() if name != HASH_COLUMN})
