"""Finding the roles of each stored table's columns, by the same rules as for a table in memory."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from gmmf.read.batch import NeedsWholeTable
from gmmf.read.cells import numbers
from gmmf.read.cells.time_kinds import TimeKind
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.roles.candidates import Candidates
from gmmf.read.roles.ids import note_possible_ids
from gmmf.read.staging import Staging
from gmmf.read.stream.batches import BATCHES_PER_TASK, StoredTable, load_head
from gmmf.read.stream.candidates import StoredCandidates, count_rows
from gmmf.read.table.columns import ColumnRoles, find_roles, match_columns
from gmmf.read.table.input_table import InputTable
from gmmf.read.table.reader import is_mostly_shared


class TablePlan(NamedTuple):
    """The decisions about a whole table that are needed to convert any batch of it."""

    roles: ColumnRoles
    time_kinds: dict[str, TimeKind]
    """The kind of each time column, if the time has several."""
    allows_commas: bool
    """False if a comma in a later row's number could change the decimal mark."""
    notes: Notes


class _NeedsOtherTables(Exception):
    """Raised with a column's name, if a worker must know whether its values recur in other tables."""


def plan_tables(tables: Sequence[StoredTable], request: Request, staging: Staging) -> list[TablePlan]:
    """Return the plan for converting each table, which has the roles of its columns.

    A worker sees one table. If it needs to know whether a column's values recur in the others, as the ids in
    a series of snapshots do, it returns the column's name. That is answered here, and the table is tried
    again.
    """
    shared: dict[str, bool] = {}
    results: dict[int, Any] = {}
    pending = list(range(len(tables)))
    while pending:
        answers = _map_tables(partial(_plan_table, request), [(tables[i], shared) for i in pending], staging)
        results.update(zip(pending, answers, strict=True))
        pending = [i for i in pending if isinstance(results[i], str)]
        for name in {results[i] for i in pending}:
            shared[name] = _is_shared(tables, name, staging)
    return list(results.values())


def possible_id_notes(
    tables: Sequence[StoredTable],
    plans: Sequence[TablePlan],
    request: Request,
    staging: Staging,
    *,
    irregular_times: bool,
) -> list[Notes]:
    """Return notes on unused columns that could be ids, for the tables that were read without any.

    With `irregular_times` (none, or some that repeat or go back), a column of any name is suspected.
    """
    pairs = zip(tables, (plan.roles for plan in plans), strict=True)
    items = [(table, roles.unused) for table, roles in pairs if roles.unused and not roles.id_name]
    return _map_tables(partial(_note_possible_ids, request, irregular_times), items, staging)


def _map_tables(
    function: Callable[..., Any], items: Sequence[tuple[StoredTable, Any]], staging: Staging
) -> list[Any]:
    """Return `function(staging, item)` for each item, which pairs a table with an argument.

    A short table is handled entirely by one worker. A long one is handled here, with its passes over the
    batches on the cluster.
    """
    is_long = [len(table.batches) > 4 * BATCHES_PER_TASK for table, _ in items]
    short = [item for item, long in zip(items, is_long, strict=True) if not long]
    results = iter(staging.map(partial(function, Staging()), short, 2 * BATCHES_PER_TASK))
    return [function(staging, item) if is_long[i] else next(results) for i, item in enumerate(items)]


def _open_candidates(
    table: StoredTable, request: Request, notes: Notes, staging: Staging
) -> tuple[InputTable, dict[str, str], Candidates]:
    """Return a table's first rows, its name for each of the model's columns, and the remaining candidates."""
    is_one_batch = len(table.batches) == 1
    head = table.batches[0].load() if is_one_batch else load_head(table.batches, numbers.DECIMAL_SAMPLE_ROWS)
    columns, candidates = match_columns(replace(head, origin=table.origin), request, notes)
    if is_one_batch:
        return head, columns, candidates
    if sum(map(bool, head.distinct_names())) < sum(map(bool, head.names)):
        raise NeedsWholeTable("a column may be a copy of another with the same name")
    return head, columns, StoredCandidates(candidates, table.batches, staging)


def _plan_table(
    request: Request, staging: Staging, item: tuple[StoredTable, dict[str, bool]]
) -> TablePlan | str:
    """Return the plan for one table, given which columns are known to recur across tables.

    If that must first be known of another column, return its name instead.
    """
    (table, shared), notes = item, Notes()

    def is_shared(name: str) -> bool:
        """Return whether a column's values recur across tables, or raise if that is not known yet."""
        if name not in shared:
            raise _NeedsOtherTables(name)
        return shared[name]

    head, columns, candidates = _open_candidates(table, request, notes, staging)
    try:
        reader = find_roles(head, table.default_id, columns, candidates, request, is_shared)
    except _NeedsOtherTables as column:
        return str(column)
    times = reader.roles.time_names
    time_kinds = {name: candidates.kind(name) for name in times if len(times) > 1}
    allows_commas = bool(request.data.decimal) or numbers.has_comma(reader.numeric_columns())
    return TablePlan(reader.roles, time_kinds, allows_commas, notes)


def _is_shared(tables: Sequence[StoredTable], name: str, staging: Staging) -> bool:
    """Return whether the values of column `name` recur across the tables, by `is_mostly_shared`."""
    tables = [table for table in tables if name in table.names and table.size]
    if len({table.batches[0].types[table.names.index(name)] for table in tables}) > 1:
        raise NeedsWholeTable(f"column {name!r} has several types")
    groups = [table.batches for table in tables]
    all_batches = [batch for group in groups for batch in group]
    counts = count_rows([*groups, all_batches], frozenset([name]), staging)
    *per_table, overall = (distinct for distinct, _ in counts)
    return is_mostly_shared(overall, sum(per_table))


def _note_possible_ids(
    request: Request, irregular_times: bool, staging: Staging, item: tuple[StoredTable, list[str]]
) -> Notes:
    """Return notes on which unused columns of one table could be ids. `item` is the table and their names.

    With `irregular_times` (none, or some that repeat or go back), a column of any name is suspected.
    """
    table, unused = item
    _, _, candidates = _open_candidates(table, request, Notes(), staging)
    candidates.notes = Notes()
    note_possible_ids(candidates, unused, irregular_times=irregular_times)
    return candidates.notes
