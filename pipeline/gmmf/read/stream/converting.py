"""Converting the cells of each batch to records, exactly as those of the whole table would be parsed."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.read import spill
from gmmf.read.batch import BatchContext, NeedsWholeTable
from gmmf.read.cells import dates, numbers, timestamps
from gmmf.read.cells.cells import as_text
from gmmf.read.cells.quantities import note_sentinel
from gmmf.read.names import Request
from gmmf.read.notes import BatchNotes, Notes
from gmmf.read.staging import Staging
from gmmf.read.stream.batches import BATCHES_PER_TASK, StoredBatch, StoredTable
from gmmf.read.stream.numbering import save_batch_tracks
from gmmf.read.stream.planning import TablePlan
from gmmf.read.stream.sorting import record_dtype
from gmmf.read.table.columns import ColumnReader, normalise_id
from gmmf.read.table.reader import shared_date_order
from gmmf.read.union import check_times, describe_times


class _ConvertTask(NamedTuple):
    """One batch to convert, with what a worker must know of its table."""

    batch: StoredBatch
    default_id: str
    plan: TablePlan
    table_start: int
    """The number of rows in earlier tables."""
    table_size: int
    start: int
    """The number of the table's rows before the batch."""
    date_order: str = ""
    """The order of day and month: the table's own or, if the batch is a whole table, that of the others."""


class _ConvertedBatch(NamedTuple):
    """What a worker reports of a batch. Its records are on the disk."""

    context: BatchContext | None
    """The choices that the parsers made. None if the batch is a whole table."""
    time_notes: Notes
    time_dtype: np.dtype[Any] | None
    """None if the order of day and month is ambiguous, in which case nothing was written."""
    time_sample: NDArray[Any]
    """Its share of the sample that shows whether a table's numeric times look like dates."""
    columns: dict[str, tuple[Notes, float]]
    """For each of the model's columns, its notes and the least of its values and zero."""


def convert_tables(
    tables: Sequence[StoredTable],
    plans: Sequence[TablePlan],
    request: Request,
    notes: Notes,
    staging: Staging,
) -> np.dtype[Any]:
    """Write each batch's records and its list of tracks beside it, and return the dtype of the times.

    A batch with ambiguous dates, such as `01/02/2024` alone, is converted again once the other batches have
    shown the order of day and month. Notes are added in the order in which `TableReader` adds them.
    """
    tasks: list[tuple[int, _ConvertTask]] = []
    table_start = 0
    for index, (table, plan) in enumerate(zip(tables, plans, strict=True)):
        size, start = table.size, 0
        for batch in table.batches:
            tasks.append((index, _ConvertTask(batch, table.default_id, plan, table_start, size, start)))
            start += batch.size
        table_start += size
    converted: dict[StoredBatch, _ConvertedBatch] = {}

    def run(pending: list[_ConvertTask]) -> list[list[_ConvertedBatch]]:
        """Convert some batches, and return the latest report of every batch, by table."""
        results = staging.map(partial(_convert_batch, request), pending, BATCHES_PER_TASK)
        converted.update(zip((task.batch for task in pending), results, strict=True))
        return [[converted[batch] for batch in table.batches] for table in tables]

    orders, first_notes, retry_notes = _infer_date_orders(run([task for _, task in tasks]))
    ambiguous = [(index, task) for index, task in tasks if converted[task.batch].time_dtype is None]
    by_table = run([task._replace(date_order=orders[index]) for index, task in ambiguous])
    dtypes = [_common_time_dtype(reports) for reports in by_table]
    roles = [plan.roles for plan in plans]
    check_times([("", describe_times(dtype, bool(roles[i].time_names))) for i, dtype in enumerate(dtypes)])
    for model_name in request.columns:
        for table_roles, reports in zip(roles, by_table, strict=True):
            if model_name in table_roles.columns:
                column_notes, minima = zip(*(report.columns[model_name] for report in reports), strict=True)
                notes.extend(BatchNotes.total(column_notes))
                note_sentinel(model_name, table_roles.columns[model_name], min(minima), request, notes)
    for index, reports in enumerate(by_table):
        _note_times(roles[index].time_names, reports, retry_notes.get(index, first_notes[index]))
    notes.extend(*first_notes, *retry_notes.values())
    return dtypes[0]


def _infer_date_orders(
    by_table: Sequence[Sequence[_ConvertedBatch]],
) -> tuple[list[str], list[Notes], dict[int, Notes]]:
    """Infer each table's order of day and month from its own dates or, failing that, from the other tables.

    Returns the orders, each table's notes from the first attempt, and by index those of the tables that
    needed the second.
    """
    orders, first_notes, retry_notes = [""] * len(by_table), [Notes() for _ in by_table], {}
    for i, reports in enumerate(by_table):
        try:
            orders[i] = _infer_date_order(reports, first_notes[i], "")
        except dates.AmbiguousDates:
            retry_notes[i] = Notes()
    hint = shared_date_order(
        BatchNotes.total([*first_notes, *(reports[0].time_notes for reports in by_table)])
    )
    for i, notes in retry_notes.items():
        orders[i] = _infer_date_order(by_table[i], notes, hint) if by_table[i][0].context else hint
    return orders, first_notes, retry_notes


