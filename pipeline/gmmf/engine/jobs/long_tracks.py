"""Tracks whose results are too large to hold, and so are filtered one segment at a time.

The forward pass keeps a checkpoint between the segments. The smoother then takes them in reverse order,
filtering each again from its checkpoint, so only one segment's results are in memory at once.
"""

import numpy as np

from gmmf.array_types import Floats
from gmmf.engine.health import alarms, prior_conflict
from gmmf.engine.jobs.worker import Segment, SegmentResult, track_summary_of
from gmmf.engine.jobs.workload import TrackCursor, Workload
from gmmf.tracks import ragged, records
from gmmf.tracks.records import Records
from gmmf.tracks.track_ranges import TrackRange


class LongBlock:
    """Cuts a block into segments, and holds what each segment passes to the next.

    A segment has about `max_rows` rows of all the tracks together, and starts at a multiple of
    `step_multiple` steps. Each must be read with `read_segment` and its result given to `record`, in the
    order of `offsets`, and then in reverse for the backward pass.
    """

    def __init__(self, workload: Workload, tracks: TrackRange, max_rows: int, step_multiple: int) -> None:
        """Find where each segment of the workload's `tracks` starts and stops."""
        self._first_track, self._lengths = tracks[0], workload.lengths[slice(*tracks)]
        self._model = workload.model
        self._cursors = [TrackCursor(workload, track) for track in range(*tracks)]
        self._stops, offset = dict[int, int](), 0
        while offset < self._lengths.max():
            unfinished = int((self._lengths > offset).sum())
            steps = step_multiple * max(1, round(max_rows / unfinished / step_multiple))
            self._stops[offset] = offset + steps
            offset += steps
        self.offsets = list(self._stops)
        """The step at which each segment starts."""
        self._later_mixtures: list[Floats | None] = [None] * len(self._cursors)
        self._summary: Records = {}

    def count_rows(self, offset: int) -> int:
        """Return the number of rows in the segment that starts at step `offset`."""
        return int((np.clip(self._lengths, offset, self._stops[offset]) - offset).sum())

    def read_segment(self, offset: int, backward: bool) -> Segment:
        """Read the segment that starts at step `offset`, with its tracks' checkpoints there.

        For the smoother's `backward` pass it also gets the later segment's mixtures, and which tracks failed.
        """
        rows = ragged.concatenate([cursor.read(offset, self._stops[offset]) for cursor in self._cursors])
        checkpoint = records.concatenate([cursor.checkpoints[offset] for cursor in self._cursors])
        first_values = np.concatenate([cursor.first_values for cursor in self._cursors])
        segment = Segment(self._first_track, rows, checkpoint, offset, first_values)
        if not backward:
            return segment
        failed = np.flatnonzero(self._summary["status"]).tolist()
        mixtures = [None if track in failed else each for track, each in enumerate(self._later_mixtures)]
        return segment._replace(later_mixtures=mixtures, failed=failed)

    def record(self, offset: int, result: SegmentResult) -> None:
        """Keep what a segment leaves: checkpoints going forward, and mixtures and faults going backward."""
        ends = result.tracks
        if result.later_mixtures is not None:
            self._later_mixtures = result.later_mixtures
            new_fault = (ends["status"] != 0) & (self._summary["status"] == 0)
            for name in ("status", "message"):
                self._summary[name][new_fault] = ends[name][new_fault]
            return
        for index, cursor in enumerate(self._cursors):
            if ends["warning"][index] is None:
                cursor.diagnose(ends, index, ended=False)
            cursor.checkpoints[self._stops[offset]] = records.take(ends, [index])
        self._summary = track_summary_of(ends)

    def summarise(self) -> Records:
        """Return a summary of each track, with its warning, once all the segments are recorded."""
        model, monitors = self._model, self._summary["monitor"]
        is_alarmed = alarms.raised_alarms(model, monitors).any(axis=1)
        for index in np.flatnonzero(is_alarmed | prior_conflict.suspect_tracks(model, monitors)).tolist():
            self._cursors[index].diagnose(self._summary, index)
        return self._summary
