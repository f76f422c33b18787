"""From the cells of each piece to records, read as those of the whole table would be."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.read import spill, union
from gmmf.read.batch import BatchContext, NeedsWholeTable
from gmmf.read.cells import dates, numbers, timestamps
from gmmf.read.cells.cells import as_text
from gmmf.read.cells.quantities import note_sentinel, read_values
from gmmf.read.names import Request
from gmmf.read.notes import BatchNotes, Notes
from gmmf.read.staging import Staging
from gmmf.read.stream.numbering import take_census
from gmmf.read.stream.pieces import PIECES_A_TASK, Piece, Split
from gmmf.read.stream.settling import Settled
from gmmf.read.stream.sorting import record
from gmmf.read.table.columns import ColumnReader, normalise_id
from gmmf.read.table.reader import shared_date_order


class _Task(NamedTuple):
    piece: Piece
    name: str
    settled: Settled
    table_start: int
    """The number of rows in earlier tables."""
    table_size: int
    start: int
    """The number of the table's rows before the piece."""
    order: str = ""
    """Of day and month: for a batch, the table's own; for a whole table, what the others suggest."""


class _Report(NamedTuple):
    batch: BatchContext | None
    """None for a piece that is a whole table."""
    time_notes: Notes
    time_dtype: np.dtype[Any] | None
    """None while the order of day and month is in doubt. Nothing has been written then."""
    sample: NDArray[Any]
    """Its share of the times by which the table's are judged."""
    columns: dict[str, tuple[Notes, float]]
    """The notes on each, and its least value."""


def convert(
    tables: Sequence[Split], settled: Sequence[Settled], request: Request, notes: Notes, staging: Staging
) -> np.dtype[Any]:
    """Write each piece's records and census. Returns the type of the times."""
    tasks = []
    for table, own, before in zip(
        tables, settled, accumulate((t.size for t in tables), initial=0), strict=False
    ):
        size, starts = table.size, accumulate((piece.size for piece in table.pieces), initial=0)
        tasks.append(
            [
                _Task(piece, table.name, own, before, size, at)
                for piece, at in zip(table.pieces, starts, strict=False)
            ]
        )
    done: dict[Piece, _Report] = {}

    def run(some: list[_Task]) -> list[list[_Report]]:
        found = staging.map(partial(_convert, request), some, PIECES_A_TASK)
        done.update(zip((task.piece for task in some), found, strict=True))
        return [[done[piece] for piece in table.pieces] for table in tables]

    reports = run([task for some in tasks for task in some])
    early, late, orders = _orders(reports)
    reports = run(
        [
            task._replace(order=order)
            for some, order in zip(tasks, orders, strict=True)
            for task in some
            if done[task.piece].time_dtype is None
        ]
    )
    dtypes = [_agreed(some) for some in reports]
    kinds = [
        union.describe_times(dtype, bool(own.roles.time_names))
        for dtype, own in zip(dtypes, settled, strict=True)
    ]
    union.check_times([("", kind) for kind in kinds])
    for ours in request.columns:
        for own, some in zip(settled, reports, strict=True):
            if name := own.roles.columns.get(ours):
                found, least = zip(*(report.columns[ours] for report in some), strict=True)
                notes.extend(BatchNotes.total(found))
                note_sentinel(ours, name, min(least), request, notes)
    for i, (own, some) in enumerate(zip(settled, reports, strict=True)):
        _note_times(own.roles.time_names, some, late.get(i, early[i]))
    notes.extend(*early, *late.values())
    return dtypes[0]


def _orders(reports: Sequence[Sequence[_Report]]) -> tuple[list[Notes], dict[int, Notes], list[str]]:
    """The notes from settling each table's dates alone, and then with the others' help; and its order."""
    early, late, orders = [Notes() for _ in reports], {}, [""] * len(reports)
    for i, some in enumerate(reports):
        try:
            orders[i] = _order(some, early[i], "")
        except dates.AmbiguousDates:
            late[i] = Notes()
    hint = shared_date_order(BatchNotes.total([*early, *(some[0].time_notes for some in reports)]))
    for i, notes in late.items():
        orders[i] = _order(reports[i], notes, hint) if reports[i][0].batch else hint
    return early, late, orders