def _infer_date_order(reports: Sequence[_ConvertedBatch], notes: Notes, hint: str) -> str:
    """Return the order of day and month that the dates in one table's batches show, or "" if none is needed.

    Raises `AmbiguousDates` if neither they nor `hint`, the order of the other tables, decide it.
    """
    if reports[0].context is None and reports[0].time_dtype is None:
        notes.extend(reports[0].time_notes)
        raise dates.AmbiguousDates("the other tables must show the order of day and month.")
    # Only the first column of dates can be ambiguous. Any other is made from it.
    columns = [report.context.dates[0] for report in reports if report.context and report.context.dates]
    if not columns:
        return ""
    names, interpretations = zip(*columns, strict=True)
    return dates.infer_order_from_batches(names[0], set().union(*interpretations), notes, hint)


def _common_time_dtype(reports: Sequence[_ConvertedBatch]) -> np.dtype[Any]:
    """Return the dtype of a table's times. Raise unless all its batches were parsed with the same choices."""
    choices = {(report.time_dtype, *(report.context.choices if report.context else ())) for report in reports}
    if len(choices) > 1 or any(report.time_dtype is None for report in reports):
        raise NeedsWholeTable("its batches were not parsed alike")
    return np.dtype(reports[0].time_dtype)


def _note_times(names: list[str], reports: Sequence[_ConvertedBatch], notes: Notes) -> None:
    """Add the notes on a table's time columns, `names`, including the one on numbers that look like dates."""
    notes.extend(*(report.time_notes for report in reports))
    context = reports[0].context
    if context and timestamps.NUMERIC_CHOICE in context.choices:
        if len(names) > 1:
            raise NeedsWholeTable("a part of the time is a plain number")
        sample = np.concatenate([report.time_sample for report in reports])
        timestamps.note_likely_format(names[0], sample, notes)


def _convert_batch(request: Request, task: _ConvertTask) -> _ConvertedBatch:
    """Worker task: parse one batch's ids, times and values, and write its records and its list of tracks."""
    batch, roles, time_notes = task.batch, task.plan.roles, Notes()
    context = BatchContext(task.plan.time_kinds) if batch.size < task.table_size else None
    reader = ColumnReader(batch.load(context), task.default_id, request, roles)
    if not task.plan.allows_commas and reader.has_comma():
        raise NeedsWholeTable("the first comma in a number comes after the rows that decide the decimal mark")
    positions = task.table_start + task.start + np.arange(batch.size)
    try:
        # Rows with no times are sorted by their positions.
        time = reader.read_times(time_notes, task.date_order) if roles.time_names else positions.astype(float)
    except dates.AmbiguousDates:
        return _ConvertedBatch(context, time_notes, None, np.zeros(0), {})
    records = np.zeros(batch.size, record_dtype(time.dtype, len(request.columns)))
    records["position"], records["time"], records["values"] = positions, time, np.nan
    columns: dict[str, tuple[Notes, float]] = {}
    for i, name in enumerate(request.columns):
        if name in reader.cells:
            column_notes = BatchNotes()
            values = reader.parse(name, reader.cells[name], column_notes)
            records["values"][:, i] = values
            columns[name] = column_notes, np.fmin.reduce(values, initial=0.0)
    if roles.time_names:
        records["hash"] = reader.hash_unused(np.arange(batch.size))
    ids, records["track"] = _encode_ids(reader)
    save_batch_tracks(batch, int(positions[0]), ids, records["track"], time)
    spill.save(batch.sidecar("records"), records)
    step = timestamps.sample_step(task.table_size)
    return _ConvertedBatch(context, time_notes, time.dtype, time[-task.start % step :: step].copy(), columns)


def _encode_ids(reader: ColumnReader) -> tuple[Any, Integers]:
    """Return a batch's distinct ids as an Arrow array, and each row's index into them.

    `ColumnReader.read_ids` makes a Python string of each id, and shuffled rows have nearly one id each. So
    this does not normalise ids, and raises for any that would need it.
    """
    if not reader.roles.id_name:
        if not reader.default_id.isprintable():
            raise NeedsWholeTable("the file's name may not be UTF-8")
        return pa.array([reader.default_id], pa.large_string()), np.zeros(reader.table.size, np.int64)
    cells = reader.table.cells(reader.roles.id_name)
    encoded = (cells.values if cells.is_text else as_text(cells.values)).dictionary_encode()
    ids = encoded.dictionary
    blank_or_not_ascii = ids.filter(numbers.matches(ids, "^$|[^ -~]")).to_pylist()
    if any(not id_ or normalise_id(id_) != id_ for id_ in blank_or_not_ascii):
        raise NeedsWholeTable("an id is missing, or may be spelt in two ways")
    return ids, encoded.indices.to_numpy()
