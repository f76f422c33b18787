"""The form in which every table format hands over its cells, and its construction from a DataFrame."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gmmf.read.cells.cells import Cells, from_array, locator, trim_text
from gmmf.read.names import TIME_NAMES, base_name


@dataclass(frozen=True)
class InputTable:
    """The named columns of one file or DataFrame, before their roles are known or their cells are parsed."""

    origin: str
    """What messages call the table, such as its path."""
    names: list[str]
    size: int
    """The number of rows."""
    cells_at: Callable[[int], Cells]
    """Returns the column with a given index. As a function, it need not convert unused columns."""
    separator: str = ""
    """The delimiter of a text table, which hints at its decimal mark."""
    fixed_roles: dict[str, str] = field(default_factory=dict)
    """The `trajectory` and `time` columns, if the format defines them. See `apply_fixed_roles`."""

    def cells(self, name: str) -> Cells:
        """Return the first column with this name."""
        return self.cells_at(self.names.index(name))

    def with_columns(self, columns: list[Cells]) -> "InputTable":
        """Return the table with these columns appended, in place of any that have the same names."""
        added = [cells.name for cells in columns]
        kept = [i for i, name in enumerate(self.names) if name not in added]

        def cells_at(i: int) -> Cells:
            """Return column `i` of the new table, in which the kept columns precede the appended ones."""
            return self.cells_at(kept[i]) if i < len(kept) else columns[i - len(kept)]

        return replace(self, names=[*(self.names[i] for i in kept), *added], cells_at=cells_at)

    def distinct_names(self) -> list[str]:
        """Return the column names, leaving out each column that duplicates an earlier one of the same name.

        An SQL join often leaves two equal `id` columns, and those are not ambiguous. Of the columns with a
        blank name, only the first is kept.
        """

        firsts: dict[str, int] = {}

        def is_redundant(i: int, name: str) -> bool:
            """Return whether column `i` repeats an earlier one's name, and is unnamed or has equal values."""
            first = firsts.setdefault(name, i)
            return i != first and (
                not name or np.array_equal(self.cells_at(i).values, self.cells_at(first).values)
            )

        return [name for i, name in enumerate(self.names) if not is_redundant(i, name)]


def from_frame(frame: pd.DataFrame, origin: str) -> InputTable:
    """Wrap a DataFrame as a table. An index level counts as a column if it has a name or holds times."""
    columns = [(str(name), series) for name, series in frame.items()]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        name = "time" if name is None and _is_time_index(index, frame) else name
        if name is not None and name not in frame.columns:
            columns.append((str(name), index.to_series()))

    locate = locator(f"{origin}, row", range(1, len(frame) + 1))

    def cells_at(i: int) -> Cells:
        """Convert the DataFrame's column `i` to cells."""
        name, series = columns[i]
        if isinstance(series.dtype, pd.StringDtype):
            return Cells(trim_text(pa.array(series)), name, locate)
        cells = from_array(_to_numpy(series), name, locate)
        is_naive = not cells.is_text and cells.values.dtype.kind == "M" and _time_zone(series) is None
        return replace(cells, is_naive=True) if is_naive else cells

    return InputTable(origin, [name for name, _ in columns], len(frame), cells_at)


def _is_time_index(index: pd.Index, frame: pd.DataFrame) -> bool:
    """Return whether an index holds times. Periods and Python's dates yield to a column such as `date`."""
    if index.dtype.kind in "Mm":
        return True
    holds_dates = index.inferred_type in ("period", "date", "datetime")
    return holds_dates and not any(base_name(str(name)) in TIME_NAMES for name in frame.columns)


def _time_zone(series: pd.Series) -> Any:
    """Return the time zone of a Series of datetimes or periods, or None if it has none."""
    return None if isinstance(series.dtype, pd.PeriodDtype) else series.dt.tz


def _to_numpy(series: pd.Series) -> Any:
    """Convert a Series to numpy. Periods become their starts, and datetimes with a zone become UTC."""
    if isinstance(dtype := series.dtype, np.dtype):
        return series.to_numpy()
    if isinstance(dtype, pd.PeriodDtype):
        series = series.dt.start_time
    if series.dtype.kind == "M" and series.dt.tz is not None:
        series = series.dt.tz_convert("UTC").dt.tz_localize(None)
    if series.dtype.kind in "iu" and series.hasnans:
        return series.astype(object).to_numpy()  # As floats, long ids and epochs would lose digits.
    return series.to_numpy()
