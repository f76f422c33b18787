"""A table whose cells lie on the disk, some rows to a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gmmf.read import spill
from gmmf.read.batch import BatchContext
from gmmf.read.cells.cells import Cells, as_text
from gmmf.read.table.input_table import InputTable

TEXT = "text"
PIECES_A_TASK = 8


class Piece(NamedTuple):
    path: Path
    size: int
    types: tuple[str, ...]
    """What each column is read as: `TEXT`, or a numpy type."""

    def file(self, kind: str) -> Path:
        """Where to keep something that is made from this piece."""
        return self.path.with_suffix(f".{kind}")

    def table(self, batch: BatchContext | None = None) -> InputTable:
        """Its cells name no place, since an error is worded by reading the table whole."""
        names, separator, columns = spill.load(self.path)
        cells = []
        for name, type_, (values, is_naive) in zip(names, self.types, columns, strict=True):
            values = as_text(values) if type_ != _type_of(values) else values
            cells.append(Cells(values, name, str, is_naive, batch=batch))
        return InputTable("", names, self.size, cells.__getitem__, separator)


class Split(NamedTuple):
    """One file."""

    origin: str
    name: str
    """The id of its rows, if they have none."""
    names: list[str]
    pieces: list[Piece]

    @property
    def size(self) -> int:
        return sum(piece.size for piece in self.pieces)


def store(table: InputTable, path: Path) -> Piece:
    columns = [(cells.values, cells.is_naive) for cells in map(table.cells_at, range(len(table.names)))]
    spill.save(path, (table.names, table.separator, columns))
    return Piece(path, table.size, tuple(_type_of(values) for values, _ in columns))


def _type_of(values: Any) -> str:
    return values.dtype.str if isinstance(values, np.ndarray) else TEXT


def first_rows(pieces: Sequence[Piece], rows: int) -> InputTable:
    """So many rows, or all there are."""
    enough = 1 + int(np.searchsorted(np.cumsum([piece.size for piece in pieces]), rows))
    first, *others = (piece.table() for piece in pieces[:enough])
    columns = []
    for i in range(len(first.names)):
        cells = first.cells_at(i)
        join = pa.concat_arrays if cells.is_text else np.concatenate
        columns.append(
            cells.with_values(join([table.cells_at(i).values for table in (first, *others)])[:rows])
        )
    return InputTable("", first.names, len(columns[0].values), columns.__getitem__, first.separator)
