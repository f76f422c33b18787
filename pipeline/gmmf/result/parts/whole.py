"""The Dataset that one file would hold, read from the parts as its values are asked for."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from gmmf.array_types import Integers
from gmmf.result.dataset import read_dtype, to_dataset
from gmmf.result.parts.snapshot import Snapshot
from gmmf.result.variables import AS_STORED
from gmmf.tracks import ragged
from gmmf.tracks.padding import missing_value
from gmmf.tracks.records import Records, concatenate, take


def whole(snapshot: Snapshot) -> xr.Dataset:
    """Closing it closes the snapshot."""
    found = xr.open_dataset(snapshot.folder, engine=_Backend, cache=False, snapshot=snapshot)
    found.encoding["source"] = str(snapshot.folder)
    return found


class _Backend(BackendEntrypoint):
    def open_dataset(self, _: Any, *, snapshot: Snapshot, **__: Any) -> xr.Dataset:  # type: ignore[override]
        definition, pieces = snapshot.definition, _Pieces(snapshot)
        arrays = {
            name: indexing.LazilyIndexedArray(_Rows(pieces, name)) if field.on_rows else snapshot.tracks[name]
            for name, field in definition.fields.items()
            if name not in definition.known
        }
        found = to_dataset(definition, arrays)
        for name in arrays:
            found.variables[name].encoding[AS_STORED] = definition.sizes["step"]
        found.set_close(snapshot.close)
        return found


class _Pieces:
    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot

    @cached_property
    def table(self) -> Records:
        """All that are live, by trajectory."""
        none = np.zeros(0, np.int64)
        found = [dict.fromkeys(("part", "which", "first_step", "row_count", "row"), none)]
        for live in self.snapshot.live(np.arange(len(self.snapshot.tracks["id"]))):
            found.append(live._asdict() | {"part": np.full(len(live.which), live.part)})
        table = concatenate(found)
        return take(table, np.argsort(table["which"], kind="stable"))


class _Rows(BackendArray):
    """A variable on (trajectory, step, ...)."""

    def __init__(self, pieces: _Pieces, name: str) -> None:
        definition = pieces.snapshot.definition
        self._pieces, self._name, self._field = pieces, name, definition.fields[name]
        self.shape = tuple(definition.sizes[dim] for dim in self._field.dims)
        self.dtype = read_dtype(self._field)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        """xarray gives places that ascend."""
        tracks, steps, *rest = places = [*map(_places, key, self.shape)]
        found = np.full([len(some) for some in places], missing_value(self.dtype))
        table = self._pieces.table
        low, high = (np.searchsorted(table["which"], tracks, side) for side in ("left", "right"))
        if self._name.startswith("smoothed_"):  # Under smooth_lag, rows from before a failure are not redone.
            high = np.where(self._pieces.snapshot.tracks["status"][tracks], low, high)
        pieces = take(table, ragged.ranges(low, high - low)) | {
            "line": np.repeat(np.arange(len(tracks)), high - low)
        }
        pieces["low"] = np.searchsorted(steps, pieces["first_step"])
        pieces["row_count"] = (
            np.searchsorted(steps, pieces["first_step"] + pieces["row_count"]) - pieces["low"]
        )
        order = np.argsort(pieces["part"], kind="stable")
        order = order[pieces["row_count"][order] > 0]
        for group in (
            np.split(order, np.flatnonzero(np.diff(pieces["part"][order])) + 1) if len(order) else ()
        ):
            some = take(pieces, group)
            columns = ragged.ranges(some["low"], some["row_count"])
            rows = np.repeat(some["row"] - some["first_step"], some["row_count"]) + steps[columns]
            values = self._values(int(some["part"][0]), rows)
            for axis, (wanted, given) in enumerate(zip(rest, key[2:], strict=True), 1):
                if not (isinstance(given, slice) and len(wanted) == values.shape[axis]):
                    values = values.take(wanted, axis)
            found[np.repeat(some["line"], some["row_count"]), columns] = values
        return found[tuple(slice(None) if isinstance(given, slice) or np.ndim(given) else 0 for given in key)]

    def _values(self, part: int, rows: Integers) -> NDArray[Any]:
        snapshot = self._pieces.snapshot
        if self._field.on_components:
            stored, sizes = snapshot.components(part, self._name, rows)
            padded = np.full((len(rows), *self.shape[2:]), np.nan, self.dtype)
            padded[np.arange(self.shape[2]) < sizes[:, None]] = stored
            return padded
        stored = snapshot.read(part, self._name, rows)
        if self.dtype.kind == "M":
            return stored.view(self.dtype)
        return np.where(stored == self._field.fill, np.nan, stored) if stored.dtype.kind == "i" else stored


def _places(key: Any, size: int) -> Integers:
    return np.arange(*key.indices(size)) if isinstance(key, slice) else np.atleast_1d(key) % size
