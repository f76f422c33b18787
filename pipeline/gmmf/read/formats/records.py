"""Building tables from Python values, for the formats whose cells have types of their own."""

import datetime
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.model.schema import DataSection
from gmmf.read.cells.cells import Cells, Locator, from_array
from gmmf.read.names import PLAIN_POSITIONS, Request, fold_name
from gmmf.read.table.input_table import InputTable


def from_records(origin: str, records: Sequence[Any], locate: Locator, data: DataSection) -> InputTable:
    """Return a table with a row for each dict and a column for each key. An absent key is a missing value."""
    names = list(dict.fromkeys(name for record in records for name in record))

    @cache
    def cells_at(i: int) -> Cells:
        """Return the cells of column `i`: every record's value for that key."""
        return typed_cells((record.get(names[i]) for record in records), names[i], locate, data)

    return InputTable(origin, names, len(records), cells_at)


def typed_cells(items: Iterable[Any], name: str, locate: Locator, data: DataSection) -> Cells:
    """Return a column of Python values. Empty strings are missing.

    A column of numbers or of dates keeps its type, so `[data] decimal` does not apply to it and its dates are
    not parsed again. A mixed column becomes text.
    """
    values: NDArray[Any] = np.fromiter((None if value == "" else value for value in items), object)
    kinds = set(map(type, values)) - {type(None)}
    if kinds and kinds <= {datetime.date, datetime.datetime}:
        return Cells(pd.Series(values, dtype="M8[us]").to_numpy(), name, locate, is_naive=True)
    if data.decimal == "," and float in kinds and not kinds <= {float, int}:
        # Among text they become text, which must have the mark that it will be read by.
        values[:] = [str(x).replace(".", ",") if isinstance(x, float) and x % 1 else x for x in values]
    return from_array(values, name, locate)


def number_or_text(text: str) -> float | str:
    """Parse text with a decimal point as a float, for formats in which `[data] decimal` must not apply.

    Other text is returned unchanged, to be parsed or refused later with its location.
    """
    try:
        return float(text) if "." in text else text
    except ValueError:
        return text


def position_names(request: Request) -> list[str]:
    """Return the column names to give a format's longitude and latitude.

    They are the usual names that the model asks for, such as `lon` and `lat`, or else the full words.
    """
    return [
        next((name for name in request.columns.values() if fold_name(name) in usual), axis)
        for axis, usual in PLAIN_POSITIONS.items()
    ]
