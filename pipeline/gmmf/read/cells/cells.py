"""One column of input before it is parsed, with what is needed to say where a bad cell is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.read.batch import BatchContext, NeedsWholeTable

Locator = Callable[[int], str]
"""Given a row's index, returns its file and its line or row, for error messages."""
MISSING_TEXTS = frozenset(
    ["", "nan", "-nan", "+nan", "na", "n/a", "n.a.", "n.a", "<na>", "nat", "null", "(null)", "none", "nil"]
    + ["missing", "nd", "n/d", "\\n", "-", "--", "---", "\u2013", "\u2014", ".", "..", "?"]
    + ["#n/a", "#n/a n/a", "#na", "#nv", "#null!", "1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind", "-nan(ind)"]
)
"""The usual spellings of a missing value, in lower case."""


@dataclass(frozen=True)
class Cells:
    """The cells of one column, with its name and a way to locate each cell in its file."""

    values: Any
    """A numpy array of numbers or dates, or an Arrow array of trimmed text in which nothing is null."""
    name: str
    locate: Locator
    is_naive: bool = False
    """Whether the values are datetimes with no time zone, so that `[data] time_zone` applies to them."""
    track_indices: Callable[[], NDArray[np.int64]] | None = None
    """For a column of times, returns each cell's trajectory. It is called only to resolve daylight saving."""
    batch: BatchContext | None = None
    """Set if these cells are only one batch of a streamed column."""
    first_row_advice: str = ""
    """What to add to an error in the first row, which in some formats may be part of the header."""

    @property
    def is_text(self) -> bool:
        """Whether the values are Arrow strings, and not a numpy array of numbers or dates."""
        return not isinstance(self.values, np.ndarray)

    def to_text(self) -> Any:
        """Return the values as Arrow strings, converting them if they are numbers or dates."""
        return self.values if self.is_text else as_text(self.values)

    def with_values(self, values: Any) -> "Cells":
        """Return the same column, with its name and locations, holding other values."""
        return replace(self, values=values)

    def record_choice(self, choice: str) -> None:
        """Record a parsing decision that depended on all these cells, such as the decimal mark.

        The streamed reader checks that every batch of a column made the same decisions.
        """
        if self.batch:
            self.batch.choices.append(choice)

    def require_full_column(self) -> None:
        """Abandon streaming if these cells are only a batch, as the next step needs the entire column."""
        if self.batch:
            raise NeedsWholeTable(f"column {self.name!r} is needed whole")

    def error_at(self, index: int, problem: str) -> DataError:
        """Return an error that locates the cell at `index`. `{}` in `problem` is replaced by its value."""
        value = self.values[int(index)]
        shown = f"{value.as_py()[:60]!r}" if self.is_text else value
        problem = problem.replace("{}", str(shown)) + (self.first_row_advice if index == 0 else "")
        return DataError(f"{self.locate(int(index))}, column {self.name!r}: {problem}")

    def refuse(self, bad: NDArray[np.bool_], problem: str) -> None:
        """Raise a `DataError` for the first cell where `bad` is true, if any, and count the others.

        `{}` in `problem` is replaced by that cell's value.
        """
        count = np.count_nonzero(bad)
        if count:
            others = f" Others like it: {count - 1:,}." if count > 1 else ""
            raise self.error_at(int(bad.argmax()), problem + others)


def locator(prefix: str, numbers: Any) -> Locator:
    """Return a locator that gives `prefix`, such as "a.csv, line", and then the row's entry in `numbers`."""
    return lambda row: f"{prefix} {numbers[row]}"


def from_array(values: NDArray[Any], name: str, locate: Locator) -> Cells:
    """Return the cells of a 1-D array. Numbers, datetimes and durations keep their type; all else is text."""
    if values.dtype.kind == "O":
        kind = pd.api.types.infer_dtype(values, skipna=True)
        if kind in ("floating", "mixed-integer-float", "boolean") or (
            kind == "decimal" and _fit_floats(values)
        ):
            values = np.where(pd.isna(values), np.nan, values).astype(float)
        elif kind in ("timedelta", "timedelta64"):
            values = pd.to_timedelta(values).to_numpy()
    if not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    return Cells(values if values.dtype.kind in "fiubMm" else as_text(values), name, locate)


def _fit_floats(decimals: NDArray[Any]) -> bool:
    """Return whether floats can stand for these Decimals. Long ids and epochs would lose digits."""
    present = decimals[~pd.isna(decimals)]
    return all(Decimal(str(float(value))) == value for value in present[np.abs(present.astype(float)) >= 1e9])


def as_text(values: NDArray[Any]) -> Any:
    """Convert an array of any type to Arrow strings, applying `cell_text` once to each distinct value.

    A missing value becomes the empty string.
    """
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # Cells that hold lists.
        codes, distinct = np.where(pd.isna(values), -1, np.arange(len(values))), values
    # The modulus sends the code -1, of a missing value, to the empty string at the end.
    return pa.array([*map(cell_text, distinct), ""], pa.large_string()).take(codes % (len(distinct) + 1))


def cell_text(value: Any) -> str:
    """Return one value as stripped text, decoding bytes as UTF-8 or else Latin-1.

    A whole float loses its point, so the id `7.0` of a spreadsheet equals the `7` of a CSV file. Bytes end at
    the first NUL, which pads NetCDF's character arrays.
    """
    if isinstance(value, bytes):
        value = value.split(b"\0")[0]
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    elif isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return str(value).replace("\0", "").strip()


def factorize_text(cells: Cells) -> tuple[NDArray[np.int64], list[str]]:
    """Return `(codes, texts)`: each cell's index among the distinct texts, in order of appearance."""
    encoded = cells.to_text().dictionary_encode()
    return encoded.indices.to_numpy().astype(np.int64), encoded.dictionary.to_pylist()


def trim_text(text: Any) -> Any:
    """Return Arrow strings as `Cells` holds them: in one contiguous array, stripped, with "" for null."""
    text = text.cast(pa.large_string())
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    return pc.utf8_trim_whitespace(text.fill_null(""))
