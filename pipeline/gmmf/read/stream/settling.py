"""The roles of each table's columns, found by the rules that serve a table in memory."""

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
from gmmf.read.stream.pieces import PIECES_A_TASK, Split, first_rows
from gmmf.read.stream.survey import Surveyed, tallies
from gmmf.read.table.columns import ColumnRoles, find_roles, match_columns
from gmmf.read.table.input_table import InputTable
from gmmf.read.table.reader import is_mostly_shared


class Settled(NamedTuple):
    roles: ColumnRoles
    kinds: dict[str, TimeKind]
    """Those of the parts of a time."""
    allows_commas: bool
    """False where a comma in a later row could change the decimal mark."""
    notes: Notes


class _Asked(Exception):
    """Whether this column's values recur in the other tables, which a worker cannot tell."""


def settle(tables: Sequence[Split], request: Request, staging: Staging) -> list[Settled]:
    shared: dict[str, bool] = {}
    found: list[Any] = [""] * len(tables)
    while waiting := [i for i, one in enumerate(found) if isinstance(one, str)]:
        for name in {found[i] for i in waiting} - {""}:
            shared[name] = _is_shared(tables, name, staging)
        answers = _each_table(partial(_settle, request), [(tables[i], shared) for i in waiting], staging)
        for i, answer in zip(waiting, answers, strict=True):
            found[i] = answer
    return found


def doubts(
    tables: Sequence[Split],
    roles: Sequence[ColumnRoles],
    request: Request,
    staging: Staging,
    *,
    irregular_times: bool,
) -> list[Notes]:
    """The notes on tables with no ids that may yet be of several trajectories."""
    items = [
        (table, own.unused)
        for table, own in zip(tables, roles, strict=True)
        if own.unused and not own.id_name
    ]
    return _each_table(partial(_doubt, request, irregular_times), items, staging)


def _each_table(
    function: Callable[..., Any], items: Sequence[tuple[Split, Any]], staging: Staging
) -> list[Any]:
    """The passes over a long table are shared out. Shorter tables are shared out themselves."""
    is_long = [len(table.pieces) > 4 * PIECES_A_TASK for table, _ in items]
    short = [item for item, long in zip(items, is_long, strict=True) if not long]
    found = iter(staging.map(partial(function, Staging()), short, 2 * PIECES_A_TASK))
    return [
        function(staging, item) if long else next(found) for item, long in zip(items, is_long, strict=True)
    ]


def _candidates(
    table: Split, request: Request, notes: Notes, staging: Staging
) -> tuple[InputTable, dict[str, str], Candidates]:
    is_whole = len(table.pieces) == 1
    head = table.pieces[0].table() if is_whole else first_rows(table.pieces, numbers.DECIMAL_SAMPLE_ROWS)
    columns, among = match_columns(replace(head, origin=table.origin), request, notes)
    if is_whole:
        return head, columns, among
    if sum(map(bool, head.distinct_names())) < sum(map(bool, head.names)):
        raise NeedsWholeTable("a column may be a copy of its namesake")
    return head, columns, Surveyed(among, table.pieces, staging)


def _settle(request: Request, staging: Staging, item: tuple[Split, dict[str, bool]]) -> Settled | str:
    """A name, if it must first be known whether that column is shared."""
    table, shared = item

    def is_shared(name: str) -> bool:
        if name not in shared:
            raise _Asked(name)
        return shared[name]

    head, columns, among = _candidates(table, request, notes := Notes(), staging)
    try:
        part = find_roles(head, table.name, columns, among, request, is_shared)
    except _Asked as name:
        return str(name)
    times = part.roles.time_names
    kinds = {name: among.kind(name) for name in times if len(times) > 1}
    allows_commas = bool(request.data.decimal) or numbers.has_comma(part.numeric_columns())
    return Settled(part.roles, kinds, allows_commas, notes)


def _is_shared(tables: Sequence[Split], name: str, staging: Staging) -> bool:
    having = [table for table in tables if name in table.names and table.size]
    if len({table.pieces[0].types[table.names.index(name)] for table in having}) > 1:
        raise NeedsWholeTable(f"column {name!r} has several types")
    groups = [table.pieces for table in having]
    *each, whole = tallies(
        [*groups, [piece for some in groups for piece in some]], frozenset([name]), staging
    )
    return is_mostly_shared(whole[0], sum(distinct for distinct, _ in each))


def _doubt(request: Request, irregular_times: bool, staging: Staging, item: tuple[Split, list[str]]) -> Notes:
    table, unread = item
    among = _candidates(table, request, Notes(), staging)[2]
    among.notes = Notes()
    note_possible_ids(among, unread, irregular_times=irregular_times)
    return among.notes
