"""From a column of any type to times."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.model.schema import SECONDS, DataSection
from gmmf.read.cells.cells import Cells, as_text
from gmmf.read.cells.timestamps import EPOCHS, from_counts, read_numeric_times, to_nanoseconds
from gmmf.read.cells.zones import local_to_utc
from gmmf.read.notes import Notes


def read_times(
    cells: Cells, data: DataSection, notes: Notes, *, mark: str = "", order: str = ""
) -> NDArray[Any]:
    """float64 or dates, NaN where missing. `mark` and `order` are what the rest of the data suggests."""
    if cells.is_text:
        from gmmf.read.cells import dates

        return dates.parse_times(cells, data, notes, mark, order)
    values, kind = cells.values, cells.values.dtype.kind
    if kind == "M":
        found = to_nanoseconds(cells)
        return local_to_utc(cells, found, data.time_zone) if data.time_zone and cells.is_naive else found
    if kind == "m":
        return values / np.timedelta64(SECONDS[data.time_unit], "s")
    if data.time_format in EPOCHS:
        return from_counts(cells, *EPOCHS[data.time_format])
    if data.time_format:
        return read_times(cells.with_values(as_text(values)), data, notes)
    return read_numeric_times(cells, values, notes)
