"""Reading an earlier result back: its data, its estimates, and whether a new run may reuse those."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.engine.parallel.block import filter_block
from gmmf.errors import DataError, ModelError
from gmmf.kernels.cusum import ROWS_SEEN
from gmmf.model import Model
from gmmf.model.loading import from_result
from gmmf.model.schema import MONTHS
from gmmf.read.conventions import Conventions
from gmmf.read.netcdf.calendars import epochs_in_notes
from gmmf.read.partitions import RowsSource
from gmmf.read.sources import Feed
from gmmf.result.definition import VERSION, Field, origins_in
from gmmf.result.failures import DamagedFile, reading
from gmmf.result.lock import NETCDF_LOCK
from gmmf.result.opening import open_stored
from gmmf.result.parts.snapshot import Snapshot
from gmmf.result.variables import ROW, labels, stored_stages, variables
from gmmf.resume.stamps import stamp_of
from gmmf.resume.tails import read_data_columns
from gmmf.tracks import Rows, geographic, offsets_of, ragged
from gmmf.tracks.records import Records
from gmmf.tracks.track_ranges import split_by_rows

_WINDOW_CELLS = 2**16
"""How many (trajectory, step) cells of a variable are read at once, padding included."""
_FILTERED_AGAIN = "so its rows were filtered again from the start."


class EarlierResult:
    """An open result, together with the settings of the run that is to resume it.

    `model`, `smooth` and `parts` describe the new run. With no `model`, it uses the stored one. If the
    stored estimates cannot be reused, all the stored data is filtered again, and `notes` says why.
    """

    def __init__(self, path: Path, model: Model | None, *, smooth: bool, parts: bool = False) -> None:
        """Open the result at `path`, check that its data suits the model, and decide what can be reused."""
        self.path, self.smooth, self.parts = path, smooth, parts
        self.stamp = stamp_of(path)  # Taken first, so that it is never newer than what is read.
        self._dataset, self.snapshot = _open_resumable(path)
        try:
            attrs, snapshot = self._dataset.attrs, self.snapshot
            self.origins = origins_in(attrs)
            self._stored_model = from_result(str(attrs["gmmf_model"]), f"the model in {path}")
            self.model = model or self._stored_model
            self._ids, notes = self._dataset["trajectory"].values, attrs.get("gmmf_notes")
            self.feed = Feed(epochs_in_notes(notes), conventions=Conventions.from_notes(notes, self._ids))
            self._lengths = snapshot.tracks["length"].astype(np.int64) if snapshot else self._read_lengths()
            self._check_data_suits_model()
        except BaseException:
            self.close()
            raise
        # Smoothing leaves no estimate behind unless its stage is stored, so only that case counts.
        was_smoothed = "smoothed_mean" in self._dataset
        is_smoothed = "smoothed" in stored_stages(self.model, smooth)
        changed_keys = _differing_keys(self._stored_model, self.model)
        self.settings_differ = bool(changed_keys) or was_smoothed != is_smoothed
        """Whether the new run would give another result even with no new data."""
        obstacle = self._find_obstacle(changed_keys, was_smoothed, is_smoothed)
        self.is_reusable = not obstacle
        self.base = snapshot if parts and self.is_reusable else None
        """The parts that new ones may be appended to, if there are any."""
        self.notes = [f"{path} {obstacle}, {_FILTERED_AGAIN}"] if obstacle else []
        if was_smoothed and not smooth:
            self.notes.append(f"{path} was smoothed, but the new result is not. Add --smooth to keep that.")

    def close(self) -> None:
        """Close the result's files. It is safe to do so twice."""
        with NETCDF_LOCK:
            self._dataset.close()

    @cached_property
    def rows(self) -> Rows:
        """The stored rows of data, without those that were added for a grid or a forecast."""
        dataset, lengths = self._dataset, self._lengths
        columns = read_data_columns(lambda name: self.read_by_row(name, lengths), dataset, dataset)
        time = self.read_by_row("time", lengths)
        time = time.astype("M8[ns]" if time.dtype.kind == "M" else np.float64)
        ids = self._ids if self._ids.dtype.kind in "iu" else self._ids.astype(str).astype(object)
        is_data = self.read_by_row("added", lengths) != 1 if "added" in dataset else True
        rows = ragged.compress(Rows(ids, offsets_of(lengths), time, columns), ~np.isnan(time) & is_data)
        if ragged.compare_to_previous(rows, np.less).any():
            raise DamagedFile(self.path, "its times run backwards")
        if self.snapshot is None:
            self._check_no_early_rows_lost(rows, ragged.count_true(~np.isnan(time), offsets_of(lengths)))
        return rows

    def to_source(self) -> RowsSource:
        """Return the stored data ready to filter, projected onto a map if the model is geographic."""
        rows = geographic.project(self.rows, self.model) if self.model.spec.data.geographic else self.rows
        epoch_notes = [epoch.note for epoch in self.feed.epochs or ()]
        return RowsSource(rows, [*epoch_notes, *self.feed.conventions.sentences])

    def names_used_as_ids(self, names: Iterable[str]) -> dict[str, bool]:
        """Return whether each file name, suffix included, is a stored id or comes before the "/" of one."""
        prefixes = {key.partition("/")[0] for key in self._ids.tolist() if isinstance(key, str)}
        return {name: name in prefixes for name in names}

    def read_by_track(self, name: str, tracks: Integers | slice = slice(None)) -> NDArray[Any]:
        """Return a variable on the trajectory dimension, for some ascending `tracks` or for all."""
        with NETCDF_LOCK, reading(self.path):
            return self._dataset.variables[name][tracks].values

    def read_by_row(
        self, name: str, counts: Integers, first_track: int = 0, first_step: int = 0, *slot: int
    ) -> NDArray[Any]:
        """Return `counts[i]` rows of a variable from `first_step` of track `first_track + i`, end to end.

        The count of a track that is not stored must be 0. `slot` selects one component of a mixture.
        """
        variable, counts, values = self._dataset.variables[name], counts[: len(self._ids) - first_track], []
        for start, stop in split_by_rows(counts, _WINDOW_CELLS, padded=True) or [(0, 0)]:
            width = int(counts[start:stop].max(initial=0))
            tracks = slice(first_track + start, first_track + stop)
            with NETCDF_LOCK, reading(self.path):
                window = variable[tracks, first_step : first_step + width, *slot].values
            values.append(window[np.arange(width) < counts[start:stop, None]])
        return np.concatenate(values)

    def read_results(self, fields: Mapping[str, Field], counts: Integers, *first: int) -> Records:
        """Return the variables by row among `fields` in their stored types, for rows of successful tracks.

        `counts` and the `first` track and step select the rows, as in `read_by_row`. A mixture's variables
        have as many component slots as these rows use.
        """
        names = [name for name, field in fields.items() if field.on_rows and not field.on_components]
        results = {name: self.read_by_row(name, counts, *first) for name in names}
        for name in (name for name, field in fields.items() if field.on_components):
            slots = range(int(np.nan_to_num(results[f"{name.partition('_')[0]}_count"]).max(initial=1)))
            results[name] = np.stack([self.read_by_row(name, counts, *first, slot) for slot in slots], axis=1)
        # A chunk that is not compressed has no checksum, so damage to it can only be seen in the values.
        sizes = [values for name, values in results.items() if name.endswith("_count")]
        weights = [values[:, 0] for name, values in results.items() if name.endswith("_weight")]
        if not all(values.all() for values in sizes + weights):
            raise DamagedFile(self.path, "a mixture has no weight")
        return {name: fields[name].stored(values) for name, values in results.items()}

    def _read_lengths(self) -> Integers:
        """Return the number of rows of each track of a single file, checking for zeros left by damage."""
        dataset = self._dataset
        with NETCDF_LOCK, reading(self.path):
            lengths = np.clip(dataset["length"].values.astype(np.int64), 0, dataset.sizes["step"])
            if not lengths.all() and dataset["time"][:, :1].notnull().values[lengths == 0].any():
                raise DamagedFile(self.path, "a trajectory with rows has a length of 0")
        return lengths

    def _check_no_early_rows_lost(self, rows: Rows, present: Integers) -> None:
        """Raise a DataError if a track's estimates rest on rows that have been cut out of the result.

        `rows` is the stored data, and `present` counts each track's stored rows, the added ones included. A
        track that has lost only its last rows may be resumed. Filtering the rest again tells the two apart,
        since only then does it give the stored likelihoods.
        """
        dataset, model = self._dataset, self._stored_model
        is_cut = self.read_by_track("length") > present
        if "monitor" in dataset and dataset["monitor"].shape[1:] > (ROWS_SEEN,):
            is_cut |= self.read_by_track("monitor")[:, ROWS_SEEN] > rows.lengths
        for track in np.flatnonzero(is_cut).tolist():
            kept, count = ragged.slice_tracks(rows, track, track + 1), self._lengths[[track]]
            if len(kept.time) and "log_likelihood" in dataset:
                kept = geographic.project(kept, model) if model.spec.data.geographic else kept
                again = filter_block(kept, model, diagnose=False)
                stored = self.read_by_row("log_likelihood", count, track)[: present[track]]
                fresh = again.per_row["log_likelihood"][: len(stored)]
                if len(fresh) == len(stored) and np.allclose(fresh, stored, atol=1e-4, equal_nan=True):
                    continue
            raise DataError(
                f"{self.path}: trajectory {str(rows.ids[track])!r} has lost earlier rows that its estimates "
                "rest on, so it would start again from the prior. Resume the result as it was written, or "
                "run the rows that you want to keep into a new result."
            )

    def _check_data_suits_model(self) -> None:
        """Raise a ModelError unless the stored data is what the new model would have read from the files."""
        dataset, settings = self._dataset, (self.model.spec.data, self._stored_model.spec.data)
        stored = [*dataset["observation"].values, *(dataset["input"].values if "inputs" in dataset else ())]
        missing = [name for name in self.model.columns if name not in stored]
        units = [data.geographic and data.geographic.unit for data in settings]
        lookups = [{k: (v.values, v.default) for k, v in data.lookup.items()} for data in settings]
        if missing:
            cause = f"it holds no column {missing[0]!r}"
        elif units[0] != units[1] or lookups[0] != lookups[1]:
            cause = "its rows were read under another [data.geographic] or [data.lookup]"
        else:
            return
        raise ModelError(
            f"This model cannot resume {self.path}: {cause}. Run all the data into a new result."
        )

    def _find_obstacle(self, changed_keys: list[str], was_smoothed: bool, is_smoothed: bool) -> str:
        """Return why the stored estimates cannot be reused, as a phrase to follow the path, or else "".

        `changed_keys` are those in which the two models differ. `was_smoothed` and `is_smoothed` say whether
        the old and the new result store a smoothed stage.
        """
        dataset, model = self._dataset, self.model
        if changed_keys:
            return f"was made with another model (it differs in {', '.join(changed_keys)})"
        if dataset.attrs.get("gmmf_version") != VERSION:
            return "was made by another version of gmmf"
        if self.parts and self.snapshot is None:
            return "is not in parts"
        if is_smoothed and not was_smoothed:
            return "was not smoothed"
        if self.parts:  # Old and new parts must have the same variables.
            return "" if was_smoothed == is_smoothed else "was smoothed"
        needed, slots = variables(model, smooth=is_smoothed), model.component_slots(smooth=is_smoothed)
        is_complete = (
            all(name in dataset and dataset[name].dims == needed[name].dims for name in needed)
            and all(tuple(dataset[dim].values) == tuple(names) for dim, names in labels(model).items())
            and dataset.sizes.get("component", slots) >= slots
        )
        return "" if is_complete else "lacks part of its mixtures"


