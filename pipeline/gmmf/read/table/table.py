"""A table as it was found, from a text file, a Parquet file or a DataFrame."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gmmf.errors import DataError
from gmmf.read.cells.cells import Cells, from_array, trimmed
from gmmf.read.expansion import check_expansion


@dataclass(frozen=True)
class Table:
    origin: str
    names: list[str]
    size: int
    cells_at: Callable[[int], Cells]
    """The column with this index."""
    separator: str = ""
    roles: dict[str, str] = field(default_factory=dict)
    """The `trajectory` and `time` of a format that settles them, for when [data] names none that it has."""

    def cells(self, name: str) -> Cells:
        return self.cells_at(self.names.index(name))

    def adding(self, columns: list[Cells]) -> "Table":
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


def from_frame(frame: pd.DataFrame, origin: str) -> Table:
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
            return Cells(trimmed(pa.array(series)), name, place)
        cells = from_array(_values(series), name, place)
        is_local = not cells.is_text and cells.values.dtype.kind == "M" and _zone(series) is None
        return replace(cells, is_local=True) if is_local else cells

    return Table(origin, [name for name, _ in columns], len(frame), cells_at)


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


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def read_parquet(path: Path) -> Table:
    with opened_parquet(path) as file:
        return from_arrow(file.read(), str(path))


def from_arrow(rows: Any, origin: str) -> Table:
    return from_frame(rows.to_pandas(integer_object_nulls=True), origin)


@contextmanager
def opened_parquet(path: Path, **options: Any) -> Iterator[Any]:
    import pyarrow.parquet

    try:
        # pyarrow would take a relative name with a colon, such as `track:7.parquet`, for a URL.
        with pyarrow.parquet.ParquetFile(path.absolute(), **options) as file:
            about = file.metadata
            stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
            # A value that repeats is stored once, even before compression.
            check_expansion(path, max(stored, 8 * about.num_rows * about.num_columns))
            yield file
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise DataError(f"{path}: it cannot be read as Parquet ({error}). Check that it is whole.") from None
