"""Trajectories too long to hold: filtered a piece at a time, and smoothed from the checkpoints between."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gmmf.array_types import Floats
from gmmf.engine.health import diagnosis
from gmmf.engine.jobs.worker import Done, Segment, Worker, track_summary_of
from gmmf.engine.jobs.workload import TrackCursor, Workload
from gmmf.engine.parallel.executor import Executor
from gmmf.tracks import ragged, records
from gmmf.tracks.records import Records
from gmmf.tracks.track_ranges import TrackRange

Heard = Callable[[Any, int], None]
"""Is given what a worker stored, and how many rows that is."""


class Size(NamedTuple):
    """Of a piece: about so many `rows`, in steps that are a `multiple`."""

    rows: int
    multiple: int = 1


def go_through(
    work: Workload, groups: Sequence[TrackRange], size: Size, worker: Worker, executor: Executor, heard: Heard
) -> list[Records]:
    """What is said of each group, whose trajectories go together. Groups go side by side."""
    walks = [_Walk(work, *group, size) for group in groups]

    def take_turn(pieces: list[tuple["_Walk", int]], backward: bool) -> None:
        waiting = iter(pieces)

        def receive(done: Done) -> None:
            walk, offset = next(waiting)
            walk.note(done, offset, backward)
            if backward == worker.smooth:
                heard(done.stored, walk.rows_at(offset))

        executor.stream(worker, (walk.piece(offset, backward) for walk, offset in pieces), receive)

    for backward in (False, True)[: 1 + worker.smooth]:
        for turn in range(max((len(walk.offsets) for walk in walks), default=0)):
            going = [walk for walk in walks if turn < len(walk.offsets)]
            take_turn([(walk, walk.offsets[~turn if backward else turn]) for walk in going], backward)
    return [walk.track_summary() for walk in walks]


class _Walk:
    def __init__(self, work: Workload, start: int, stop: int, size: Size) -> None:
        self._start, self._lengths = start, work.lengths[start:stop]
        self._cursors = [TrackCursor(work, track) for track in range(start, stop)]
        self._ends, offset = dict[int, int](), 0
        while going := int((self._lengths > offset).sum()):
            self._ends[offset] = offset + size.multiple * max(1, round(size.rows / going / size.multiple))
            offset = self._ends[offset]
        self.offsets = list(self._ends)
        self._later: list[Floats | None] = [None] * len(self._cursors)
        self._track_summary: Records = {}

    def rows_at(self, offset: int) -> int:
        return int((np.clip(self._lengths, offset, self._ends[offset]) - offset).sum())

    def piece(self, offset: int, backward: bool) -> Segment:
        rows = ragged.concatenate([cursor.rows(offset, self._ends[offset]) for cursor in self._cursors])
        start_checkpoint = records.concatenate([cursor.start_checkpoints[offset] for cursor in self._cursors])
        firsts = np.concatenate([cursor.firsts for cursor in self._cursors])
        if not backward:
            return Segment(self._start, rows, start_checkpoint, "forward", offset, firsts)
        failed = tuple(np.flatnonzero(self._track_summary["status"]).tolist())
        later = [None if track in failed else mixture for track, mixture in enumerate(self._later)]
        return Segment(self._start, rows, start_checkpoint, "backward", offset, firsts, later, failed)

    def note(self, done: Done, offset: int, backward: bool) -> None:
        ends = done.ends
        if backward:
            self._later, new = done.later or [], (ends["status"] != 0) & (self._track_summary["status"] == 0)
            records.put(self._track_summary, new, {name: ends[name][new] for name in ("status", "message")})
            return
        for line, cursor in enumerate(self._cursors):
            if ends["warning"][line] is None:
                cursor.diagnose(ends, line, ended=False)
            cursor.start_checkpoints[self._ends[offset]] = records.take(ends, [line])
        self._track_summary = track_summary_of(ends)

    def track_summary(self) -> Records:
        for line in diagnosis.alarmed_tracks(self._track_summary["monitor"]).tolist():
            self._cursors[line].diagnose(self._track_summary, line)
        return self._track_summary
