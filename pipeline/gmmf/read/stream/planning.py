"""Finding the roles of each stored table's columns, by the same rules as for a table in memory."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from gmmf.errors import DataError
from gmmf.read.batch import NeedsWholeTable
from gmmf.read.cells import numbers
from gmmf.read.cells.time_kinds import TimeKind
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.roles.candidates import Candidates, RunCounts
from gmmf.read.roles.ids import note_possible_ids
from gmmf.read.staging import Staging
from gmmf.read.stream.batches import BATCHES_PER_TASK, StoredTable, load_head
from gmmf.read.stream.candidates import StoredCandidates, count_rows
from gmmf.read.table.columns import ColumnRoles, find_roles, match_columns
from gmmf.read.table.input_table import InputTable


class TablePlan(NamedTuple):
    """The decisions about a whole table that are needed to convert any batch of it."""

    roles: ColumnRoles
    time_kinds: dict[str, TimeKind]
    """The kind of each time column, if the time has several."""
    allows_commas: bool
    """False if a comma in a later row's number could change the decimal mark."""
    notes: Notes


_Counts = dict[tuple[str, ...], RunCounts]
"""The answers of `Candidates.count_across`, by the columns that were asked about."""


class _NeedsOtherTables(Exception):
    """Raised with the names of some columns, if a worker must know how their values recur in other tables."""


class _Attempt(NamedTuple):
    """What a worker reports of one table."""

    outcome: TablePlan | DataError | _NeedsOtherTables
    shown: list[str]
    """The conventions that the table has shown."""


def plan_tables(tables: Sequence[StoredTable], request: Request, staging: Staging) -> list[TablePlan]:
    """Return the plan for converting each table, which has the roles of its columns.

    A worker sees one table. If it needs to know whether a column's values recur in the others, as the ids in
    a series of snapshots do, that is answered here, and the table is tried again. So is any table to which
    the conventions of the others are news.
    """
    counts: _Counts = {}
    attempts: dict[int, _Attempt] = {}

    def plan(pending: list[int], request: Request) -> None:
        """Try the tables with these indices, until none has a question about the others."""
        while pending:
            items = [(tables[i], counts) for i in pending]
            attempts.update(
                zip(pending, _map_tables(partial(_plan_table, request), items, staging), strict=True)
            )
            asked = {
                i: ask.args for i in pending if isinstance(ask := attempts[i].outcome, _NeedsOtherTables)
            }
            counts.update({names: _count_across(tables, names, staging) for names in set(asked.values())})
            pending = list(asked)

    plan(list(range(len(tables))), request)
    conventions, outdated = request.conventions.share([attempt.shown for attempt in attempts.values()])
    plan(outdated, replace(request, conventions=conventions))
    plans = []
    for outcome, _ in attempts.values():
        if isinstance(outcome, Exception):
            raise outcome
        plans.append(outcome)
    return plans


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


def _plan_table(request: Request, staging: Staging, item: tuple[StoredTable, _Counts]) -> _Attempt:
    """Try to plan one table, given the counts that are known of the columns across all the tables."""
    (table, counts), notes = item, Notes()

    def count_across(names: tuple[str, ...]) -> RunCounts:
        """Return the counts of some columns across the tables, or raise if they are not known yet."""
        if names not in counts:
            raise _NeedsOtherTables(*names)
        return counts[names]

    head, columns, candidates = _open_candidates(table, request, notes, staging)
    candidates.count_across = count_across
    try:
        reader = find_roles(head, table.default_id, columns, candidates, request)
    except (DataError, _NeedsOtherTables) as error:
        return _Attempt(error, candidates.shown)
    times = reader.roles.time_names
    time_kinds = {name: candidates.kind(name) for name in times if len(times) > 1}
    allows_commas = bool(request.data.decimal) or reader.has_comma()
    return _Attempt(TablePlan(reader.roles, time_kinds, allows_commas, notes), candidates.shown)


def _count_across(tables: Sequence[StoredTable], names: tuple[str, ...], staging: Staging) -> RunCounts:
    """Count the distinct rows of some columns over the tables that have them."""
    tables = [table for table in tables if set(names) <= set(table.names) and table.size]
    for name in names:
        if len({table.batches[0].types[table.names.index(name)] for table in tables}) > 1:
            raise NeedsWholeTable(f"column {name!r} has several types")
    groups = [table.batches for table in tables]
    all_batches = [batch for group in groups for batch in group]
    counts = count_rows([*groups, all_batches], frozenset(names), staging)
    *per_table, overall = (distinct for distinct, _ in counts)
    keyed = [table for table, distinct in zip(tables, per_table, strict=True) if distinct == table.size]
    repeating = [batch for table in tables if table not in keyed for batch in table.batches]
    if not (keyed and repeating):
        return RunCounts(overall, sum(per_table))
    groups = [repeating, *(repeating + table.batches for table in keyed)]
    alone, *joined = (distinct for distinct, _ in count_rows(groups, frozenset(names), staging))
    continuing = [
        table.origin for table, n in zip(keyed, joined, strict=True) if 2 * (n - alone) <= table.size
    ]
    return RunCounts(overall, sum(per_table), frozenset(continuing))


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
