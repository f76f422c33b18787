"""Reading the trajectories of a NetCDF file, a Zarr store or a Dataset, one partition at a time."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.errors import DataError
from gmmf.read.cells import timestamps
from gmmf.read.cells.cells import Cells, factorize_text
from gmmf.read.cells.quantities import SENTINELS, read_column
from gmmf.read.cells.times import read_time_columns
from gmmf.read.names import Request, fold_name
from gmmf.read.netcdf import calendars, packing, time_units
from gmmf.read.netcdf.stores import ArrayStore, DatasetStore
from gmmf.read.netcdf.structure import find_structure
from gmmf.read.notes import Notes
from gmmf.read.partitions import Partition, in_memory_partition
from gmmf.read.staging import Staging
from gmmf.read.time_order import hash_values, sort_and_deduplicate
from gmmf.tracks import Rows, ragged
from gmmf.tracks.geographic import is_projection
from gmmf.tracks.track_ranges import TrackRange, split_by_rows

PARTITION_CELLS = 1 << 18
"""The approximate number of rows, padding included, in a partition."""
_PARTITIONS_PER_TASK = 16
_INTERLEAVED_PARTITIONS = 8
"""Each partition of interleaved rows costs a pass over the file, so there are only about this many."""


class ArrayReader:
    """Reads the trajectories of one array store, in any layout."""

    def __init__(
        self, store: ArrayStore, request: Request, notes: Notes, default_id: str, *, alone: bool
    ) -> None:
        """Find the store's structure and its ids, without reading its observations.

        `default_id` names trajectories that have no ids. `alone` says that the run has no other file, so that
        plain numbers can serve as ids without clashing.
        """
        self.store, self.origin, self.alone = store, store.origin, alone
        self.structure = structure = find_structure(store, request, notes)
        self.layout, self.request = structure.layout, structure.request
        self.names = list(dict.fromkeys((*structure.time, *structure.columns.values())))
        self.column_names = [structure.names]
        self.timed = bool(structure.time)
        self.projected = structure.request.data.geographic is None
        """Whether the columns that [data.geographic] provides are there already."""
        self.time_offset = 0.0
        """Added to the times, when they join those of a file with another epoch."""
        count = len(self.layout.offsets) - 1
        if structure.ids is not None:
            self.ids = structure.ids
        elif self.layout.track_dim is None:
            self.ids = np.array([default_id], object) if default_id else np.arange(1)
        elif alone:
            self.ids = np.arange(count)
        else:
            self.ids = np.array([f"{default_id}/{i}" for i in range(count)], object)

    def epoch(self) -> calendars.Epoch | None:
        """Return what the times count from, if they are in a calendar with no real dates, such as 360_day."""
        if self.structure.is_gmmf_tracks and self.store.path:
            return next(iter(calendars.epochs_in_notes(self.store.attrs.get("gmmf_notes"))), None)
        unit, names = self.request.data.time_unit, self.structure.time
        return next(filter(None, (calendars.variable_epoch(self.store, name, unit) for name in names)), None)

    def partitions(self, notes: Notes, staging: Staging) -> list[Partition]:
        """Return the trajectories in partitions, which load on demand unless the data is small or in memory.

        This makes one pass over the data, to count the rows and to find bad cells before any filtering.
        """
        offsets, count = self.layout.offsets, len(self.ids)
        size = PARTITION_CELLS
        if self.layout.order is not None:
            size = max(size, offsets[-1] // _INTERLEAVED_PARTITIONS)
        ranges = split_by_rows(np.diff(offsets), size) or [(0, 0)]
        load_now = self.alone and len(ranges) == 1
        if isinstance(self.store, DatasetStore):
            load_now = self.store.in_memory(self.names)
        if load_now:
            return [in_memory_partition(self.load(0, count, notes))]
        # The index of interleaved rows is in memory, and too large to send with each task.
        paths = (self.store.path,) if self.store.path and self.layout.order is None else None
        on_workers = paths and len(ranges) > 1
        counts = (staging if on_workers else Staging()).map(self._scan, ranges, _PARTITIONS_PER_TASK)
        notes.extend(*(range_notes for _, _, range_notes in counts))
        return [
            Partition(self.ids[start:stop], lengths, dtype, partial(self.load, start, stop), paths)
            for (start, stop), (lengths, dtype, _) in zip(ranges, counts, strict=True)
        ]

    def _scan(self, tracks: TrackRange) -> tuple[Integers, np.dtype[Any], Notes]:
        """Read a range of trajectories, and return only their lengths, time dtype and notes."""
        notes = Notes()
        rows = self._load_times_only(*tracks, notes) or self.load(*tracks, notes)
        return rows.lengths, rows.time.dtype, notes

    def _load_times_only(self, start: int, stop: int, notes: Notes) -> Rows | None:
        """Return trajectories `start:stop` without columns, if their times alone give their lengths.

        This leaves the values of a lazy Dataset uncomputed. Returns None if the values are needed, as when
        two rows have the same time and may be repeats.
        """
        if not isinstance(self.store, DatasetStore) or not self.timed:
            return None
        if any(lookup.default is not None for lookup in self.request.data.lookup.values()):
            return None  # The rows that get the default must be counted in a note.
        raw = self.layout.cells(self.store, self.structure.time, start, stop)
        rows = self._decode_times(raw, start, stop, notes)
        rows = ragged.compress(rows, ~np.isnan(rows.time))
        return None if ragged.compare_to_previous(rows, np.less_equal).any() else rows

    def read_with_hashes(self, column: str) -> Rows:
        """Return all rows, with a hash of their unused variables in the extra column `column`.

        This is for joining them with rows from other readers. The hash is cut to the 53 bits of a float.
        """
        return self.load(0, len(self.ids), Notes(), column)

    def load(self, start: int, stop: int, notes: Notes | None = None, hash_column: str | None = None) -> Rows:
        """Return trajectories `start:stop`, without padding or exact repeats, and sorted by time.

        If `hash_column` is given, a column of that name is added, as `read_with_hashes` describes.
        """
        structure, locate, notes = self.structure, partial(self._locate, start), notes or Notes()
        raw = self.layout.cells(self.store, self.names, start, stop)
        rows = self._decode_times(raw, start, stop, notes)
        unpacked = {
            model_name: packing.unpack(raw[name], self.store.arrays[name], locate, notes)
            for model_name, name in structure.columns.items()
        }
        padding = self._undeclared_padding(raw, rows, unpacked)
        if padding is not None:
            rows = replace(rows, time=timestamps.mask_times(rows.time, padding))
            notes.count("Cells of padding with no fill value declared, left out", padding.sum())
            for model_name, cells in unpacked.items():
                if not cells.is_text:
                    unpacked[model_name] = cells.with_values(np.where(padding, np.nan, cells.values))
        self._read_columns(rows, unpacked, notes)
        if hash_column is not None:
            rows.columns[hash_column] = (self._hash_unused(start, stop, slice(None)) >> 11).astype(np.float64)
        is_geographic = self.request.model.spec.data.geographic
        if structure.is_gmmf_tracks and is_geographic and "projection" in self.store.arrays:
            rows.per_trajectory["projection"] = self._read_projections(start, stop)
        if not structure.time:
            return ragged.compress(rows, self._before_padding(rows))
        present = ~np.isnan(rows.time)
        if not present.all():
            names = self._per_row(self.request.observed)
            observed = np.any([~np.isnan(rows.columns[name]) for name in names], axis=0)
            Cells(rows.time, structure.time[0], locate).refuse(observed & ~present, timestamps.NO_TIME)
            rows = ragged.compress(rows, present)

        def hash_rows(index: Integers) -> NDArray[np.uint64]:
            """Return a hash of the unused variables on the rows at `index`, which does not count padding."""
            return self._hash_unused(start, stop, np.flatnonzero(present)[index])

        return sort_and_deduplicate(rows, notes, None if structure.is_gmmf_tracks else hash_rows)

    def _read_columns(self, rows: Rows, unpacked: dict[str, Cells], notes: Notes) -> None:
        """Fill `rows.columns` from the unpacked cells, in the model's order.

        Lookups come last, because their notes must not count padding, which the other columns may reveal.
        """
        lookups = [name for name in unpacked if name in self.request.data.lookup]
        for name in self.structure.names.request.columns:
            # The times are a placeholder that fixes the order. A column that only other files have is NaN.
            rows.columns[name] = rows.time if name in unpacked else np.full(len(rows.time), np.nan)
        for name in (name for name in unpacked if name not in lookups):
            rows.columns[name] = read_column(name, unpacked[name], self.request, notes)
        for name in lookups:
            is_data = ~np.isnan(rows.time) if self.timed else self._before_padding(rows)
            rows.columns[name] = read_column(name, unpacked[name], self.request, notes, rows=is_data)

    def _decode_times(self, raw: dict[str, NDArray[Any]], start: int, stop: int, notes: Notes) -> Rows:
        """Return trajectories `start:stop` with times decoded from `raw`, still padded, and no columns."""
        offsets = self.layout.offsets[start : stop + 1] - self.layout.offsets[start]
        arrays, data, locate = self.store.arrays, self.request.data, partial(self._locate, start)
        tracks = partial(ragged.track_indices, offsets)

        def component(name: str) -> Cells:
            """Return one of several variables that make up the time, as dates if it has CF time units."""
            if time_units.has_origin(arrays[name].text_attr("units")):
                return Cells(packing.unpack_times(raw[name], arrays[name], locate, data, notes), name, locate)
            return packing.unpack(raw[name], arrays[name], locate)

        names = self.structure.time
        if len(names) > 1:
            components = [replace(component(name), track_indices=tracks) for name in names]
            time = read_time_columns(components, data, notes)
        elif names:
            time = packing.unpack_times(raw[names[0]], arrays[names[0]], locate, data, notes, tracks)
        else:
            time = ragged.default_times(offsets)
        time = time + self.time_offset if self.time_offset else time
        return Rows(self.ids[start:stop], offsets, np.require(time, requirements=["C", "W"]), {})

    def _undeclared_padding(
        self, raw: dict[str, NDArray[Any]], rows: Rows, unpacked: dict[str, Cells]
    ) -> NDArray[np.bool_] | None:
        """Return a mask of the cells that pad a grid's trajectories with no fill value declared, or None.

        A writer may start from `zeros((tracks, steps))` or -999 and leave the ends untouched, as in the times
        `[10, 20, 0, 0]`. A cell counts if it comes after the trajectory's last real row, and its time and its
        observations are all missing, zero or sentinels. Cells that are missing throughout need no mask.
        """
        name = self.structure.time[0] if len(self.structure.time) == 1 else None
        if not (name and self.layout.is_grid and len(self.store.arrays[name].dims) > 1 and len(rows.time)):
            return None
        time, stored = rows.time.reshape(len(rows.ids), -1), raw[name].reshape(len(rows.ids), -1)
        numeric = stored.dtype.kind in "fiu"
        if not (np.isnan(time[:, -1]).any() or (numeric and _is_padding_value(stored[:, -1]).any())):
            return None
        unused, has_value = np.isnan(time), np.zeros(time.shape, bool)
        if numeric:
            # Zero is a fine time, so it is padding only after a later one.
            unused |= _is_padding_value(stored) & ((stored != 0) | (np.fmax.accumulate(stored, axis=1) > 0))
        for cells in (unpacked[model_name] for model_name in self._per_row(self.request.observed)):
            if cells.is_text or cells.values.dtype.kind not in "fiu":
                return None
            values = cells.values.reshape(time.shape)[unused]
            has_value[unused] |= ~np.isnan(values)
            unused[unused] = np.isnan(values) | _is_padding_value(values)
        padding = ~_up_to_last(~unused) & (has_value | ~np.isnan(time))
        return padding.ravel() if padding.any() else None

    def _per_row(self, names: Iterable[str]) -> list[str]:
        """Return those of the model's columns whose variables have a value for each cell.

        Only these show where the padding is. A value for a whole trajectory is broadcast over its padding
        too.
        """
        dims = {self.layout.row_dim, self.layout.track_dim if self.layout.is_grid else None} - {None}
        return [name for name in names if dims <= set(self.store.arrays[self.structure.columns[name]].dims)]

    def _before_padding(self, rows: Rows) -> NDArray[np.bool_]:
        """Return a mask of the real rows of untimed data: on a grid, up to each track's last value."""
        if not (self.layout.is_grid and self.layout.track_dim and len(rows.time)):
            return np.ones(len(rows.time), bool)
        names = self._per_row(name for name in rows.columns if name in self.structure.columns)
        present = [~np.isnan(rows.columns[name]) for name in names if name not in self.request.data.lookup]
        return _up_to_last(np.any(present, axis=0).reshape(len(rows.ids), -1)).ravel()

    def _hash_unused(self, start: int, stop: int, index: Any) -> NDArray[np.uint64]:
        """Return a hash of the unused variables, for the cells `index` of trajectories `start:stop`.

        Rows with equal times and values are exact repeats only if these hashes are equal too.
        """
        total = np.zeros(self.layout.offsets[stop] - self.layout.offsets[start], np.uint64)[index]
        for name, array in self.store.arrays.items():
            # A row's number, or the index of its trajectory, is not data.
            is_index = name == self.layout.row_dim or "instance_dimension" in array.attrs
            if name in self.names or is_index or self.layout.row_dim not in array.dims:
                continue
            if self.layout.covers(self.store, name):
                values = self.layout.cells(self.store, [name], start, stop)[name][index]
                total += hash_values(fold_name(name), values)
            elif not array.text_attr("bounds"):
                # Rows that may differ in a variable of more dimensions are not known to be repeats.
                # So give each its own hash, in the upper bits that `marked` keeps.
                return np.arange(len(total), dtype=np.uint64) * np.uint64(2048)
        return total

    def _read_projections(self, start: int, stop: int) -> NDArray[Any]:
        """Return the PROJ strings of trajectories `start:stop`, refusing any that gmmf did not make."""
        raw = self.store.read(["projection"], {"trajectory": slice(start, stop)})["projection"].ravel()
        codes, texts = factorize_text(packing.unpack(raw, self.store.arrays["projection"]))
        geographic = self.request.model.spec.data.geographic
        assert geographic
        if bad := [text for text in texts if text and not is_projection(text, geographic.unit)]:
            raise DataError(
                f"{self.store.origin}: the projection {bad[0][:100]!r} is not one that gmmf made in "
                f"{geographic.unit}. Open the original tracks again with this model."
            )
        return np.array(texts, object)[codes]

    def _locate(self, start: int, cell: int) -> str:
        """Return the file, trajectory and row of a cell that is counted from trajectory `start`."""
        track, row = self.layout.position(int(self.layout.offsets[start]) + cell)
        return f"{self.store.origin}, trajectory {str(self.ids[track])!r}, {self.layout.row_dim}[{row}]"


def _up_to_last(grid: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return a mask that is true in each row of `grid` up to and including its last true cell."""
    if grid[:, -1].all():
        return np.ones_like(grid)
    return np.logical_or.accumulate(grid[:, ::-1], axis=1)[:, ::-1]


def _is_padding_value(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Return a mask of the values that writers pad with: zero, and sentinels such as -999."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array([0, *SENTINELS], np.float32))
