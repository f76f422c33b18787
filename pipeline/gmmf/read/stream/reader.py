"""The reader of tables that are large, alone or together."""

import logging
import shutil
from itertools import compress, pairwise
from pathlib import Path

import numpy as np

from gmmf.errors import DataError
from gmmf.read.batch import NeedsWholeTable
from gmmf.read.formats.opening import open_tables
from gmmf.read.names import ColumnNames, Request
from gmmf.read.notes import Notes
from gmmf.read.partitions import Partition
from gmmf.read.spill import Spill
from gmmf.read.staging import Staging
from gmmf.read.stream import numbering, settling, sorting, splitting
from gmmf.read.stream.converting import convert
from gmmf.read.stream.spilled import Spilled
from gmmf.read.table.reader import EMPTY_NOTE, JOINED_NOTE, TableReader
from gmmf.read.time_order import LATE_NOTE, REPEATS_NOTE
from gmmf.tracks import Rows, offsets_of

LEAST_BYTES = 6 << 20
"""Tables with fewer than this in all are read whole."""
_log = logging.getLogger(__name__)


def streamed(
    files: dict[Path, str], request: Request, notes: Notes, staging: Staging
) -> "StreamReader | None":
    """None where the tables are to be read whole. `files` gives the ids of those that have none."""
    if not files or request.data.wide or sum(map(splitting.weight, files)) < LEAST_BYTES:
        return None
    spill, reader = Spill(staging.folder), None
    try:
        reader = StreamReader(files, request, spill, staging)
        notes.extend(reader.opening_notes)
    except (DataError, NeedsWholeTable) as cause:
        _log.info(
            "The tables are read whole: %s", "a batch was refused" if isinstance(cause, DataError) else cause
        )
    finally:
        if reader is None:
            spill.close()
    return reader


class StreamReader:
    """It stands in for a `TableReader`. All is read at the start, and each note given when that one would."""

    projected = False

    def __init__(self, files: dict[Path, str], request: Request, spill: Spill, staging: Staging) -> None:
        self.files, self.request, self.origin = files, request, str(next(iter(files)))
        self.opening_notes, self.row_notes = Notes(), Notes()
        (work := spill.path / "work").mkdir()
        tables = splitting.split(files, work, request, self.opening_notes, staging)
        settled = settling.settle(tables, request, staging)
        self.opening_notes.extend(*(own.notes for own in settled))
        if not any(sizes := [table.size for table in tables]):
            raise NeedsWholeTable("there are no rows")
        self.opening_notes.count(EMPTY_NOTE, sizes.count(0))
        tables, settled = list(compress(tables, sizes)), list(compress(settled, sizes))
        self.timed = bool(settled[0].roles.time_names)
        self.column_names = [ColumnNames(table.names, table.origin, request, Notes()) for table in tables]
        for names in self.column_names:
            names.match_requested()

        time_dtype = convert(tables, settled, request, cell_notes := Notes(), staging)
        censuses = [[piece.file("census") for piece in table.pieces] for table in tables]
        ((ids, buckets, joined),) = staging.map(numbering.number, [censuses])
        pieces = [piece for table in tables for piece in table.pieces]
        found = sorting.sort(
            pieces, buckets, sorting.record(time_dtype, len(request.columns)), spill.path, staging
        )
        irregular_times = not self.timed or any(one.late or one.has_ties for one in found)
        doubts = settling.doubts(
            tables, [own.roles for own in settled], request, staging, irregular_times=irregular_times
        )
        shutil.rmtree(work, ignore_errors=True)

        self.row_notes.count(JOINED_NOTE, joined)
        self.row_notes.extend(cell_notes, *doubts)
        self.row_notes.count(LATE_NOTE, sum(one.late for one in found))
        self.row_notes.count(REPEATS_NOTE, sum(one.repeats for one in found))
        self._partitions, columns = [], tuple(request.columns)
        for (start, stop), (first, last) in zip(
            pairwise(buckets.tracks), pairwise(buckets.firsts), strict=True
        ):
            lengths = np.array([one.lengths for one in found[first:last]])
            starts = offsets_of(lengths.sum(axis=1))
            rows = Spilled(
                spill, ids[start:stop], lengths.sum(axis=0), columns, time_dtype, self.timed, first, starts
            )
            self._partitions.append(rows.page(is_long=start in buckets.times))

    def partitions(self, notes: Notes) -> list[Partition]:
        notes.extend(self.row_notes)
        return self._partitions

    def read_with_hashes(self, column: str) -> Rows:
        """Rows that go on in a NetCDF file are joined in memory."""
        return TableReader(
            open_tables(self.files, self.request, Notes()), self.request, Notes()
        ).read_with_hashes(column)
