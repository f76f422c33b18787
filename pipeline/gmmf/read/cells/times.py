"""Reading times from one column of any type."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.model.schema import SECONDS, DataSection
from gmmf.read.cells.cells import Cells, as_text
from gmmf.read.cells.timestamps import EPOCHS, from_counts, read_numeric_times, to_nanoseconds
from gmmf.read.cells.zones import local_to_utc
from gmmf.read.notes import Notes


def read_times(
    cells: Cells, data: DataSection, notes: Notes, *, decimal: str = "", order: str = ""
) -> NDArray[Any]:
    """Read one column as times: UTC `datetime64[ns]` for dates, and otherwise floats. Missing is NaT or NaN.

    Durations become floats in `[data] time_unit`. `decimal` is the file's decimal mark, and `order` is the
    order of day and month that other files suggest. Either is "" if unknown.
    """
    if cells.is_text:
        from gmmf.read.cells import dates

        return dates.parse_times(cells, data, notes, decimal, order)
    values, kind = cells.values, cells.values.dtype.kind
    if kind == "M":
        times = to_nanoseconds(cells)
        return local_to_utc(cells, times, data.time_zone) if data.time_zone and cells.is_naive else times
    if kind == "m":
        return values / np.timedelta64(SECONDS[data.time_unit], "s")
    if data.time_format in EPOCHS:
        return from_counts(cells, *EPOCHS[data.time_format])
    if data.time_format:
        return read_times(cells.with_values(as_text(values)), data, notes)
    return read_numeric_times(cells, values, notes)
