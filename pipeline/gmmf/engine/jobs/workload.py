"""What a run has to filter and where that goes, and access to any segment of one of its tracks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.added_rows import added_times, insert_rows
from gmmf.engine.arrays.kernel_rows import fill_missing, find_first_values
from gmmf.engine.arrays.segment import FilteredSegment
from gmmf.engine.filtering.checkpoints import initial_checkpoints
from gmmf.engine.health import diagnosis
from gmmf.engine.health.prior_conflict import FIRST_ROWS
from gmmf.engine.jobs.worker import Segment, replay_segment
from gmmf.engine.parallel import plan
from gmmf.model import Model
from gmmf.result.parts.snapshot import Snapshot
from gmmf.tracks import Rows, Source, ragged, records
from gmmf.tracks.records import Records

_REPLAY_SEGMENT_ROWS = 4096


@dataclass(frozen=True)
class Workload:
    """The tracks that one run filters, each from the prior or from a checkpoint."""

    model: Model
    source: Source
    lengths: Integers
    """How many rows of each track are filtered, those added for `[output] every` and `forecast` included."""
    start_checkpoint: Records | None = None
    """The checkpoint that each track resumes from. If given, `source` holds the added rows already."""
    rewind: Callable[[int, int], "Workload"] | None = None
    """`rewind(track, n)` gives that track alone, from a checkpoint after at most n rows of data."""

    def read_segment(self, start: int, stop: int) -> Segment:
        """Read all the rows of the tracks `start:stop`, as one segment for a worker."""
        checkpoint = self.start_checkpoint and records.take(self.start_checkpoint, slice(start, stop))
        return Segment(start, self.source.read(start, stop), checkpoint)

    def complete_warnings(self, first_track: int, summary: Records) -> None:
        """Fill in the warnings that a worker left as None because the alarm began before its checkpoint.

        `summary` describes consecutive tracks from `first_track`. Their earlier rows are filtered again.
        """
        for index in np.flatnonzero(np.equal(summary["warning"], np.array(None))).tolist():
            TrackCursor(self, first_track + index).diagnose(summary, index)


class AppendPlan(NamedTuple):
    """Where the tracks of a workload go in a result in parts."""

    base: Snapshot | None
    """The earlier result that is appended to, or None in a fresh run."""
    ids: np.ndarray
    """The ids of all the tracks of the new result, the earlier ones first."""
    tracks: Integers
    """The index in `ids` of each track of the workload. They ascend."""
    skipped_rows: Integers
    """How many of each track's first rows in the workload are stored already, and are not written again."""


class RunPlan(NamedTuple):
    """What a run is to filter, as decided from its data and from any earlier result."""

    workload: Workload
    notes: list[str]
    """Sentences for the user about how the data was read."""
    timed: bool
    """False if the data has no times, so that t counts the rows."""
    append: AppendPlan | None = None
    """Where the workload goes in an earlier result in parts, if it is appended to one."""


class TrackCursor:
    """Reads and replays segments of one track of a workload, without holding all its rows at once."""

    def __init__(self, workload: Workload, track: int) -> None:
        """Find the starting checkpoint of the workload's `track`, and where any rows are to be added."""
        self._workload, self._track, self._length = workload, track, int(workload.lengths[track])
        self._model, source = workload.model, workload.source
        start = workload.start_checkpoint and records.take(workload.start_checkpoint, [track])
        self.checkpoints = {0: start or initial_checkpoints(self._model, 1, source.time_dtype)}
        """The known checkpoints. Each key is how many of the workload's rows of this track precede it."""
        self._inserts_rows = self._model.spec.output.adds_rows and start is None
        if self._inserts_rows:
            rows = plan.read_times(source, track)
            self._added_times = next(added_times(rows, self._model))
            data_rows_before = np.searchsorted(rows.time, self._added_times)
            self._added_steps = data_rows_before + np.arange(len(self._added_times))

    def read(self, first: int, last: int) -> Rows:
        """Return the track's rows `first:last`. Added rows are counted, and are included."""
        first, last = min(first, self._length), min(last, self._length)
        if not self._inserts_rows:
            return self._workload.source.read_segment(self._track, first, last)
        low, high = np.searchsorted(self._added_steps, [first, last]).tolist()
        lead = min(first - low, 1)  # An added row takes its inputs from the row of data before it.
        rows = self._workload.source.read_segment(self._track, first - low - lead, last - high)
        rows = insert_rows(rows, [self._added_times[low:high]], self._model)
        return ragged.slice_steps(rows, lead, lead + last - first)

    @cached_property
    def first_values(self) -> Floats:
        """The track's entry of `Tracks.first_values`. Reading stops once all are found."""
        start = {name: self.checkpoints[0][name] for name in ("firsts", "first_time")}
        for first in range(0, self._length, plan.MAX_BLOCK_ROWS):
            if not np.isnan(start["firsts"][:, self._model.first_values_used]).any():
                break
            rows = self.read(first, first + plan.MAX_BLOCK_ROWS)
            start["first_time"] = fill_missing(start["first_time"], rows.time[:1])
            start["firsts"] = find_first_values(rows, self._model, start)
        return start["firsts"]

    def diagnose(self, summary: Records, index: int, *, ended: bool = True) -> None:
        """Set the warning and the alarm cache of this track, which is record `index` of `summary`.

        If the track has not `ended`, more segments are to come and only the cache is brought up to date.
        """
        parameters = self._model.track_parameter_values(self._workload.source.ids[[self._track]])
        monitor, cache, status = (summary[name][index] for name in ("monitor", "findings", "status"))
        first_conflict: list[int] | None = [] if self.checkpoints[0]["seen"][0] >= FIRST_ROWS else None
        state = diagnosis.MonitorState(
            monitor, cache, self._replay, self.first_values, parameters, bool(status), ended, first_conflict
        )
        summary["warning"][index], summary["findings"][index] = diagnosis.diagnose(self._model, state)

    def _replay(self, first: int, last: int) -> Iterator[FilteredSegment]:
        """Filter the rows of data `first:last` again from the nearest checkpoint, and yield the results."""
        offsets = [offset for offset, known in self.checkpoints.items() if known["seen"][0] <= first]
        if not offsets:
            assert self._workload.rewind
            yield from TrackCursor(self._workload.rewind(self._track, first), 0)._replay(first, last)
            return
        checkpoint = self.checkpoints[max(offsets)]
        for offset in range(max(offsets), self._length, _REPLAY_SEGMENT_ROWS):
            if checkpoint["seen"][0] >= last:
                break
            rows = self.read(offset, offset + _REPLAY_SEGMENT_ROWS)
            segment = Segment(0, rows, checkpoint, offset, self.first_values)
            filtered, checkpoint = replay_segment(segment, self._model)
            yield filtered.within(first, last)
