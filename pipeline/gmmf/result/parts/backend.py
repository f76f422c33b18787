"""An xarray backend that shows a result in parts as the Dataset that one file would hold."""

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


def open_parts(snapshot: Snapshot) -> xr.Dataset:
    """Open a snapshot as a lazy Dataset. Closing the Dataset closes the snapshot."""
    out = xr.open_dataset(snapshot.folder, engine=_Backend, cache=False, snapshot=snapshot)
    out.encoding["source"] = str(snapshot.folder)
    return out


class _Backend(BackendEntrypoint):
    """The entry point through which xarray opens a snapshot."""

    def open_dataset(self, _: Any, *, snapshot: Snapshot, **__: Any) -> xr.Dataset:  # type: ignore[override]
        """Build the Dataset, with lazy variables on rows and the others from the index."""
        definition, pieces = snapshot.definition, _PieceIndex(snapshot)
        arrays = {
            name: indexing.LazilyIndexedArray(_LazyVariable(pieces, name))
            if field.on_rows
            else snapshot.tracks[name]
            for name, field in definition.fields.items()
            if name not in definition.known
        }
        out = to_dataset(definition, arrays)
        for name in arrays:
            out.variables[name].encoding[AS_STORED] = definition.sizes["step"]
        out.set_close(snapshot.close)
        return out


class _PieceIndex:
    """Where every trajectory's rows lie among the parts. It is built when values are first read."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot

    @cached_property
    def table(self) -> Records:
        """The part, trajectory, steps and first row of every live piece, sorted by trajectory."""
        none = np.zeros(0, np.int64)
        out = [dict.fromkeys(("part", "which", "first_step", "row_count", "row"), none)]
        for live in self.snapshot.live(np.arange(len(self.snapshot.tracks["id"]))):
            out.append(live._asdict() | {"part": np.full(len(live.which), live.part)})
        table = concatenate(out)
        return take(table, np.argsort(table["which"], kind="stable"))


class _LazyVariable(BackendArray):
    """A variable on (trajectory, step, ...) that reads only the parts that an indexing touches."""

    def __init__(self, pieces: _PieceIndex, name: str) -> None:
        """Take the shape and the type of the variable `name` from the result's definition."""
        definition = pieces.snapshot.definition
        self._pieces, self._name, self._field = pieces, name, definition.fields[name]
        self.shape = tuple(definition.sizes[dim] for dim in self._field.dims)
        self.dtype = read_dtype(self._field)

    def __getitem__(self, key: Any) -> Any:
        """Read the values that one of xarray's indexers selects."""
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        """Read the values for an outer indexer, whose positions ascend, padded where there is no row."""
        tracks, steps, *rest = positions = [*map(_positions, key, self.shape)]
        out = np.full([len(axis) for axis in positions], missing_value(self.dtype))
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
            in_part = take(pieces, group)
            columns = ragged.ranges(in_part["low"], in_part["row_count"])
            rows = np.repeat(in_part["row"] - in_part["first_step"], in_part["row_count"]) + steps[columns]
            values = self._values(int(in_part["part"][0]), rows)
            for axis, (wanted, given) in enumerate(zip(rest, key[2:], strict=True), 1):
                if not (isinstance(given, slice) and len(wanted) == values.shape[axis]):
                    values = values.take(wanted, axis)
            out[np.repeat(in_part["line"], in_part["row_count"]), columns] = values
        return out[tuple(slice(None) if isinstance(given, slice) or np.ndim(given) else 0 for given in key)]

    def _values(self, part: int, rows: Integers) -> NDArray[Any]:
        """Read some rows of one part, decoded as xarray would, with their components padded."""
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


def _positions(key: Any, size: int) -> Integers:
    """Return the positions that a slice, an integer or an array selects along an axis of this `size`."""
    return np.arange(*key.indices(size)) if isinstance(key, slice) else np.atleast_1d(key) % size
