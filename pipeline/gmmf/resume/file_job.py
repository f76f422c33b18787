"""Resuming into one file, which is written anew: changed tracks are filtered again, and others are copied.

A single file has no checkpoints, so a changed track starts from the prior. Under `[output] smooth_lag`, its
rows from well before the change keep their stored estimates, as they do in parts.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.engine.arrays.added_rows import has_uneven_steps, with_added_rows
from gmmf.engine.jobs.file_job import FileJob, SegmentEncoder
from gmmf.engine.jobs.job import Receiver
from gmmf.engine.jobs.worker import Segment, find_coarse_tracks
from gmmf.engine.jobs.workload import RunPlan, Workload
from gmmf.kernels.cusum import ROWS_SEEN
from gmmf.result.atomic import StrPath
from gmmf.result.chunks import Chunk
from gmmf.result.variables import stored_stages
from gmmf.resume import changes
from gmmf.resume.earlier import EarlierResult
from gmmf.tracks import BlockResult, offsets_of, ragged
from gmmf.tracks.records import Records
from gmmf.tracks.track_ranges import TrackRange


class SplicingEncoder(SegmentEncoder):
    """A segment encoder that first puts a segment's `reused` results in place of each track's first rows."""

    def __call__(self, segment: Segment, result: BlockResult, checkpoints: Records) -> list[Chunk]:
        """Return the chunks of the spliced rows. A track that has now failed reuses nothing."""
        reused = segment.reused
        if reused is None:
            return super().__call__(segment, result, checkpoints)
        succeeded = result.per_trajectory["status"] == 0
        succeeded[list(segment.failed)] = False
        offsets, per_row = offsets_of(np.maximum(result.lengths, reused.lengths)), {}
        counts = reused.lengths * succeeded
        new_rows, old_rows = ragged.ranges(offsets[:-1], result.lengths), ragged.ranges(offsets[:-1], counts)
        for name, old in reused.per_row.items():
            new = self.fields[name].stored(result.per_row[name])
            old = old[ragged.ranges(reused.offsets[:-1], counts)]
            # The two may differ in how many component slots they use.
            shape = map(max, new.shape[1:], old.shape[1:])
            per_row[name] = np.empty((offsets[-1], *shape), old.dtype)
            for rows, values in ((new_rows, new), (old_rows, old)):
                per_row[name][rows] = self.fields[name].fill
                per_row[name][:, *map(slice, values.shape[1:])][rows] = values
        return super().__call__(segment, BlockResult(result.ids, offsets, per_row, {}), checkpoints)


class ResumedFileJob(FileJob):
    """A file job that reuses results from `earlier`, whose tracks come first in the workload."""

    _encoder = SplicingEncoder

    def __init__(self, earlier: EarlierResult, plan: RunPlan, output: StrPath, **options: Any) -> None:
        """Find which tracks and rows can keep their results from `earlier`. `options` are those of `Job`."""
        super().__init__(plan, output, **options)
        self._earlier = earlier
        self._is_copied, self._reused_rows = _find_reusable_rows(earlier, plan.workload)

    def write(self) -> None:
        """Close the earlier result, which may be the output, and put the new one in place."""
        self._earlier.close()
        super().write()

    def _run_segments(
        self, segments: Iterable[Segment], receive: Receiver, memory_needs: Sequence[int] = ()
    ) -> None:
        """Run the worker on each segment, once the results that it reuses are attached."""
        super()._run_segments(map(self._attach_reused, segments), receive, memory_needs)

    def _attach_reused(self, segment: Segment) -> Segment:
        """Return the segment with the stored results that it reuses, and no rows in its copied tracks."""
        rows, tracks = segment.rows, slice(segment.first_track, segment.first_track + len(segment.rows.ids))
        counts = np.maximum(self._reused_rows[tracks] - segment.offset, 0)
        if segment.first_values is not None:  # It is one of several, and has its added rows already.
            counts = np.minimum(counts, rows.lengths)
        if counts.any() and not (self.smooth and segment.is_forward_only):
            per_row = self._earlier.read_results(self.definition.fields, counts, tracks.start, segment.offset)
            segment = segment._replace(reused=BlockResult(rows.ids, offsets_of(counts), per_row, {}))
        return segment._replace(rows=ragged.slice_steps(rows, 0, rows.lengths * ~self._is_copied[tracks]))

    def _finish_block(self, block: TrackRange, summary: Records) -> None:
        """Complete the summary of a block's copied tracks from the earlier result, and finish the block."""
        is_copied = self._is_copied[slice(*block)]
        if is_copied.any():
            for name, values in self._summarise_copied(block[0], is_copied).items():
                summary[name][is_copied] = values
        super()._finish_block(block, summary)

    def _summarise_copied(self, start: int, is_copied: NDArray[np.bool_]) -> dict[str, Any]:
        """Return the summary columns of the tracks that `is_copied` selects among those from `start` on."""
        stop, earlier = start + len(is_copied), self._earlier
        counts = self.workload.lengths[start:stop] * is_copied
        lengths, stages = counts[is_copied], stored_stages(self.model, self.smooth)
        # The counts and the check of precision are only printed, so any stored stage will do for them.
        stage = "filtered" if "filtered" in stages else stages[0]
        tracks = start + np.flatnonzero(is_copied)
        summary = {name: earlier.read_by_track(name, tracks) for name in ("warning", "monitor")}
        for name, variable in (("log_likelihood", "log_likelihood"), ("components", f"{stage}_count")):
            values = earlier.read_by_row(variable, counts, start)
            summary[name] = np.bincount(ragged.track_indices(offsets_of(lengths)), values, len(lengths))
        if self.model.spec.output.precision == "single":
            mean, cov = (earlier.read_by_row(f"{stage}_{name}", counts, start) for name in ("mean", "cov"))
            summary["coarse"] = find_coarse_tracks(mean, cov, offsets_of(lengths))
        uneven = has_uneven_steps(self.workload.source.read(start, stop), self.model)
        return summary | {"length": lengths, "uneven": uneven}

    def _fingerprint(self, *extra: Any) -> str:
        """Return a hash of the run, which also changes if the earlier result does."""
        return super()._fingerprint(*extra, self._earlier.stamp)


