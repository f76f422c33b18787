"""Resuming in parts: which tracks are filtered again, from which checkpoints, and on which rows."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.engine.arrays.added_rows import added_times_checked, with_added_rows
from gmmf.engine.arrays.kernel_rows import find_first_values, time_gaps
from gmmf.engine.filtering.checkpoints import classify_fixes, initial_checkpoints
from gmmf.engine.health.alarm_cache import AlarmCache
from gmmf.engine.jobs.workload import AppendPlan, Workload
from gmmf.read.partitions import RowsSource
from gmmf.read.union import unify_ids
from gmmf.resume import changes
from gmmf.resume.tails import AffectedRows, Tails, read_tails
from gmmf.tracks import Rows, geographic, offsets_of, ragged, records
from gmmf.tracks.records import Records


class AppendPlanner:
    """Works out the least filtering that gives a result in parts the numbers of one run over all its data.

    `merged` is what the `affected` rows have become with the new data, followed by any new tracks. With
    `project`, it has longitudes and latitudes that are still to be put on a map. In the methods, `which`
    selects among the changed tracks.
    """

    def __init__(self, affected: AffectedRows, merged: Rows, *, smooth: bool, project: bool) -> None:
        """Find the tracks that `merged` changes or adds, and the first changed row of each."""
        self._base, self._model, self._smooth, self._project = affected.base, affected.model, smooth, project
        stored, new = len(affected.tracks), len(merged.ids) - len(affected.tracks)
        self._ids = np.concatenate(unify_ids([affected.ids, merged.ids[stored:]]))
        rows_before = np.pad(affected.rows_before, (0, new))
        unchanged, change_time = changes.find_first_change(affected.rows, merged)
        if not affected.timed:  # The tails were counted from 1.
            change_time = change_time + rows_before
            merged = replace(merged, time=merged.time + np.repeat(rows_before, merged.lengths))
        changed = np.flatnonzero(~np.isnan(change_time) | (np.arange(stored + new) >= stored))
        # For each changed track: its index in the result, how many rows of data precede its first change,
        # the time of that change, and its rows from there on.
        self._tracks = np.append(affected.tracks, len(affected.ids) + np.arange(new))[changed]
        self._unchanged_rows, self._change_time = (rows_before + unchanged)[changed], change_time[changed]
        after_change = ragged.slice_steps(replace(merged, per_trajectory={}), unchanged, merged.lengths)
        self._changed_rows = ragged.take_tracks(after_change, changed)

    def plan(self) -> tuple[Workload, AppendPlan]:
        """Return the workload of all the changed tracks, and where it goes in the result."""
        workload, skipped_rows = self._build_workload(np.arange(len(self._tracks)), self._unchanged_rows)
        return workload, AppendPlan(self._base, self._ids, self._tracks, skipped_rows)

    def _build_workload(self, which: Integers, max_seen: Integers) -> tuple[Workload, Integers]:
        """Return a workload of some tracks, each from a checkpoint after at most `max_seen` rows of data.

        Also return how many leading rows of each in that workload keep their stored results.
        """
        model, unchanged = self._model, self._unchanged_rows[which]
        start, rows = self._read_tails(which, max_seen, cover_lag=self._smooth)
        restart = self._must_restart(which, start, rows)
        # Some tracks need all their data to get their map or their added rows, but are not filtered again.
        read_all = restart | self._needs_all_data(which, start, rows)
        if (read_all & (start["step"] > 0)).any():
            rows = self._read_tails(which, np.where(read_all, 0, start["seen"]), cover_lag=False).rows
        # The others are led by their checkpoint's row, from which the added rows after it are derived.
        has_lead = ~read_all & (start["step"] > 0)
        rows = ragged.concatenate_steps([self._checkpoint_rows(start, rows, has_lead), rows])
        if self._project:
            projections = self._read_index("projection", which, "")
            rows = geographic.project(rows, model, np.where(has_lead, projections, "").tolist())
            restart |= rows.per_trajectory["projection"] != projections
        rows = replace(rows, ids=self._ids[self._tracks[which]])
        # A checkpoint always precedes the first change, so its first time is still the track's.
        times = added_times_checked(rows, model, self._smooth, start["first_time"])
        rows, added = with_added_rows(rows, model, times)
        valid_data = np.where(has_lead, unchanged - start["seen"] + 1, unchanged)
        valid = changes.count_with_added_rows(rows, added, valid_data)
        restart |= (start["step"] == 0) & (valid < changes.count_rows_in_prior(rows, model))
        if self._smooth:
            valid = np.minimum(valid, changes.count_rows_beyond_lag(rows, self._change_time[which], model))
        records.put(start, restart, initial_checkpoints(model, int(restart.sum()), rows.time.dtype))
        caches = self._read_index("findings", which, "")
        for index in np.flatnonzero(~restart & (caches != "")).tolist():
            start["findings"][index] = AlarmCache(caches[index]).truncate(int(unchanged[index])).to_json()
        before_checkpoint = np.where(has_lead, 1, start["step"])
        rows = ragged.slice_steps(rows, before_checkpoint, rows.lengths)

        def rewind(track: int, seen: int) -> Workload:
            """Return one track of this workload, from a checkpoint after at most `seen` rows of data."""
            return self._build_workload(which[[track]], np.array([seen]))[0]

        workload = Workload(model, RowsSource(rows), rows.lengths, start, rewind)
        return workload, np.where(restart, 0, valid - before_checkpoint)

    def _read_tails(self, which: Integers, max_seen: Integers, *, cover_lag: bool) -> Tails:
        """Return a checkpoint after at most `max_seen` rows of each track, and the rows that now follow it.

        With `cover_lag`, those rows include all that are within `smooth_lag` of the track's change.
        """
        change_time, changed = self._change_time[which], ragged.take_tracks(self._changed_rows, which)

        def is_early_enough(track: Integers, seen: Integers, time: np.ndarray) -> NDArray[np.bool_]:
            """Test some checkpoints, as `CheckpointTest` describes."""
            beyond_lag = changes.is_beyond_lag(time, change_time[track], self._model) if cover_lag else True
            return (seen <= max_seen[track]) & beyond_lag

        start, stored = read_tails(self._base, self._model, self._tracks[which], is_early_enough)
        unchanged = self._unchanged_rows[which] - start["seen"]
        stored = ragged.slice_steps(replace(stored, ids=changed.ids), 0, unchanged)
        return Tails(start, ragged.concatenate_steps([stored, changed]))

    def _must_restart(self, which: Integers, start: Records, rows: Rows) -> NDArray[np.bool_]:
        """Return which tracks must be filtered from the prior, given their checkpoints and the rows after."""
        model, columns = self._model, rows.columns
        restart = np.full(len(which), changes.grid_may_move(rows, model))
        # A track that failed after its checkpoint has no smoothed rows to keep.
        restart |= self._smooth & (self._read_index("status", which, 0) != 0) & (start["status"] == 0)
        if self._project:
            # The rows are not on their maps yet, but a position changes exactly where its fix does.
            position = np.column_stack([columns[name] for name in geographic.POSITION])
            first_fix = np.repeat(classify_fixes(rows, start["first_fix"])["first_fix"], rows.lengths, axis=0)
            moved = np.abs(position - first_fix).sum(axis=1)
            mapped = [k for k, name in enumerate(model.columns) if name not in columns]
            rows = replace(rows, columns=columns | {model.columns[k]: moved for k in mapped})
            start = start | {"firsts": start["firsts"].copy()}
            start["firsts"][:, mapped] *= 0
        # The prior changes when one of the first values that it uses is found at last.
        is_new = np.isnan(start["firsts"]) & ~np.isnan(find_first_values(rows, model, start))
        restart |= (start["step"] > 0) & is_new.any(axis=1)
        return restart

    def _needs_all_data(self, which: Integers, start: Records, rows: Rows) -> NDArray[np.bool_]:
        """Return which tracks have a map or added rows that depend on data from before their checkpoints."""
        model, output = self._model, self._model.spec.output
        needed = np.full(len(which), changes.uses_calendar(rows, model) and output.adds_rows)
        if output.forecast and not output.every and not model.uses_dt:
            # Such a forecast steps by the median gap, which a checkpoint gives only if all gaps are equal.
            gaps = time_gaps(rows.time, rows.offsets, model, start["time"])
            differs = (gaps > 0) & (gaps != np.repeat(start["longest"], rows.lengths))
            needed |= (start["shortest"] != start["longest"]) | (ragged.count_true(differs, rows.offsets) > 0)
            needed |= ragged.count_true(gaps > 0, rows.offsets) == 0
            needed |= output.align == "data" and bool(model.spec.data.time_zone)  # Its gaps are in UTC.
        return needed | ~self._keeps_projection(which, start, rows) if self._project else needed

    def _keeps_projection(self, which: Integers, start: Records, rows: Rows) -> NDArray[np.bool_]:
        """Return which tracks had a map centred on their first fix, and stay near enough to keep it."""
        from gmmf.tracks import projection

        assert self._model.spec.data.geographic
        unit, fixes = self._model.spec.data.geographic.unit, classify_fixes(rows, start["first_fix"])
        strays = start["strays"] + np.bincount(
            ragged.track_indices(rows.offsets), fixes["strays"], len(which)
        )
        total = start["fixes"] + ragged.count_true(fixes["fixed"], rows.offsets)
        keeps = projection.stays_near(strays, total) & (start["fixes"] > 0)
        stored = self._read_index("projection", which, "")
        for index in np.flatnonzero(keeps):
            longitude, latitude = start["first_fix"][index, :, None]
            keeps[index] = stored[index] == projection.choose(longitude, latitude, unit)
        return keeps

    def _checkpoint_rows(self, start: Records, like: Rows, wanted: NDArray[np.bool_]) -> Rows:
        """Return the row at each `wanted` track's checkpoint, with the tracks and the columns of `like`.

        It has only what the rows after it depend on: its time, its inputs and the last fix.
        """
        known = dict(zip(self._model.inputs, start["inputs"].T, strict=True))
        if self._project:
            known |= dict(zip(geographic.POSITION, start["last_fix"].T, strict=True))
        columns = {name: known.get(name, np.full(len(wanted), np.nan))[wanted] for name in like.columns}
        return Rows(like.ids, offsets_of(wanted), start["time"][wanted], columns)

    def _read_index(self, column: str, which: Integers, default: object) -> np.ndarray:
        """Return a column of the earlier result's index for some tracks, with `default` for new ones."""
        stored, tracks = self._base.tracks[column], self._tracks[which]
        values = np.full(len(tracks), default, stored.dtype)
        values[tracks < len(stored)] = stored[tracks[tracks < len(stored)]]
        return values
