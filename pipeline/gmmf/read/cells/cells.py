"""One column's values on their way to being numbers, with the means to name a bad one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.read.batch import Batch, Unsettled

MISSING_TEXTS = frozenset(
    ["", "nan", "-nan", "+nan", "na", "n/a", "n.a.", "n.a", "<na>", "nat", "null", "(null)", "none", "nil"]
    + ["missing", "nd", "n/d", "\\n", "-", "--", "---", "\u2013", "\u2014", ".", "..", "?"]
    + ["#n/a", "#n/a n/a", "#na", "#nv", "#null!", "1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind", "-nan(ind)"]
)
"""How a missing value is spelt, in lower case."""


@dataclass(frozen=True)
class Cells:
    values: Any
    """A numpy array of numbers or dates, or an Arrow array of trimmed text in which nothing is null."""
    name: str
    place: Callable[[int], str]
    """The file and the line or row of a value."""
    is_naive: bool = False
    """Whether these are typed dates that came with no zone."""
    owners: Callable[[], NDArray[np.int64]] | None = None
    """For times, the trajectory of each."""
    batch: Batch | None = None
    """Given where these are only some of the column's cells."""

    @property
    def is_text(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    def with_values(self, values: Any) -> "Cells":
        return replace(self, values=values)

    def record_choice(self, way: str) -> None:
        """Record a way of reading that was chosen from all of these cells together."""
        if self.batch:
            self.batch.choices.append(way)

    def require_full_column(self) -> None:
        """What follows is right only for a whole column."""
        if self.batch:
            raise Unsettled(f"column {self.name!r} is needed whole")

    def error_at(self, index: int, problem: str) -> DataError:
        value = self.values[int(index)]
        shown = f"{value.as_py()[:60]!r}" if self.is_text else value
        return DataError(
            f"{self.place(int(index))}, column {self.name!r}: {problem.replace('{}', str(shown))}"
        )

    def refuse(self, bad: NDArray[np.bool_], problem: str) -> None:
        """Raise for the first bad cell, if there is one. `{}` in `problem` stands for its value."""
        if np.count_nonzero(bad):
            others = int(bad.sum()) - 1
            raise self.error_at(
                int(bad.argmax()), problem + (f" Others like it: {others:,}." if others else "")
            )


def from_array(values: NDArray[Any], name: str, place: Callable[[int], str]) -> Cells:
    """Cells from a flat array of any type."""
    if values.dtype.kind == "O":
        kind = pd.api.types.infer_dtype(values, skipna=True)
        if kind in ("floating", "mixed-integer-float", "boolean"):
            values = np.where(pd.isna(values), np.nan, values).astype(float)
        elif kind in ("timedelta", "timedelta64"):
            values = pd.to_timedelta(values).to_numpy()
    if not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    return Cells(values if values.dtype.kind in "fiubMm" else as_text(values), name, place)


def as_text(values: NDArray[Any]) -> Any:
    """Values of any type as Arrow text. A whole number has no point, and a missing value is empty."""
    import pyarrow as pa

    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # Cells that hold lists.
        codes, distinct = np.where(pd.isna(values), -1, np.arange(len(values))), values
    return pa.array([*map(cell_text, distinct), ""], pa.large_string()).take(codes % (len(distinct) + 1))


def cell_text(value: Any) -> str:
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
    """The distinct texts of a column in the order they first appear, and which one each cell holds."""
    encoded = (cells.values if cells.is_text else as_text(cells.values)).dictionary_encode()
    return encoded.indices.to_numpy().astype(np.int64), encoded.dictionary.to_pylist()


def trim_text(text: Any) -> Any:
    """Arrow text, in one piece or several, as `Cells` holds it."""
    import pyarrow as pa
    import pyarrow.compute as pc

    text = text.cast(pa.large_string())
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    return pc.utf8_trim_whitespace(text.fill_null(""))