def _find_reusable_rows(earlier: EarlierResult, workload: Workload) -> tuple[NDArray[np.bool_], Integers]:
    """Return whether each track is copied unchanged, and how many of its first rows keep stored results.

    A changed track keeps rows only under `smooth_lag`. The rules for that are those of `AppendPlanner`, so
    that one file has the same numbers as parts.
    """
    model, eligible = workload.model, np.zeros(len(workload.lengths), bool)
    if not earlier.is_reusable:
        return eligible, np.zeros_like(workload.lengths)
    rows, stored = workload.source.read(0, len(eligible)), len(earlier.rows.ids)
    # A failed track has no smoothed rows to keep.
    eligible[:stored] = earlier.read_by_track("status") == 0
    # A result that was trimmed by hand no longer has the rows that its warning and its smoother saw.
    eligible[:stored] &= earlier.read_by_track("monitor")[:, ROWS_SEEN] == earlier.rows.lengths
    if "projection" in rows.per_trajectory:  # Estimates on another map are of no use.
        eligible[:stored] &= earlier.read_by_track("projection") == rows.per_trajectory["projection"][:stored]
    unchanged_rows, change_time = changes.find_first_change(earlier.rows, rows)
    is_copied = eligible & np.isnan(change_time)
    counts = workload.lengths * is_copied
    if earlier.smooth and model.spec.output.smooth_lag is not None and not changes.grid_may_move(rows, model):
        tracks = np.flatnonzero(eligible & ~is_copied)
        changed, added = with_added_rows(ragged.take_tracks(rows, tracks), model)
        valid = changes.count_with_added_rows(changed, added, unchanged_rows[tracks])
        valid[valid < changes.count_rows_in_prior(changed, model)] = 0
        counts[tracks] = np.minimum(valid, changes.count_rows_beyond_lag(changed, change_time[tracks], model))
    return is_copied, counts
