"""Reading an earlier result back: its rows, and the mixtures to carry on from."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.errors import DataError, ModelError
from gmmf.model import Model
from gmmf.model.stored import from_result
from gmmf.read.netcdf.calendars import epochs_in_notes
from gmmf.read.paged import RowsSource
from gmmf.read.sources import Feed
from gmmf.result.definition import VERSION, Field, origins_in
from gmmf.result.failures import DamagedFile, reading
from gmmf.result.lock import NETCDF_LOCK
from gmmf.result.opening import open_stored
from gmmf.result.parts.snapshot import Snapshot
from gmmf.result.variables import ROW, labels, stored_stages, variables
from gmmf.resume.stamps import stamp_of
from gmmf.resume.tails import columns_of
from gmmf.tracks import BlockResult, Rows, geographic, offsets_of, ragged
from gmmf.tracks.track_ranges import split_by_rows

_WINDOW_CELLS = 2**16
"""Rows that are read at once, padding included."""
_AGAIN = "so its rows were filtered again from the start."


class EarlierResult:
    """An open result, from which `model` is to carry on. `notes` tell how far that is possible."""

    def __init__(self, path: Path, model: Model | None, *, smooth: bool, parts: bool = False) -> None:
        """With no `model`, its own. `parts` says whether the new result is to be in parts."""
        self.path = path
        self.stamp = stamp_of(path)  # Taken first, so that it is never newer than what is read.
        self._file, snapshot = _open(path)
        try:
            self.origins = origins_in(self._file.attrs)
            self.model = from_result(str(self._file.attrs["gmmf_model"]), f"the model in {path}")
            self.in_parts, model = snapshot is not None, model or self.model
            self._epochs = epochs_in_notes(self._file.attrs.get("gmmf_notes"))
            self.feed = Feed(self._epochs)
            self.smoothed = "smoothed_mean" in self._file or "smoother" in self._file.attrs.get("title", "")
            self._ids = self._file["trajectory"].values
            self._lengths = snapshot.tracks["length"].astype(np.int64) if snapshot else self._read_lengths()
            self._check_rows_suit(model)
        except BaseException:
            self.close()
            raise
        obstacle = self._obstacle(model) or (
            self._obstacle_to_parts(snapshot, smooth) if parts else self._obstacle_to_file(model, smooth)
        )
        self.base = snapshot if parts and not obstacle else None
        """The parts that the new ones may follow."""
        keeps_some = (
            self.smoothed and model.spec.output.smooth_lag is not None and "smoothed_mean" in self._file
        )
        self.reuses_stored_rows = not parts and not obstacle and (keeps_some or not smooth)
        self.notes = [f"{path} {obstacle}, {_AGAIN}"] if obstacle else []
        if self.smoothed and not smooth:
            self.notes.append(f"{path} was smoothed, but the new result is not. Add --smooth to keep that.")

    def names_in_ids(self, names: Iterable[str]) -> dict[str, bool]:
        """Whether each file's whole name is an id, or starts one, as it does for a file of several tracks."""
        starts = {key.partition("/")[0] for key in self._ids.tolist() if isinstance(key, str)}
        return {name: name in starts for name in names}

    def close(self) -> None:
        with NETCDF_LOCK:
            self._file.close()

    @cached_property
    def rows(self) -> Rows:
        """The rows that came from the data."""
        count = len(self._ids)
        found = columns_of(lambda name: self._read(name, 0, count), self._file, self._file)
        time = self._read("time", 0, count)
        time = time.astype("M8[ns]" if time.dtype.kind == "M" else np.float64)
        ids = self._ids if self._ids.dtype.kind in "iu" else self._ids.astype(str).astype(object)
        rows = Rows(ids, offsets_of(self._lengths), time, found)
        given = self._read("added", 0, count) != 1 if "added" in self._file else True
        rows = ragged.compress(rows, ~np.isnan(time) & given)
        if not np.isin(np.flatnonzero(rows.time[1:] < rows.time[:-1]) + 1, rows.offsets).all():
            raise DamagedFile(self.path, "its times run backwards")
        return rows

    def source(self, model: Model) -> RowsSource:
        """The rows, ready to filter with no new ones."""
        rows = geographic.project(self.rows, model) if model.spec.data.geographic else self.rows
        return RowsSource(rows, [epoch.note for epoch in self._epochs])

    def block(self, start: int, ids: NDArray[Any], fields: Mapping[str, Field]) -> BlockResult | None:
        """The results of the trajectories from number `start` on, of which the last may be new."""
        stop = min(start + len(ids), len(self._ids))
        if start >= stop or not self.reuses_stored_rows:
            return None
        on_rows = {name: field for name, field in fields.items() if field.on_rows}
        per_row = {
            name: self._read(name, start, stop) for name, field in on_rows.items() if not field.on_components
        }
        for name in (name for name, field in on_rows.items() if field.on_components):
            used = int(np.nan_to_num(per_row[f"{name.partition('_')[0]}_count"]).max(initial=1))
            per_row[name] = np.stack([self._read(name, start, stop, slot) for slot in range(used)], axis=1)
        per_row = {k: v if k == "time" else fields[k].stored(v) for k, v in per_row.items()}
        # Zeros in a chunk that is not compressed are read without complaint.
        for stage in (name.removesuffix("_weight") for name in per_row if name.endswith("_weight")):
            if not (per_row[f"{stage}_count"].all() and per_row[f"{stage}_weight"][:, 0].all()):
                raise DamagedFile(self.path, "a mixture has no weight")
        more = (0, start + len(ids) - stop)
        with NETCDF_LOCK:
            monitors, status = (self._file[name][start:stop].values for name in ("monitor", "status"))
        about = {"monitor": np.pad(monitors, (more, (0, 0))), "status": np.pad(status, more)}
        return BlockResult(ids, offsets_of(np.pad(self._lengths[start:stop], more)), per_row, about)

    def _read_lengths(self) -> NDArray[np.int64]:
        with NETCDF_LOCK, reading(self.path):
            lengths = np.clip(self._file["length"].values.astype(np.int64), 0, self._file.sizes["step"])
            if not lengths.all() and self._file["time"][:, :1].notnull().values[lengths == 0].any():
                raise DamagedFile(self.path, "a trajectory with rows has a length of 0")
        return lengths

    def _check_rows_suit(self, model: Model) -> None:
        ours, theirs = model.spec.data, self.model.spec.data
        held = [
            *self._file["observation"].values,
            *(self._file["input"].values if "inputs" in self._file else ()),
        ]
        units = [data.geographic and data.geographic.unit for data in (ours, theirs)]
        tables = [{k: (v.values, v.default) for k, v in data.lookup.items()} for data in (ours, theirs)]
        if absent := [name for name in model.columns if name not in held]:
            cause = f"it holds no column {absent[0]!r}"
        elif units[0] != units[1] or tables[0] != tables[1]:
            cause = "its rows were read under another [data.geographic] or [data.lookup]"
        else:
            return
        raise ModelError(
            f"This model cannot carry on from {self.path}: {cause}. Run all the data into a new result."
        )

    def _obstacle(self, model: Model) -> str:
        """Why the stored mixtures cannot be used, if they cannot."""
        if changed := differences(self.model, model):
            return f"was made with another model (it differs in {', '.join(changed)})"
        if self._file.attrs.get("gmmf_version") != VERSION:
            return "was made by another version of gmmf"
        return ""

    def _obstacle_to_parts(self, snapshot: Snapshot | None, smooth: bool) -> str:
        if snapshot is None:
            return "is not in parts"
        return "" if smooth == self.smoothed else f"was {'not ' * smooth}smoothed"

    def _obstacle_to_file(self, model: Model, smooth: bool) -> str:
        if not smooth and model.spec.output.store == "moments":
            return "holds no mixtures"
        if not smooth and (model.spec.output.precision == "single" or len(stored_stages(model, False)) < 2):
            return "does not hold all that the filter computed"
        file, slots = self._file, model.component_slots(smooth=False)
        needed = variables(model, smooth=smooth and self.smoothed)
        whole = (
            all(k in file and file[k].dims == v.dims for k, v in needed.items())
            and all(tuple(file[dim].values) == tuple(names) for dim, names in labels(model).items())
            and file.sizes.get("component", slots) >= slots
        )
        return "" if whole else "lacks part of its mixtures"

    def _read(self, name: str, start: int, stop: int, *slot: int) -> NDArray[Any]:
        variable, parts = self._file.variables[name], []
        for span in split_by_rows(self._lengths[start:stop], _WINDOW_CELLS, padded=True) or [(0, 0)]:
            first, last = start + span[0], start + span[1]
            lengths = self._lengths[first:last]
            steps = int(lengths.max(initial=0))
            with NETCDF_LOCK, reading(self.path):
                window = variable[(slice(first, last), slice(steps), *slot)].values
            parts.append(window[np.arange(steps) < lengths[:, None]])
        return np.concatenate(parts)


