"""Reading tables in memory into trajectories: grouped by id, sorted by time, and without exact repeats."""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.errors import DataError
from gmmf.read import union
from gmmf.read.cells import dates
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.partitions import Partition, in_memory_partition
from gmmf.read.roles.candidates import Candidates, RunCounts
from gmmf.read.roles.ids import note_possible_ids
from gmmf.read.table.columns import ColumnReader, apply_fixed_roles, find_roles, match_columns
from gmmf.read.table.input_table import InputTable
from gmmf.read.time_order import sort_and_deduplicate
from gmmf.tracks import Rows, offsets_of, ragged

JOINED_NOTE = "Trajectories joined from several tables"
EMPTY_NOTE = "Tables with no rows"


def shared_date_order(notes: Notes) -> str:
    """Return the order of day and month that the tables have shown, or "" if none has or they disagree."""
    orders = list(notes.details.get(dates.ORDER_LABEL, ()))
    return orders[0] if len(orders) == 1 else ""


def _count_across(tables: list[InputTable], names: tuple[str, ...]) -> RunCounts:
    """Count the distinct rows of some columns, over the tables that have them."""
    tables = [table for table in tables if set(names) <= set(table.names)]
    texts = ([table.cells(name).to_text().to_pylist() for name in names] for table in tables)
    rows = [set(zip(*columns, strict=True)) for columns in texts]
    pairs = list(zip(tables, rows, strict=True))
    repeated = set[Any]().union(*(own for table, own in pairs if len(own) < table.size))
    continuing = [table.origin for table, own in pairs if 2 * len(own & repeated) >= len(own) == table.size]
    return RunCounts(len(set[Any]().union(*rows)), sum(map(len, rows)), frozenset(continuing))


class TableReader:
    """Reads all the tables of a run together, since an id or a way of writing dates may span them."""

    projected = False

    def __init__(self, tables: list[tuple[InputTable, str]], request: Request, notes: Notes) -> None:
        """Find the roles of each table's columns. Each table comes with the id of rows that have none."""
        self.request, self.origin, self.notes = request, tables[0][0].origin, notes

        count_across = cache(partial(_count_across, [table for table, _ in tables]))

        def plan(index: int, request: Request) -> tuple[ColumnReader | DataError, Candidates]:
            """Return a table's reader, or an error that the others may yet avert, and its candidates."""
            (table, name), table_notes = tables[index], Notes()
            request = apply_fixed_roles(request, table, table_notes)
            columns, candidates = match_columns(table, request, table_notes)
            candidates.count_across = count_across
            try:
                return find_roles(table, name, columns, candidates, request), candidates
            except DataError as error:
                return error, candidates

        plans = [plan(index, request) for index in range(len(tables))]
        conventions, outdated = request.conventions.share([candidates.shown for _, candidates in plans])
        for index in outdated:
            plans[index] = plan(index, replace(request, conventions=conventions))
        self.candidates: dict[ColumnReader, Candidates] = {}
        for reader, candidates in plans:
            if isinstance(reader, DataError):
                raise reader
            notes.extend(candidates.notes)
            candidates.notes, self.candidates[reader] = notes, candidates
        readers = list(self.candidates)
        self.readers = [reader for reader in readers if reader.table.size] or readers[:1]
        notes.count(EMPTY_NOTE, len(readers) - len(self.readers))
        self.column_names = [self.candidates[reader].names for reader in self.readers]
        self.timed = bool(self.readers[0].roles.time_names)
        self.starts = offsets_of(np.array([reader.table.size * reader.repeats for reader in self.readers]))

    def partitions(self, notes: Notes) -> list[Partition]:
        """Return all the trajectories as one partition in memory, sorted and without exact repeats."""
        rows, order = self._group_by_id(notes)
        irregular_times = not self.timed or bool(ragged.compare_to_previous(rows, np.less_equal).any())
        for reader in self.readers:
            if not reader.roles.id_name and not reader.wide_columns:
                note_possible_ids(
                    self.candidates[reader], reader.roles.unused, irregular_times=irregular_times
                )
        if not self.timed:
            return [in_memory_partition(replace(rows, time=ragged.default_times(rows.offsets)))]
        return [
            in_memory_partition(
                sort_and_deduplicate(rows, notes, lambda index: self._hash_unused(order[index]))
            )
        ]

    def read_with_hashes(self, column: str) -> Rows:
        """Return all rows, unsorted, with a hash of their unused cells in the extra column `column`.

        This is for joining them with rows from other readers. The hash is cut to the 53 bits of a float.
        """
        rows, order = self._group_by_id(Notes())
        hashes = (self._hash_unused(order) >> 11).astype(np.float64)
        return replace(rows, columns=rows.columns | {column: hashes})

    def _group_by_id(self, notes: Notes) -> tuple[Rows, Integers]:
        """Read all tables and group the rows by id. Also return each row's index before grouping."""
        table_codes, table_ids = zip(*(reader.read_ids() for reader in self.readers), strict=True)
        codes, ids = pd.factorize(np.array([name for items in table_ids for name in items], object))
        firsts = offsets_of(np.array([len(items) for items in table_ids]))
        shifted = [items + first for items, first in zip(table_codes, firsts, strict=False)]
        tracks = codes[np.concatenate(shifted)]
        if len(self.readers) > 1:
            notes.count(JOINED_NOTE, (np.bincount(codes) > 1).sum())
        columns = {
            name: np.concatenate([reader.read_values(name, notes) for reader in self.readers])
            for name in self.request.columns
        }
        ids = ids[: len(tracks)]
        return ragged.regroup(Rows(ids, self.starts, self._read_times(), columns), ids, tracks)

    def _read_times(self) -> NDArray[Any]:
        """Return the times of all tables end to end.

        A table whose dates are ambiguous, such as one of `01/02/2024` alone, is read again with the order of
        day and month that the others show.
        """
        parsed: dict[ColumnReader, NDArray[Any]] = {}
        for reader in self.readers:
            with suppress(dates.AmbiguousDates):
                parsed[reader] = reader.read_times(self.notes)
        order, kinds = shared_date_order(self.notes), []
        for reader in self.readers:
            if reader not in parsed:
                parsed[reader] = reader.read_times(self.notes, order)
            kinds.append(
                (
                    reader.table.origin,
                    union.describe_times(parsed[reader].dtype, bool(reader.roles.time_names)),
                )
            )
        union.check_times(kinds)
        return np.concatenate([parsed[reader] for reader in self.readers])

    def _hash_unused(self, index: Integers) -> NDArray[np.uint64]:
        """Return a hash of the unused cells of the rows at `index` in the tables end to end."""
        hashes = np.zeros(len(index), np.uint64)
        tables = np.searchsorted(self.starts, index, "right") - 1
        for number, rows in pd.Series(tables).groupby(tables).indices.items():
            hashes[rows] = self.readers[number].hash_unused(index[rows] - self.starts[number])
        return hashes
