"""The rows that a run has to go through, and a stretch at a time of any one trajectory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.added import added_times, inserted
from gmmf.engine.arrays.kernel_rows import firsts_of, known_or
from gmmf.engine.arrays.stretch import Stretch
from gmmf.engine.filtering import checkpoints
from gmmf.engine.health import judging
from gmmf.engine.jobs.worker import Segment, Worker
from gmmf.engine.parallel import plan
from gmmf.model import Model
from gmmf.tracks import Rows, Source, ragged
from gmmf.tracks.table import Table, take

_REPLAYED_AT_ONCE = 4096


@dataclass(frozen=True)
class Workload:
    model: Model
    source: Source
    lengths: Integers
    """Added rows included."""
    outset: Table | None = None
    """The checkpoints from which the trajectories go on. With them, `source` has the added rows already."""
    earlier: Callable[[int, int], "Workload"] | None = None
    """One trajectory alone, from a checkpoint after no more than so many rows of data."""

    def read_segment(self, start: int, stop: int) -> Segment:
        return Segment(
            start, self.source.read(start, stop), self.outset and take(self.outset, slice(start, stop))
        )

    def settle(self, start: int, said: Table) -> None:
        """Judge those of some trajectories that their worker could not."""
        for track in np.flatnonzero(np.equal(said["warning"], np.array(None))).tolist():
            TrackCursor(self, start + track).judge(said, track)


class TrackCursor:
    """One trajectory of some work."""

    def __init__(self, work: Workload, track: int) -> None:
        self.work, self.track, self.length = work, track, int(work.lengths[track])
        model, source = work.model, work.source
        outset = work.outset and take(work.outset, [track])
        self.outsets = {0: outset or checkpoints.at_start(model, 1, source.time_dtype)}
        """The checkpoints that are known, by the rows of the work before them."""
        self._adds = model.spec.output.adds_rows and work.outset is None
        if self._adds:
            rows = plan.times_of(source, track)
            self._times = next(added_times(rows, model))
            self._places = np.searchsorted(rows.time, self._times) + np.arange(len(self._times))

    def rows(self, first: int, last: int) -> Rows:
        first, last = min(first, self.length), min(last, self.length)
        if not self._adds:
            return self.work.source.stretch(self.track, first, last)
        low, high = np.searchsorted(self._places, [first, last]).tolist()
        lead = min(first - low, 1)  # An added row holds the inputs of the row of data before it.
        rows = self.work.source.stretch(self.track, first - low - lead, last - high)
        return ragged.trim(
            inserted(rows, [self._times[low:high]], self.work.model), lead, lead + last - first
        )

    @cached_property
    def firsts(self) -> Floats:
        model, found = self.work.model, self.outsets[0]["firsts"]
        used = [model.columns.index(name) for name in model.first_values_used]
        for first in range(0, self.length, plan.MOST_ROWS):
            if not np.isnan(found[:, used]).any():
                break
            found = known_or(found, firsts_of(self.rows(first, first + plan.MOST_ROWS), model))
        return found

    def judge(self, said: Table, line: int, *, ended: bool = True) -> None:
        """Give the warning and the findings to its `line`."""
        model, ids = self.work.model, self.work.source.ids[[self.track]]
        monitor, findings, failed = said["monitor"][line], said["findings"][line], bool(said["status"][line])
        case = judging.Case(
            monitor, findings, self._replay, self.firsts, model.track_parameter_values(ids), failed, ended
        )
        said["warning"][line], said["findings"][line] = judging.judge(model, case)

    def _replay(self, first: int, last: int) -> Iterator[Stretch]:
        known = [offset for offset, outset in self.outsets.items() if outset["seen"][0] <= first]
        if not known:
            assert self.work.earlier
            yield from TrackCursor(self.work.earlier(self.track, first), 0)._replay(first, last)
            return
        outset, worker = self.outsets[max(known)], Worker(self.work.model, False, None)
        for offset in range(max(known), self.length, _REPLAYED_AT_ONCE):
            if outset["seen"][0] >= last:
                break
            rows = self.rows(offset, offset + _REPLAYED_AT_ONCE)
            done, run = worker.run(Segment(0, rows, outset, "again", offset, self.firsts))
            outset = done.ends
            yield run.stretch(0).within(first, last)