def _order(reports: Sequence[_Report], notes: Notes, hint: str) -> str:
    if reports[0].batch is None and reports[0].time_dtype is None:
        notes.extend(reports[0].time_notes)
        raise dates.AmbiguousDates("the other tables must settle the order of day and month.")
    # Only the first column of dates can be in doubt. Any other is made from it.
    found = [report.batch.dates[0] for report in reports if report.batch and report.batch.dates]
    return (
        dates.infer_order_from_batches(found[0][0], set().union(*(some for _, some in found)), notes, hint)
        if found
        else ""
    )


def _agreed(reports: Sequence[_Report]) -> np.dtype[Any]:
    """The type of a table's times, if all its pieces were read alike."""
    ways = {(report.time_dtype, *(report.batch.choices if report.batch else ())) for report in reports}
    if len(ways) > 1 or any(report.time_dtype is None for report in reports):
        raise NeedsWholeTable("its pieces were not read alike")
    return np.dtype(reports[0].time_dtype)


def _note_times(names: list[str], reports: Sequence[_Report], notes: Notes) -> None:
    notes.extend(*(report.time_notes for report in reports))
    if (batch := reports[0].batch) and timestamps.NUMERIC_CHOICE in batch.choices:
        if len(names) > 1:
            raise NeedsWholeTable("a part of the time is a plain number")
        timestamps.note_likely_format(names[0], np.concatenate([report.sample for report in reports]), notes)


def _convert(request: Request, task: _Task) -> _Report:
    piece, roles, notes = task.piece, task.settled.roles, Notes()
    batch = BatchContext(task.settled.kinds) if piece.size < task.table_size else None
    part = ColumnReader(piece.table(batch), task.name, request, roles)
    if not task.settled.allows_commas and numbers.has_comma(part.numeric_columns()):
        raise NeedsWholeTable("the first comma comes late")
    place = task.table_start + task.start + np.arange(piece.size)
    try:
        # Rows with no times are sorted by their places.
        time = part.read_times(notes, task.order) if roles.time_names else place.astype(np.float64)
    except dates.AmbiguousDates:
        return _Report(batch, notes, None, np.zeros(0), {})
    records = np.zeros(piece.size, record(time.dtype, len(request.columns)))
    records["place"], records["time"], records["values"] = place, time, np.nan
    columns: dict[str, tuple[Notes, float]] = {}
    for i, ours in enumerate(request.columns):
        if ours in part.cells:
            values = read_values(ours, part.cells[ours], request, found := BatchNotes(), roles.decimal_mark)
            records["values"][:, i] = values
            columns[ours] = found, np.fmin.reduce(values, initial=0.0)
    if roles.time_names:
        records["mark"] = part.hash_unused(np.arange(piece.size))
    ids, records["track"] = _tracks(part)
    take_census(piece, int(place[0]), ids, records["track"], time)
    spill.save(piece.file("records"), records)
    step = timestamps.sample_step(task.table_size)
    return _Report(batch, notes, time.dtype, time[-task.start % step :: step].copy(), columns)


def _tracks(part: ColumnReader) -> tuple[Any, Integers]:
    """As `ColumnReader.read_ids`, with the ids left in Arrow: shuffled rows have nearly one a row."""
    if not part.roles.id_name:
        if not part.default_id.isprintable():
            raise NeedsWholeTable("the file's name may not be UTF-8")
        return pa.array([part.default_id], pa.large_string()), np.zeros(part.table.size, np.int64)
    cells = part.table.cells(part.roles.id_name)
    encoded = (cells.values if cells.is_text else as_text(cells.values)).dictionary_encode()
    ids = encoded.dictionary
    if any(
        not name or normalise_id(name) != name
        for name in ids.filter(numbers.matches(ids, "^$|[^ -~]")).to_pylist()
    ):
        raise NeedsWholeTable("an id is missing, or may be spelt in two ways")
    return ids, encoded.indices.to_numpy()
