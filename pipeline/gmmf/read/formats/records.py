"""What the adapters share: tables from values that have types of their own."""

import datetime
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.model.schema import DataSection
from gmmf.read.cells.cells import Cells, from_array
from gmmf.read.names import PLAIN_POSITIONS, Request, fold
from gmmf.read.table.input_table import InputTable

Locator = Callable[[int], str]


def from_records(
    origin: str, records: Sequence[dict[str, Any]], place: Locator, data: DataSection
) -> InputTable:
    """A column for each key. A record that lacks one is missing there."""
    names = list(dict.fromkeys(name for record in records for name in record))

    @cache
    def cells_at(i: int) -> Cells:
        return typed_cells((record.get(names[i]) for record in records), names[i], place, data)

    return InputTable(origin, names, len(records), cells_at)


def typed_cells(given: Iterable[Any], name: str, place: Locator, data: DataSection) -> Cells:
    """Numbers and dates stay as they are, beyond the reach of [data] decimal and time_format."""
    values: NDArray[Any] = np.fromiter((None if value == "" else value for value in given), object)
    kinds = set(map(type, values)) - {type(None)}
    if kinds and kinds <= {datetime.date, datetime.datetime}:
        return Cells(pd.Series(values, dtype="M8[us]").to_numpy(), name, place, is_naive=True)
    if data.decimal == "," and float in kinds and not kinds <= {float, int}:
        # Among text they become text, which must have the mark that it will be read by.
        values[:] = [str(x).replace(".", ",") if isinstance(x, float) and x % 1 else x for x in values]
    return from_array(values, name, place)


def number_or_text(text: str) -> float | str:
    """Text from a format whose decimal mark is always a point. What is no number is left to be refused."""
    try:
        return float(text) if "." in text else text
    except ValueError:
        return text


def position_names(request: Request) -> list[str]:
    """What to call a format's own longitude and latitude: by any usual names that the model asks for."""
    return [
        next((name for name in request.columns.values() if fold(name) in usual), axis)
        for axis, usual in PLAIN_POSITIONS.items()
    ]
