"""Reading the trajectories of a NetCDF file or a Dataset, a page at a time."""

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
from gmmf.read.cells.time_columns import read_time_columns
from gmmf.read.names import Request, fold
from gmmf.read.netcdf import calendars, packing, time_units
from gmmf.read.netcdf.stores import ArrayStore, DatasetStore
from gmmf.read.netcdf.structure import find_structure
from gmmf.read.notes import Notes
from gmmf.read.paged import Page, held
from gmmf.read.staging import Staging
from gmmf.read.tidying import hashed, tidy
from gmmf.tracks import Rows, ragged
from gmmf.tracks.geographic import is_projection
from gmmf.tracks.track_ranges import TrackRange, split_by_rows

PARTITION_CELLS = 1 << 18
_PAGES_A_TASK = 16
_INTERLEAVED_PAGES = 8
"""Each page of interleaved rows costs a pass over the file, so there are only about this many."""


class ArrayReader:
    def __init__(self, store: ArrayStore, request: Request, notes: Notes, name: str, *, alone: bool) -> None:
        """`name` stands in for missing ids. `alone` says that no other file is read with this one."""
        self.store, self.origin, self.alone = store, store.origin, alone
        self.structure = found = find_structure(store, request, notes)
        self.layout, self.request = found.layout, found.request
        self.names = list(dict.fromkeys((*found.time, *found.columns.values())))
        self.catalogues = [found.names]
        self.timed = bool(found.time)
        self.projected = found.request.data.geographic is None
        """Whether the columns that [data.geographic] provides are there already."""
        self.time_offset = 0.0
        """Added to the times, where they join others that count from another epoch."""
        count = len(self.layout.offsets) - 1
        if found.ids is not None:
            self.ids = found.ids
        elif self.layout.track_dim is None:
            self.ids = np.array([name], object) if name else np.arange(1)
        else:
            self.ids = np.arange(count) if alone else np.array([f"{name}/{i}" for i in range(count)], object)

    def epoch(self) -> calendars.Epoch | None:
        """What the times count from, if their calendar has no real dates."""
        if self.structure.is_ours and self.store.path:
            return next(iter(calendars.epochs_in_notes(self.store.attrs.get("gmmf_notes"))), None)
        unit, names = self.request.data.time_unit, self.structure.time
        return next(filter(None, (calendars.variable_epoch(self.store, name, unit) for name in names)), None)

    def pages(self, notes: Notes, staging: Staging) -> list[Page]:
        """Go through the data once, to count the rows and to find bad cells before any work is done."""
        offsets, count = self.layout.offsets, len(self.ids)
        size = (
            PARTITION_CELLS
            if self.layout.order is None
            else max(PARTITION_CELLS, offsets[-1] // _INTERLEAVED_PAGES)
        )
        ranges = split_by_rows(np.diff(offsets), size) or [(0, 0)]
        if isinstance(self.store, DatasetStore):
            if self.store.in_memory(self.names):
                return [held(self.load(0, count, notes))]
        elif self.alone and len(ranges) == 1:
            return [held(self.load(0, count, notes))]
        # The index of interleaved rows is in memory, and too large to send with each task.
        paths = (self.store.path,) if self.store.path and self.layout.order is None else None
        is_sent = paths and len(ranges) > 1
        counts = (staging if is_sent else Staging()).each(self._count, ranges, _PAGES_A_TASK)
        notes.extend(*(found for _, _, found in counts))
        return [
            Page(self.ids[start:stop], lengths, dtype, partial(self.load, start, stop), paths)
            for (start, stop), (lengths, dtype, _) in zip(ranges, counts, strict=True)
        ]

    def _count(self, span: TrackRange) -> tuple[Integers, np.dtype[Any], Notes]:
        notes = Notes()
        rows = self._times_alone(*span, notes) or self.load(*span, notes)
        return rows.lengths, rows.time.dtype, notes

    def _times_alone(self, start: int, stop: int, notes: Notes) -> Rows | None:
        """Rows without columns, where the times settle their number: a lazy Dataset is left uncomputed."""
        if not isinstance(self.store, DatasetStore) or not self.timed:
            return None
        if any(lookup.default is not None for lookup in self.request.data.lookup.values()):
            return None  # The rows that take it are to be counted.
        rows = self._timed(
            self.layout.cells(self.store, self.structure.time, start, stop), start, stop, notes
        )
        rows = ragged.compress(rows, ~np.isnan(rows.time))
        return None if ragged.compare_to_previous(rows, np.less_equal).any() else rows

    def load(self, start: int, stop: int, notes: Notes | None = None) -> Rows:
        return self._load(start, stop, notes or Notes(), None)

    def marked(self, column: str) -> Rows:
        """All rows, with one more column that differs wherever the variables left unread do."""
        return self._load(0, len(self.ids), Notes(), column)

    def _load(self, start: int, stop: int, notes: Notes, mark_column: str | None) -> Rows:
        found, place = self.structure, partial(self._place, start)
        raw = self.layout.cells(self.store, self.names, start, stop)
        rows = self._timed(raw, start, stop, notes)
        unpacked = {
            ours: packing.unpack(raw[name], self.store.arrays[name], name, place, notes)
            for ours, name in found.columns.items()
        }
        if (filler := self._filler(raw, rows, unpacked)) is not None:
            rows = replace(rows, time=timestamps.mask_times(rows.time, filler))
            notes.count("Cells of padding with no fill value declared, left out", filler.sum())
            for ours, cells in unpacked.items():
                if not cells.is_text:
                    unpacked[ours] = cells.with_values(np.where(filler, np.nan, cells.values))
        self._read_columns(rows, unpacked, notes)
        if mark_column is not None:
            rows.columns[mark_column] = (self._marks(start, stop, slice(None)) >> 11).astype(np.float64)
        if found.is_ours and "projection" in self.store.arrays and self.request.model.spec.data.geographic:
            rows.per_trajectory["projection"] = self._projections(start, stop)
        if not found.time:
            return ragged.compress(rows, self._before_padding(rows))
        present = ~np.isnan(rows.time)
        if not present.all():
            observed = np.any([~np.isnan(rows.columns[name]) for name in self._own(self.request.observed)], 0)
            Cells(rows.time, found.time[0], place).refuse(observed & ~present, timestamps.NO_TIME)
            rows = ragged.compress(rows, present)

        def marks(index: Integers) -> NDArray[np.uint64]:
            return self._marks(start, stop, np.flatnonzero(present)[index])

        return tidy(rows, notes, None if found.is_ours else marks)

    def _read_columns(self, rows: Rows, unpacked: dict[str, Cells], notes: Notes) -> None:
        lookups = [ours for ours in unpacked if ours in self.request.data.lookup]
        for ours in self.structure.names.request.columns:
            # This keeps the model's order, and stands for the columns that only other files have.
            rows.columns[ours] = rows.time if ours in unpacked else np.full(len(rows.time), np.nan)
        for ours in (ours for ours in unpacked if ours not in lookups):
            rows.columns[ours] = read_column(ours, unpacked[ours], self.request, notes)
        for ours in lookups:
            real = ~np.isnan(rows.time) if self.timed else self._before_padding(rows)
            rows.columns[ours] = read_column(ours, unpacked[ours], self.request, notes, rows=real)

    def _timed(self, raw: dict[str, NDArray[Any]], start: int, stop: int, notes: Notes) -> Rows:
        offsets = self.layout.offsets[start : stop + 1] - self.layout.offsets[start]
        arrays, data, place = self.store.arrays, self.request.data, partial(self._place, start)
        owners = partial(ragged.track_indices, offsets)

        def part(name: str) -> Cells:
            if time_units.has_origin(arrays[name].text_attr("units")):
                return Cells(
                    packing.unpack_times(raw[name], arrays[name], name, place, data, notes), name, place
                )
            return packing.unpack(raw[name], arrays[name], name, place)

        if len(names := self.structure.time) > 1:
            time = read_time_columns([replace(part(name), owners=owners) for name in names], data, notes)
        elif names:
            time = packing.unpack_times(raw[names[0]], arrays[names[0]], names[0], place, data, notes, owners)
        else:
            time = ragged.default_times(offsets)
        time = time + self.time_offset if self.time_offset else time
        return Rows(self.ids[start:stop], offsets, np.require(time, requirements=["C", "W"]), {})

    def _filler(
        self, raw: dict[str, NDArray[Any]], rows: Rows, unpacked: dict[str, Cells]
    ) -> NDArray[np.bool_] | None:
        """Where a grid ends its trajectories with zeros or the like of -999, and no attribute says so."""
        name = self.structure.time[0] if len(self.structure.time) == 1 else None
        if not (name and self.layout.is_grid and len(self.store.arrays[name].dims) > 1 and len(rows.time)):
            return None
        time, stored = rows.time.reshape(len(rows.ids), -1), raw[name].reshape(len(rows.ids), -1)
        numeric = stored.dtype.kind in "fiu"
        if not (np.isnan(time[:, -1]).any() or (numeric and _is_filler(stored[:, -1]).any())):
            return None
        unused, shown = np.isnan(time), np.zeros(time.shape, bool)
        if numeric:
            # Zero is a fine time, so it is padding only after a later one.
            unused |= _is_filler(stored) & ((stored != 0) | (np.fmax.accumulate(stored, axis=1) > 0))
        for cells in (unpacked[ours] for ours in self._own(self.request.observed)):
            if cells.is_text or cells.values.dtype.kind not in "fiu":
                return None
            values = cells.values.reshape(time.shape)[unused]
            shown[unused] |= ~np.isnan(values)
            unused[unused] = np.isnan(values) | _is_filler(values)
        found = ~_up_to_last(~unused) & (shown | ~np.isnan(time))
        return found.ravel() if found.any() else None

    def _own(self, names: Iterable[str]) -> list[str]:
        """Those of our columns whose values belong to single rows, and so are absent from padding."""
        dims = {self.layout.row_dim, self.layout.track_dim if self.layout.is_grid else None} - {None}
        return [name for name in names if dims <= set(self.store.arrays[self.structure.columns[name]].dims)]

    def _before_padding(self, rows: Rows) -> NDArray[np.bool_]:
        """With no times, a trajectory on a grid ends at its last value."""
        if not (self.layout.is_grid and self.layout.track_dim and len(rows.time)):
            return np.ones(len(rows.time), bool)
        names = self._own(name for name in rows.columns if name in self.structure.columns)
        given = [~np.isnan(rows.columns[name]) for name in names if name not in self.request.data.lookup]
        return _up_to_last(np.any(given, axis=0).reshape(len(rows.ids), -1)).ravel()

    def _marks(self, start: int, stop: int, index: Any) -> NDArray[np.uint64]:
        total = np.zeros(self.layout.offsets[stop] - self.layout.offsets[start], np.uint64)[index]
        for name, array in self.store.arrays.items():
            # A row's number, or the index of its trajectory, is no part of what it says.
            numbering = name == self.layout.row_dim or "instance_dimension" in array.attrs
            if name in self.names or numbering or self.layout.row_dim not in array.dims:
                continue
            if self.layout.covers(self.store, name):
                values = self.layout.cells(self.store, [name], start, stop)[name][index]
                total += hashed({fold(name): values}, len(total))
            elif not array.text_attr("bounds"):
                # Rows that may differ in a variable of more dimensions are not known to be repeats.
                return np.arange(len(total), dtype=np.uint64) * np.uint64(2048)
        return total

    def _projections(self, start: int, stop: int) -> NDArray[Any]:
        raw = self.store.read(["projection"], {"trajectory": slice(start, stop)})["projection"].ravel()
        codes, texts = factorize_text(packing.unpack(raw, self.store.arrays["projection"], "projection", str))
        geographic = self.request.model.spec.data.geographic
        assert geographic
        if bad := [text for text in texts if text and not is_projection(text, geographic.unit)]:
            raise DataError(
                f"{self.store.origin}: the projection {bad[0][:100]!r} is not one that gmmf made in "
                f"{geographic.unit}. Open the original tracks again with this model."
            )
        return np.array(texts, object)[codes]

    def _place(self, start: int, cell: int) -> str:
        track, row = self.layout.position(int(self.layout.offsets[start]) + cell)
        return f"{self.store.origin}, trajectory {str(self.ids[track])!r}, {self.layout.row_dim}[{row}]"


def _up_to_last(grid: NDArray[np.bool_]) -> NDArray[np.bool_]:
    if grid[:, -1].all():
        return np.ones_like(grid)
    return np.logical_or.accumulate(grid[:, ::-1], axis=1)[:, ::-1]


def _is_filler(values: NDArray[Any]) -> NDArray[np.bool_]:
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array([0, *SENTINELS], np.float32))