def check_resumable(path: Path) -> None:
    """Raise unless a result's data can be read back. Of a result in parts, only the index is read."""
    with closing(EarlierResult(path, None, smooth=False)) as earlier:
        if earlier.snapshot is None:
            earlier.to_source()


def _differing_keys(old: Model, new: Model) -> list[str]:
    """Return the keys of the model file in which two models differ, of those that affect stored results."""

    def settings_of(model: Model) -> dict[str, Any]:
        """Return the values to compare, by the key that a note would name."""
        ignored: dict[str, Any] = dict.fromkeys(("data", "units", "parameters"), True)
        ignored |= {"output": {"compress", "smooth_lag"}, "tables": {"__all__": {"file"}}}
        settings = model.spec.model_dump(exclude=ignored)
        settings |= {f"parameters.{name}": value for name, value in model.parameters.items()}
        settings |= {f"parameters.{k}.values": p.values for k, p in model.spec.parameters.items() if p.values}
        data = model.spec.data
        if data.time_unit in MONTHS or model.spec.output.align == "data":
            settings["data.time_zone"] = data.time_zone
        return settings | {"data.time_unit": data.time_unit}

    before, after = settings_of(old), settings_of(new)
    return [key for key in before | after if before.get(key) != after.get(key)]


def _open_resumable(path: Path) -> tuple[xr.Dataset, Snapshot | None]:
    """Open the result of a run, and its parts if it has any. Raise unless it holds its model and its data."""
    if not path.exists():
        raise DataError(f"{path}: there is no such file to resume. Check the path.")
    dataset, snapshot = open_stored(path)
    needed = {"length": ROW[:1], "time": ROW, "observed": (*ROW, "observation")}
    has_data = all(name in dataset and dataset[name].dims == dims for name, dims in needed.items())
    if "gmmf_model" not in dataset.attrs or not has_data:
        dataset.close()
        raise DataError(f"{path} is not a whole result of a run. Give what `gmmf run` or `gmmf.save` wrote.")
    return dataset, snapshot
