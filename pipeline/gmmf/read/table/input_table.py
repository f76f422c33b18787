"""A table as it was found, from a text file, a Parquet file or a DataFrame."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gmmf.read.cells.cells import Cells, from_array, trim_text


@dataclass(frozen=True)
class InputTable:
    origin: str
    names: list[str]
    size: int
    cells_at: Callable[[int], Cells]
    """The column with this index."""
    separator: str = ""
    fixed_roles: dict[str, str] = field(default_factory=dict)
    """The `trajectory` and `time` of a format that settles them, for when [data] names none that it has."""

    def cells(self, name: str) -> Cells:
        return self.cells_at(self.names.index(name))

    def with_columns(self, columns: list[Cells]) -> "InputTable":
        """With more columns, which replace their namesakes."""
        added = [cells.name for cells in columns]
        kept = [i for i, name in enumerate(self.names) if name not in added]

        def cells_at(i: int) -> Cells:
            return self.cells_at(kept[i]) if i < len(kept) else columns[i - len(kept)]

        return replace(self, names=[*(self.names[i] for i in kept), *added], cells_at=cells_at)

    def distinct_names(self) -> list[str]:
        """The names, less those of columns that only copy an earlier one, as a join leaves its key."""

        def is_copy(i: int, first: int) -> bool:
            return i != first and bool(np.array_equal(self.cells_at(i).values, self.cells_at(first).values))

        firsts = {name: i for i, name in reversed(list(enumerate(self.names)))}
        return [
            name
            for i, name in enumerate(self.names)
            if not (i != firsts[name] and not name) and not is_copy(i, firsts[name])
        ]


def from_frame(frame: pd.DataFrame, origin: str) -> InputTable:
    """An index with a name, or of dates, counts as a column."""
    columns = [(str(name), series) for name, series in frame.items()]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        name = "time" if name is None and index.dtype.kind in "Mm" else name
        if name is not None and name not in frame.columns:
            columns.append((str(name), index.to_series()))

    def place(row: int) -> str:
        return f"{origin}, row {row + 1}"

    def cells_at(i: int) -> Cells:
        name, series = columns[i]
        if isinstance(series.dtype, pd.StringDtype):
            return Cells(trim_text(pa.array(series)), name, place)
        cells = from_array(_values(series), name, place)
        is_naive = not cells.is_text and cells.values.dtype.kind == "M" and _zone(series) is None
        return replace(cells, is_naive=True) if is_naive else cells

    return InputTable(origin, [name for name, _ in columns], len(frame), cells_at)


def _zone(series: pd.Series) -> Any:
    """Periods, too, are read as dates, and have no zone to ask for."""
    return None if isinstance(series.dtype, pd.PeriodDtype) else series.dt.tz


def _values(series: pd.Series) -> Any:
    if isinstance(dtype := series.dtype, np.dtype):
        return series.to_numpy()
    if isinstance(dtype, pd.PeriodDtype):
        series = series.dt.start_time
    if series.dtype.kind == "M" and series.dt.tz is not None:
        series = series.dt.tz_convert("UTC").dt.tz_localize(None)
    if series.dtype.kind in "iu" and series.hasnans:
        return series.astype(object).to_numpy()  # As floats, long ids and epochs would lose digits.
    return series.to_numpy()
