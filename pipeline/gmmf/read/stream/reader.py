"""The reader of tables that are large, alone or together. It runs the steps of this package in turn."""

import logging
import shutil
from itertools import compress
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
from gmmf.read.stream.converting import convert_tables
from gmmf.read.stream.numbering import number_tracks
from gmmf.read.stream.planning import plan_tables, possible_id_notes
from gmmf.read.stream.sorting import record_dtype, sort_records
from gmmf.read.stream.spilled import SpilledRows
from gmmf.read.stream.splitting import estimate_bytes, split_files
from gmmf.read.table.reader import EMPTY_NOTE, JOINED_NOTE, TableReader
from gmmf.read.time_order import LATE_NOTE, REPEATS_NOTE
from gmmf.tracks import Rows, offsets_of

MIN_BYTES = 6 << 20
"""Tables with fewer bytes than this in all are read in memory."""
_log = logging.getLogger(__name__)


def try_streaming(
    files: dict[Path, str], request: Request, notes: Notes, staging: Staging
) -> "StreamReader | None":
    """Read large tables into a spill and return their reader, or None if they must be read in memory.

    `files` gives each the id of its rows, in case they have none. If streaming fails, the cause is logged and
    `notes` is left unchanged.
    """
    if request.data.wide or sum(map(estimate_bytes, files)) < MIN_BYTES:
        return None
    spill, reader = Spill(staging.folder), None
    try:
        reader = StreamReader(files, request, spill, staging)
        notes.extend(reader.opening_notes)
    except (DataError, NeedsWholeTable) as error:
        cause = "a batch was refused" if isinstance(error, DataError) else error
        _log.info("The tables are read whole: %s", cause)
    finally:
        if reader is None:
            spill.close()
    return reader


class StreamReader:
    """Reads tables through the disk, with the interface of `TableReader`.

    All the work is done on construction. The notes are held back in two groups, `opening_notes` and
    `row_notes`, so that each reaches the user at the point where `TableReader` would add it.
    """

    projected = False

    def __init__(self, files: dict[Path, str], request: Request, spill: Spill, staging: Staging) -> None:
        """Split, convert and sort the files into `spill`. Raise `NeedsWholeTable` if that cannot be done."""
        self.files, self.request, self.origin = files, request, str(next(iter(files)))
        self.opening_notes, self.row_notes, cell_notes = Notes(), Notes(), Notes()
        scratch = spill.path / "work"
        scratch.mkdir()
        tables = split_files(files, scratch, request, self.opening_notes, staging)
        plans = plan_tables(tables, request, staging)
        self.opening_notes.extend(*(plan.notes for plan in plans))
        sizes = [table.size for table in tables]
        if not any(sizes):
            raise NeedsWholeTable("there are no rows")
        self.opening_notes.count(EMPTY_NOTE, sizes.count(0))
        tables, plans = list(compress(tables, sizes)), list(compress(plans, sizes))
        self.timed = bool(plans[0].roles.time_names)
        self.column_names = [ColumnNames(table.names, table.origin, request, Notes()) for table in tables]
        for names in self.column_names:
            names.match_requested()  # This records the columns that the table lacks.

        time_dtype = convert_tables(tables, plans, request, cell_notes, staging)
        track_files = [[batch.sidecar("tracks") for batch in table.batches] for table in tables]
        ((ids, buckets, joined_count),) = staging.map(number_tracks, [track_files])
        batches, columns = [batch for table in tables for batch in table.batches], tuple(request.columns)
        summaries = sort_records(
            batches, buckets, record_dtype(time_dtype, len(columns)), spill.path, staging
        )
        irregular = not self.timed or any(bucket.late or bucket.has_ties for bucket in summaries)
        id_notes = possible_id_notes(tables, plans, request, staging, irregular_times=irregular)
        shutil.rmtree(scratch, ignore_errors=True)

        self.row_notes.count(JOINED_NOTE, joined_count)
        self.row_notes.extend(cell_notes, *id_notes)
        self.row_notes.count(LATE_NOTE, sum(bucket.late for bucket in summaries))
        self.row_notes.count(REPEATS_NOTE, sum(bucket.repeats for bucket in summaries))
        self._partitions = []
        for tracks, numbers in buckets.partitions():
            counts = np.array([bucket.lengths for bucket in summaries[numbers]])  # On (bucket, track).
            lengths, starts = counts.sum(axis=0), offsets_of(counts.sum(axis=1))
            rows = SpilledRows(
                spill, ids[tracks], lengths, columns, time_dtype, self.timed, numbers.start, starts
            )
            self._partitions.append(rows.to_partition(is_long=tracks.start in buckets.split_times))

    def partitions(self, notes: Notes) -> list[Partition]:
        """Return the trajectories as partitions that load from the spill, and add the notes on their rows."""
        notes.extend(self.row_notes)
        return self._partitions

    def read_with_hashes(self, column: str) -> Rows:
        """Read the tables again in memory, to join them with another reader's rows. See `TableReader`."""
        tables = open_tables(self.files, self.request, Notes())
        return TableReader(tables, self.request, Notes()).read_with_hashes(column)
