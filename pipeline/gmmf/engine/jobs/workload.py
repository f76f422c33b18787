"""The rows that a run has to go through, and a stretch at a time of any one trajectory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.added_rows import added_times, insert_rows
from gmmf.engine.arrays.kernel_rows import fill_missing, first_valid_values
from gmmf.engine.arrays.segment import FilteredSegment
from gmmf.engine.filtering import checkpoints
from gmmf.engine.health import diagnosis
from gmmf.engine.jobs.worker import Segment, Worker
from gmmf.engine.parallel import plan
from gmmf.model import Model
from gmmf.tracks import Rows, Source, ragged
from gmmf.tracks.records import Records, take

_REPLAYED_AT_ONCE = 4096


@dataclass(frozen=True)
class Workload:
    model: Model
    source: Source
    lengths: Integers
    """Added rows included."""
    start_checkpoint: Records | None = None
    """The checkpoints from which the trajectories go on. With them, `source` has the added rows already."""
    earlier: Callable[[int, int], "Workload"] | None = None
    """One trajectory alone, from a checkpoint after no more than so many rows of data."""

    def read_segment(self, start: int, stop: int) -> Segment:
        return Segment(
            start,
            self.source.read(start, stop),
            self.start_checkpoint and take(self.start_checkpoint, slice(start, stop)),
        )

    def settle(self, start: int, track_summary: Records) -> None:
        """Judge those of some trajectories that their worker could not."""
        for track in np.flatnonzero(np.equal(track_summary["warning"], np.array(None))).tolist():
            TrackCursor(self, start + track).diagnose(track_summary, track)


class TrackCursor:
    """One trajectory of some work."""

    def __init__(self, work: Workload, track: int) -> None:
        self.work, self.track, self.length = work, track, int(work.lengths[track])
        model, source = work.model, work.source
        start_checkpoint = work.start_checkpoint and take(work.start_checkpoint, [track])
        self.start_checkpoints = {
            0: start_checkpoint or checkpoints.initial_checkpoints(model, 1, source.time_dtype)
        }
        """The checkpoints that are known, by the rows of the work before them."""
        self._adds = model.spec.output.adds_rows and work.start_checkpoint is None
        if self._adds:
            rows = plan.read_times(source, track)
            self._times = next(added_times(rows, model))
            self._places = np.searchsorted(rows.time, self._times) + np.arange(len(self._times))

    def rows(self, first: int, last: int) -> Rows:
        first, last = min(first, self.length), min(last, self.length)
        if not self._adds:
            return self.work.source.read_segment(self.track, first, last)
        low, high = np.searchsorted(self._places, [first, last]).tolist()
        lead = min(first - low, 1)  # An added row holds the inputs of the row of data before it.
        rows = self.work.source.read_segment(self.track, first - low - lead, last - high)
        return ragged.slice_steps(
            insert_rows(rows, [self._times[low:high]], self.work.model), lead, lead + last - first
        )

    @cached_property
    def firsts(self) -> Floats:
        model, found = self.work.model, self.start_checkpoints[0]["firsts"]
        used = [model.columns.index(name) for name in model.first_values_used]
        for first in range(0, self.length, plan.MAX_BLOCK_ROWS):
            if not np.isnan(found[:, used]).any():
                break
            found = fill_missing(
                found, first_valid_values(self.rows(first, first + plan.MAX_BLOCK_ROWS), model)
            )
        return found

    def diagnose(self, track_summary: Records, line: int, *, ended: bool = True) -> None:
        """Give the warning and the findings to its `line`."""
        model, ids = self.work.model, self.work.source.ids[[self.track]]
        monitor, findings, failed = (
            track_summary["monitor"][line],
            track_summary["findings"][line],
            bool(track_summary["status"][line]),
        )
        case = diagnosis.MonitorState(
            monitor, findings, self._replay, self.firsts, model.track_parameter_values(ids), failed, ended
        )
        track_summary["warning"][line], track_summary["findings"][line] = diagnosis.diagnose(model, case)

    def _replay(self, first: int, last: int) -> Iterator[FilteredSegment]:
        known = [
            offset
            for offset, start_checkpoint in self.start_checkpoints.items()
            if start_checkpoint["seen"][0] <= first
        ]
        if not known:
            assert self.work.earlier
            yield from TrackCursor(self.work.earlier(self.track, first), 0)._replay(first, last)
            return
        start_checkpoint, worker = self.start_checkpoints[max(known)], Worker(self.work.model, False, None)
        for offset in range(max(known), self.length, _REPLAYED_AT_ONCE):
            if start_checkpoint["seen"][0] >= last:
                break
            rows = self.rows(offset, offset + _REPLAYED_AT_ONCE)
            done, run = worker.run(Segment(0, rows, start_checkpoint, "again", offset, self.firsts))
            start_checkpoint = done.ends
            yield run.segment(0).within(first, last)
