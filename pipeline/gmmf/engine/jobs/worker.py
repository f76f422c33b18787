"""The task that a worker runs: filter one segment of some tracks, and encode its results for storing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.added_rows import are_uneven
from gmmf.engine.arrays.segment import FilteredSegment
from gmmf.engine.filtering.checkpoints import CheckpointRecorder
from gmmf.engine.parallel.block import BlockRun
from gmmf.model import Model
from gmmf.tracks import BlockResult, Rows, ragged, records
from gmmf.tracks.records import Records

_COARSE_DEVIATIONS = 0.1 / 2**-24
"""A mean of more standard deviations than this may be rounded by a tenth of one in single precision."""
_STORED_COLUMNS = ("length", "status", "message", "warning", "monitor", "projection")
_SUMMARY_COLUMNS = (*_STORED_COLUMNS, "findings", "log_likelihood", "components", "uneven", "coarse")
"""The columns of a track summary: a result's variables by trajectory, and figures for the run's totals."""


class Segment(NamedTuple):
    """Consecutive rows of some consecutive tracks, with all that a worker needs to filter them.

    An ordinary block is one segment. A long block is several, which are filtered in order and then,
    if the run smooths, visited again in reverse order.
    """

    first_track: int
    """The index of the first track, among those of the run."""
    rows: Rows
    start_checkpoint: Records | None = None
    """The checkpoint that each track's rows follow. With None, the tracks start from the prior."""
    offset: int = 0
    """How many rows of each track are in the run's earlier segments."""
    first_values: Floats | None = None
    """The values of the model's first(). Only long blocks need them, as they may lie in another segment."""
    later_mixtures: list[Floats | None] | None = None
    """On the backward pass, the smoother's mixture that each track's next segment left. Otherwise None."""
    failed: Sequence[int] = ()
    """On the backward pass, the tracks that failed in any segment, which get no smoothed rows."""
    reused: BlockResult | None = None
    """Results from an earlier run that are to be stored for the first rows of these tracks."""

    @property
    def is_forward_only(self) -> bool:
        """Whether this is the forward pass over a segment of a long block."""
        return self.first_values is not None and self.later_mixtures is None


class SegmentResult(NamedTuple):
    """What a worker returns for one segment."""

    encoded: Any
    """The value of `Worker.encode`. It is None on a forward pass that a backward pass is to follow."""
    tracks: Records
    """A summary of each track. In the forward pass of a long block, it includes the last checkpoint."""
    later_mixtures: list[Floats | None] | None
    """On the backward pass, the smoother's mixtures to give to the previous segment."""


@dataclass(frozen=True)
class Worker:
    """A picklable function that filters or smooths a segment, on a thread or on a cluster."""

    model: Model
    smooth: bool
    encode: Callable[[Segment, BlockResult, Records], Any]
    """Converts a segment's results and checkpoints into the form that the job stores."""
    store_checkpoints: bool = False
    """Whether the result keeps checkpoints, from which a later run can resume."""

    def __call__(self, segment: Segment) -> SegmentResult:
        """Filter or smooth the segment, and encode its results unless a backward pass is still to come."""
        is_final = not (self.smooth and segment.is_forward_only)
        run = _start_run(segment, self.model, smooth=self.smooth and is_final, store=is_final)
        recorder, mixtures = _attach_recorder(run, to_store=is_final and self.store_checkpoints), None
        if segment.later_mixtures is None:
            run.filter()
            run.diagnose(ended=not segment.is_forward_only, cache_alarms=self.store_checkpoints)
        else:
            mixtures = run.smooth_segment(segment.later_mixtures)
            for track in segment.failed:
                run.outputs.mark_missing("smoothed", *run.rows.offsets[track : track + 2])
        checkpoints = recorder.collect(run.outputs.results)
        resumable = records.take(checkpoints, checkpoints["resumable"])
        encoded = self.encode(segment, run.result(), resumable) if is_final else None
        ends = _describe_ends(run, checkpoints)
        return SegmentResult(encoded, ends if segment.is_forward_only else track_summary_of(ends), mixtures)


def replay_segment(segment: Segment, model: Model) -> tuple[FilteredSegment, Records]:
    """Filter a segment of one track again, storing nothing. Return its rows and its last checkpoint."""
    run = _start_run(segment, model, smooth=False, store=False)
    recorder = _attach_recorder(run, to_store=False)
    run.filter()
    return run.segment(0), _describe_ends(run, recorder.collect(run.outputs.results))


def track_summary_of(ends: Records) -> Records:
    """Return the summary columns of a record for each track, leaving out the bulky filter state."""
    return {name: ends[name] for name in _SUMMARY_COLUMNS if name in ends}


def find_coarse_tracks(mean: Floats, cov: Floats, offsets: Integers) -> NDArray[np.bool_]:
    """Return whether single precision may round a mean of each track by a tenth of its standard deviation.

    `mean` has shape (rows, states) and `cov` (rows, states, states). `offsets` divides the rows into tracks.
    """
    deviation = np.sqrt(np.einsum("rkk->rk", cov))
    is_coarse = (np.abs(mean) > _COARSE_DEVIATIONS * deviation) & (deviation > 0)
    return ragged.count_true(is_coarse.any(axis=1), offsets) > 0


def _start_run(segment: Segment, model: Model, *, smooth: bool, store: bool) -> BlockRun:
    """Allocate the kernels' inputs and outputs for a segment. `store` asks for all the stored variables."""
    run = BlockRun(segment.rows, model, smooth=smooth, start_checkpoint=segment.start_checkpoint, store=store)
    if segment.first_values is not None:
        run.tracks.first_values[:] = segment.first_values
    return run


def _attach_recorder(run: BlockRun, *, to_store: bool) -> CheckpointRecorder:
    """Make the kernels record each track's last checkpoint and, if `to_store`, those that a part keeps."""
    recorder = CheckpointRecorder(run.rows, run.tracks, run.start_checkpoint, run.model, to_store=to_store)
    run.outputs.results = run.outputs.results._replace(checkpoints=recorder.buffers)
    return recorder


def _describe_ends(run: BlockRun, checkpoints: Records) -> Records:
    """Return a record for each track of a finished run: its last checkpoint, and its summary columns.

    A track with no rows in this segment keeps the checkpoint that it started from.
    """
    model, count, with_rows = run.model, len(run.rows.ids), np.flatnonzero(run.rows.lengths)
    ends = records.take(run.start_checkpoint, np.arange(count))
    last = np.searchsorted(checkpoints["track"], with_rows, "right") - 1
    records.put(ends, with_rows, records.take(checkpoints, last))
    if model.spec.data.geographic:
        ends["projection"] = np.full(count, "", object)
    ends |= run.track_summary | run.rows.per_trajectory
    ends |= {"monitor": run.outputs.results.monitor, "length": ends["step"].astype(np.int32)}
    ends["uneven"] = are_uneven(ends["shortest"], ends["longest"], model) & (not model.uses_dt)
    ends.setdefault("coarse", np.zeros(count, bool))
    if model.spec.output.precision == "single":
        filtered = run.outputs.stages["filtered"]
        ends["coarse"] |= find_coarse_tracks(filtered["mean"], filtered["cov"], run.rows.offsets)
    return ends
