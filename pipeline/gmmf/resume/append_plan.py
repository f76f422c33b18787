"""Carrying on in parts: which trajectories must be redone, from which checkpoints, and on what rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.engine.arrays.added_rows import with_added_rows_checked
from gmmf.engine.arrays.kernel_rows import first_per_track, time_gaps
from gmmf.engine.filtering.checkpoints import classify_fixes, initial_checkpoints
from gmmf.engine.health.alarm_cache import AlarmCache
from gmmf.engine.jobs.parts_job import AppendPlan
from gmmf.engine.jobs.workload import Workload
from gmmf.model import Model
from gmmf.model.schema import MONTHS
from gmmf.read.paged import RowsSource
from gmmf.read.union import check_times, kind_of, same_kind
from gmmf.result.parts import layout
from gmmf.result.parts.snapshot import Snapshot
from gmmf.resume import changes
from gmmf.resume.tails import Tails, tails
from gmmf.tracks import Rows, geographic, offsets_of, ragged, records
from gmmf.tracks.records import Records


class AffectedRows:
    """The stored rows that some new rows may repeat, precede or replace: those of their own trajectories.

    Without times, `rows` are counted from 1 as whole trajectories would be.
    """

    def __init__(
        self, base: Snapshot, model: Model, new: Rows, others: Sequence[Rows], *, timed: bool
    ) -> None:
        self.base, self.model, self.timed = base, model, timed
        stored = np.dtype("M8[ns]" if layout.has_dates(base.definition) else np.float64)
        if len(new.time):
            ours = kind_of(stored, base.timed or timed)
            check_times([("the earlier result", ours), ("the data", kind_of(new.time.dtype, timed))])
        given = [rows for rows in (new, *others) if rows.time.dtype == stored]
        self.ids, *ids = same_kind([base.tracks["id"], new.ids[:0], *(rows.ids for rows in given)])
        lines = pd.DataFrame(
            {
                "track": pd.Index(self.ids).get_indexer(np.concatenate(ids)),
                "time": np.concatenate(
                    [np.zeros(0, stored), *(first_per_track(rows.time, rows.offsets) for rows in given)]
                ),
                "rows": np.concatenate([np.zeros(0, np.int64), *(rows.lengths for rows in given)]),
            }
        )
        reach = lines[(lines["track"] >= 0)].groupby("track").agg({"time": "min", "rows": "sum"})
        self.tracks, earliest = reach.index.to_numpy(np.int64), reach["time"].to_numpy(stored)
        if timed:
            found = tails(base, model, self.tracks, lambda which, _, time: ~(time >= earliest[which]))
        else:
            last = tails(base, model, self.tracks, lambda _, seen, __: seen >= 0)
            most = last.start_checkpoint["seen"] + last.rows.lengths - reach["rows"].to_numpy() - 1
            found = tails(base, model, self.tracks, lambda which, seen, _: seen <= most[which])
        self.seen = found.start_checkpoint["seen"]
        self.rows = replace(found.rows, ids=self.ids[self.tracks])
        self.rows = self.rows if timed else replace(self.rows, time=ragged.default_times(self.rows.offsets))


def sequel_of(
    reach: AffectedRows, joined: Rows, *, smooth: bool, on_map: bool
) -> tuple[Workload, AppendPlan]:
    """`joined` is what the rows of `reach` have become, then the new trajectories. `on_map` says that it
    has longitude and latitude to project."""
    planner = _Planner(reach, joined, smooth, on_map)
    work, skips = planner.work(np.arange(len(planner.tracks)), planner.alike)
    return work, AppendPlan(reach.base, planner.ids, planner.tracks, skips)


class _Planner:
    def __init__(self, reach: AffectedRows, joined: Rows, smooth: bool, on_map: bool) -> None:
        self._base, self._model, self._smooth, self._on_map = reach.base, reach.model, smooth, on_map
        known, more = len(reach.tracks), len(joined.ids) - len(reach.tracks)
        self.ids = np.concatenate(same_kind([reach.ids, joined.ids[known:]]))
        seen = np.pad(reach.seen, (0, more))
        old = replace(reach.rows, offsets=np.pad(reach.rows.offsets, (0, more), "edge"))
        alike, time = changes.first_change(old, joined)
        if not reach.timed:
            time, joined = time + seen, replace(joined, time=joined.time + np.repeat(seen, joined.lengths))
        changed = np.flatnonzero(~np.isnan(time) | (np.arange(known + more) >= known))
        self.tracks = np.append(reach.tracks, len(reach.ids) + np.arange(more))[changed]
        self.alike, self._time = (seen + alike)[changed], time[changed]
        """Of each trajectory that has changed: the rows of data that have not, and the time of the change."""
        self._new = ragged.take_tracks(
            ragged.slice_steps(replace(joined, per_trajectory={}), alike, joined.lengths), changed
        )

    def work(self, which: Integers, most_rows: Integers) -> tuple[Workload, Integers]:
        """Some of the trajectories, from after no more than `most_rows` of data; and the rows that stay."""
        model, alike, changed = self._model, self.alike[which], self._time[which]
        start_checkpoint, rows = self._from(which, most_rows, self._smooth)
        # Where something rests on all of a trajectory's data, that is read, but not filtered again.
        whole, afresh = self._rests_on_all(which, start_checkpoint, rows)
        if (whole & (start_checkpoint["step"] > 0)).any():
            rows = self._from(which, np.where(whole, 0, start_checkpoint["seen"]), False).rows
        led = ~whole & (start_checkpoint["step"] > 0)
        rows = ragged.concatenate_steps([self._last_rows(start_checkpoint, rows, led), rows])
        if self._on_map:
            maps = self._stored("projection", which, "")
            rows = geographic.project(rows, model, np.where(led, maps, "").tolist())
            afresh |= rows.per_trajectory["projection"] != maps
        rows = replace(rows, ids=self.ids[self.tracks[which]])
        rows, added = with_added_rows_checked(rows, model, smooth=self._smooth)
        stay = changes.up_to(rows, added, np.where(led, alike - start_checkpoint["seen"] + 1, alike))
        afresh |= (start_checkpoint["step"] == 0) & (stay < changes.rows_behind_prior(rows, model))
        if self._smooth:
            stay = np.minimum(stay, changes.rows_beyond_lag(rows, changed, model))
        records.put(start_checkpoint, afresh, initial_checkpoints(model, int(afresh.sum()), rows.time.dtype))
        texts = self._stored("findings", which, "")
        for line in np.flatnonzero(~afresh & (texts != "")).tolist():
            start_checkpoint["findings"][line] = AlarmCache(texts[line]).truncate(int(alike[line])).to_json()
        lead = np.where(led, 1, start_checkpoint["step"])
        rows = ragged.slice_steps(rows, lead, rows.lengths)

        def earlier(track: int, seen: int) -> Workload:
            return self.work(which[[track]], np.array([seen]))[0]

        return Workload(model, RowsSource(rows), rows.lengths, start_checkpoint, earlier), np.where(
            afresh, 0, stay - lead
        )

    def _from(self, which: Integers, most_rows: Integers, smooth: bool) -> Tails:
        """A checkpoint for each, and the rows that now follow it."""
        changed, new = self._time[which], ragged.take_tracks(self._new, which)

        def suits(at: Integers, seen: Integers, time: np.ndarray) -> NDArray[np.bool_]:
            early = seen <= most_rows[at]
            return early & changes.beyond_lag(time, changed[at], self._model) if smooth else early

        start_checkpoint, stored = tails(self._base, self._model, self.tracks[which], suits)
        stored = ragged.slice_steps(
            replace(stored, ids=new.ids), 0, self.alike[which] - start_checkpoint["seen"]
        )
        return Tails(start_checkpoint, ragged.concatenate_steps([stored, new]))

    def _rests_on_all(
        self, which: Integers, start_checkpoint: Records, rows: Rows
    ) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which need all their data to be prepared, and which of those must be filtered afresh."""
        model, output = self._model, self._model.spec.output
        by_calendar = rows.time.dtype.kind == "M" and model.spec.data.time_unit in MONTHS
        afresh = np.full(len(which), bool(by_calendar and output.every))
        # A trajectory that had failed has no smoothed rows to keep.
        afresh |= self._smooth & (self._stored("status", which, 0) != 0) & (start_checkpoint["status"] == 0)
        for name in model.first_values_used:
            column = (
                rows.columns[name]
                if name in rows.columns
                else rows.columns["longitude"] + rows.columns["latitude"]
            )
            is_new = np.isnan(start_checkpoint["firsts"][:, model.columns.index(name)]) & (
                start_checkpoint["step"] > 0
            )
            afresh |= is_new & (ragged.count_true(~np.isnan(column), rows.offsets) > 0)
        whole = afresh | (by_calendar and output.adds_rows)
        if output.forecast and not output.every and not model.uses_dt:  # It goes by the median gap.
            gaps = time_gaps(rows.time, rows.offsets, model, start_checkpoint["time"])
            odd = ragged.count_true(
                (gaps > 0) & (gaps != np.repeat(start_checkpoint["longest"], rows.lengths)), rows.offsets
            )
            whole |= (
                (start_checkpoint["shortest"] != start_checkpoint["longest"])
                | (odd > 0)
                | (ragged.count_true(gaps > 0, rows.offsets) == 0)
            )
        return whole | (~self._keeps_map(which, start_checkpoint, rows) if self._on_map else False), afresh

    def _keeps_map(self, which: Integers, start_checkpoint: Records, rows: Rows) -> NDArray[np.bool_]:
        """Whether it was mapped about its first fix, and still is."""
        from gmmf.tracks import projection

        assert self._model.spec.data.geographic
        unit, fixes = (
            self._model.spec.data.geographic.unit,
            classify_fixes(rows, start_checkpoint["first_fix"]),
        )
        strays = start_checkpoint["strays"] + np.bincount(
            ragged.track_indices(rows.offsets), fixes["strays"], len(which)
        )
        near = projection.stays_near(
            strays, start_checkpoint["fixes"] + ragged.count_true(fixes["fixed"], rows.offsets)
        ) & (start_checkpoint["fixes"] > 0)
        for line, stored in zip(
            np.flatnonzero(near), self._stored("projection", which, "")[near], strict=True
        ):
            longitude, latitude = start_checkpoint["first_fix"][line, :, None]
            near[line] = stored == projection.choose(longitude, latitude, unit)
        return near

    def _last_rows(self, start_checkpoint: Records, like: Rows, led: NDArray[np.bool_]) -> Rows:
        """The row before each checkpoint, as far as the next ones depend on it."""
        known = dict(zip(self._model.inputs, start_checkpoint["inputs"].T, strict=True))
        known |= (
            dict(zip(geographic.POSITION, start_checkpoint["last_fix"].T, strict=True))
            if self._on_map
            else {}
        )
        columns = {name: known.get(name, np.full(len(led), np.nan))[led] for name in like.columns}
        return Rows(like.ids, offsets_of(led), start_checkpoint["time"][led], columns)

    def _stored(self, name: str, which: Integers, otherwise: object) -> np.ndarray:
        values, tracks = self._base.tracks[name], self.tracks[which]
        found = np.full(len(tracks), otherwise, values.dtype)
        found[tracks < len(values)] = values[tracks[tracks < len(values)]]
        return found