def check_resumable(path: Path) -> None:
    """Raise unless a result's rows can be read back. Of one in parts, only the index is read."""
    with closing(EarlierResult(path, None, smooth=False)) as earlier:
        if not earlier.in_parts:
            earlier.source(earlier.model)


def differences(old: Model, new: Model) -> list[str]:
    """The keys in which two models differ, of those that bear on the numbers."""

    def keys(model: Model) -> dict[str, Any]:
        found = model.spec.model_dump(
            exclude={
                "data": True,
                "units": True,
                "parameters": True,
                "output": {"compress", "smooth_lag"},
                "tables": {"__all__": {"file"}},
            }
        )
        parameters = {f"parameters.{name}": value for name, value in model.parameters.items()}
        own = {f"parameters.{k}.values": p.values for k, p in model.spec.parameters.items() if p.values}
        return found | parameters | own | {"data.time_unit": model.spec.data.time_unit}

    before, after = keys(old), keys(new)
    return [key for key in before | after if before.get(key) != after.get(key)]


def _open(path: Path) -> tuple[xr.Dataset, Snapshot | None]:
    if not path.exists():
        raise DataError(f"{path}: there is no such file to carry on from. Check the path.")
    file, snapshot = open_stored(path)
    needed = {"length": ROW[:1], "time": ROW, "observed": (*ROW, "observation")}
    if "gmmf_model" not in file.attrs or not all(k in file and file[k].dims == v for k, v in needed.items()):
        file.close()
        raise DataError(f"{path} is not a whole result of a run. Give what `gmmf run` or `gmmf.save` wrote.")
    return file, snapshot
