"""Tables whose cells are stored in a spill, with one file for each batch of rows."""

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
BATCHES_PER_TASK = 8


class StoredBatch(NamedTuple):
    """Consecutive rows of a table, split into cells and pickled at `path`."""

    path: Path
    size: int
    """The number of rows."""
    types: tuple[str, ...]
    """What each column is loaded as: `TEXT`, or the string of a numpy dtype."""

    def sidecar(self, suffix: str) -> Path:
        """Return the path of a file that is derived from this batch, such as its "records"."""
        return self.path.with_suffix(f".{suffix}")

    def load(self, context: BatchContext | None = None) -> InputTable:
        """Load the batch as a table. Its cells have no line numbers, since errors come from a second read.

        Any `context` is attached to the cells, to tell the parsers about the whole table.
        """
        names, separator, columns = spill.load(self.path)
        cells = []
        for name, type_, (values, is_naive) in zip(names, self.types, columns, strict=True):
            values = as_text(values) if type_ != _type_of(values) else values
            cells.append(Cells(values, name, str, is_naive, batch=context))
        return InputTable("", names, self.size, cells.__getitem__, separator)


class StoredTable(NamedTuple):
    """One input file, as stored batches."""

    origin: str
    """What messages call the file."""
    default_id: str
    """The id of its rows, if they have none."""
    names: list[str]
    batches: list[StoredBatch]

    @property
    def size(self) -> int:
        """The number of rows."""
        return sum(batch.size for batch in self.batches)


def store_batch(table: InputTable, path: Path) -> StoredBatch:
    """Write all the cells of `table` to `path`, as one batch."""
    columns = [(cells.values, cells.is_naive) for cells in map(table.cells_at, range(len(table.names)))]
    spill.save(path, (table.names, table.separator, columns))
    return StoredBatch(path, table.size, tuple(_type_of(values) for values, _ in columns))


def _type_of(values: Any) -> str:
    """Return the dtype string of a numpy array, or `TEXT` for an Arrow array."""
    return values.dtype.str if isinstance(values, np.ndarray) else TEXT


def load_head(batches: Sequence[StoredBatch], rows: int) -> InputTable:
    """Load the first `rows` rows of some batches as one table, or all of them if there are fewer."""
    needed = 1 + int(np.searchsorted(np.cumsum([batch.size for batch in batches]), rows))
    tables = [batch.load() for batch in batches[:needed]]
    first, columns = tables[0], []
    for i in range(len(first.names)):
        cells = first.cells_at(i)
        concatenate = pa.concat_arrays if cells.is_text else np.concatenate
        columns.append(cells.with_values(concatenate([table.cells_at(i).values for table in tables])[:rows]))
    return InputTable("", first.names, len(columns[0].values), columns.__getitem__, first.separator)
