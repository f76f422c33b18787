"""From a block of rows to its results: filtering or smoothing it, and explaining its faults and alarms."""

from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats
from gmmf.engine.arrays.added_rows import with_added_rows
from gmmf.engine.arrays.kernel_rows import build_tracks
from gmmf.engine.arrays.outputs import OutputBuffers
from gmmf.engine.arrays.segment import FilteredSegment, RowsUnavailable, extract_segment
from gmmf.engine.filtering import checkpoints, dispatch, passes
from gmmf.engine.filtering.faults import explain_fault
from gmmf.engine.health import alarms, diagnosis, prior_conflict, screening
from gmmf.engine.parallel import plan
from gmmf.engine.parallel.executor import Executor
from gmmf.kernels.cusum import MONITOR_SIZE
from gmmf.kernels.structures import NO_STATE, State, Tracks
from gmmf.model import Model
from gmmf.tracks import BlockResult, Rows
from gmmf.tracks.geographic import add_positions
from gmmf.tracks.records import Records


def filter_block(
    rows: Rows, model: Model, *, smooth: bool = False, threads: int = 1, diagnose: bool = True
) -> BlockResult:
    """Filter or smooth some whole tracks. Each one's numbers depend on that track alone.

    Without `diagnose` the monitor is off and there are no warnings, so the result is not one to store.
    """
    run = BlockRun(rows, model, smooth=smooth)
    if not diagnose:
        run.outputs.results = run.outputs.results._replace(monitor=np.empty((0, MONITOR_SIZE)))
    run.filter(threads=threads)
    run.diagnose()
    return run.result()


class BlockRun:
    """One block on its way through the filter: call `filter`, then `diagnose`, then `result`.

    Each track's rows follow its `start_checkpoint`, or are its first if that is None. Without `store`, the
    mixtures' components are not recorded.
    """

    def __init__(
        self,
        rows: Rows,
        model: Model,
        *,
        smooth: bool,
        start_checkpoint: Records | None = None,
        store: bool = True,
    ) -> None:
        """Build the kernels' inputs from `rows`, and allocate their outputs."""
        self.model, self.smooth, self._start = model, smooth, start_checkpoint
        self.rows, self._added, self.tracks = prepare_rows(rows, model, start_checkpoint)
        self.outputs = OutputBuffers(model, len(self.rows.time), len(rows.ids), smooth, store=store)
        self.track_summary = checkpoints.empty_track_summary(len(rows.ids))
        """Each track's status, fault message, alarm cache ("findings") and warning."""
        if start_checkpoint:
            self.track_summary = {name: start_checkpoint[name].copy() for name in self.track_summary}
            self.outputs.results.monitor[:] = start_checkpoint["monitor"]
            # A track that has failed already has no rows to filter.
            self.tracks.stop[:] = np.where(start_checkpoint["status"], self.tracks.start, self.tracks.stop)
        self.track_summary["warning"] = np.full(len(rows.ids), "", object)

    @cached_property
    def start_checkpoint(self) -> Records:
        """The checkpoint before each track's first row here, which is the initial one if none was given."""
        count = len(self.rows.ids)
        return self._start or checkpoints.initial_checkpoints(self.model, count, self.rows.time.dtype)

    def filter(self, threads: int = 1) -> None:
        """Filter every track, and smooth it if the run smooths. A small block stays on this thread."""
        lengths = self.tracks.stop - self.tracks.start
        dispatch.ensure_compiled(self.model, lengths, smooth=self.smooth)
        run_pass = passes.smooth_tracks if self.smooth else passes.filter_tracks
        state, out = self._start_state(), self.outputs.results
        run = partial(run_pass, self.model, self.tracks, start_state=state, out=out)
        if threads == 1 or len(lengths) == 1 or lengths.sum() < 2 * plan.MIN_PARALLEL_ROWS:
            run((0, len(lengths)))
        else:
            with Executor(threads) as executor:
                executor.map(run, plan.split_into_blocks(lengths, 4 * threads))
        self._record_faults()

    def smooth_segment(self, later: list[Floats | None]) -> list[Floats | None]:
        """Filter and smooth one segment of each long track, in place of `filter`.

        `later` has the smoother's mixture from each track's next segment, or None where the track ends here.
        Return the same for the segment before this one.
        """
        mixtures, state = list(later), self._start_state()
        for track in np.flatnonzero(self.tracks.stop > self.tracks.start).tolist():
            mixtures[track] = passes.smooth_tracks(
                self.model, self.tracks, (track, track + 1), state, self.outputs.results, later[track]
            )
        self._record_faults()
        return mixtures

    def diagnose(self, *, ended: bool = True, cache_alarms: bool = False) -> None:
        """Put a warning into `track_summary` for each track that has an alarm, or contradicts its prior.

        The warning is None, for the caller to fill in, if it needs rows from before the start checkpoint.
        Unless the tracks have `ended`, only their alarm caches are updated. `cache_alarms` asks for every
        track's cache, as resuming needs, where otherwise screening would skip some.
        """
        out, summary, screened = self.outputs.results, self.track_summary, {}
        if not len(out.monitor):
            return
        is_alarmed = alarms.raised_alarms(self.model, out.monitor).any(axis=1)
        if is_alarmed.any() and ended and not (self._start and self._start["step"].any()):
            succeeded = np.flatnonzero(is_alarmed & (summary["status"] == 0))
            screened = screening.screen(self.model, self.tracks, self.rows.time, out, succeeded)
        conflicts = self._test_priors() if ended else {}
        if self._start:  # An earlier run may have found a conflict with the prior.
            is_alarmed |= summary["findings"] != ""
        for track in sorted({*np.flatnonzero(is_alarmed).tolist(), *conflicts}):
            if track in screened and not (cache_alarms or track in conflicts):
                (audit,) = screened[track].values()
                summary["warning"][track] = diagnosis.describe_merging(audit) if audit else ""
                continue
            state = diagnosis.MonitorState(
                out.monitor[track],
                summary["findings"][track],
                partial(_replay, self.segment(track), self.start_checkpoint["seen"][track]),
                self.tracks.first_values[[track]],
                self.tracks.parameters[[track]],
                failed=bool(summary["status"][track]),
                ended=ended,
                first_conflict=conflicts.get(track, []),
            )
            try:
                diagnosed = diagnosis.diagnose(self.model, state, screened.get(track))
                summary["warning"][track], summary["findings"][track] = diagnosed
            except RowsUnavailable:
                summary["warning"][track] = None

    def segment(self, track: int) -> FilteredSegment:
        """Return one track's rows in this block, with their filtered results."""
        return extract_segment(self.rows, self.tracks, self.outputs.results, self.start_checkpoint, track)

    def result(self, pad: bool = False) -> BlockResult:
        """Return the block's results. With `pad`, the component axis has all the model's slots."""
        rows, per_row = self.rows, self.outputs.to_variables(pad)
        per_row |= {"time": rows.time, "observed": self.tracks.observed}
        if self.model.inputs:
            per_row["inputs"] = self.tracks.inputs
        if self._added is not None:
            per_row["added"] = self._added.astype(np.int8)
        per_track = {name: self.track_summary[name] for name in ("status", "message", "warning")}
        per_track |= {"length": rows.lengths.astype(np.int32), "monitor": self.outputs.results.monitor}
        block = BlockResult(rows.ids, rows.offsets, per_row, per_track | rows.per_trajectory)
        return add_positions(block, rows, self.model)

    def _test_priors(self) -> dict[int, list[int] | None]:
        """Return the states in conflict, for each track whose first rows contradict its prior.

        A suspect track has None if only some of those rows are here. One that starts past them is left out.
        """
        is_suspect = prior_conflict.suspect_tracks(self.model, self.outputs.results.monitor)
        suspects = np.flatnonzero(is_suspect & (self.track_summary["status"] == 0))
        if not len(suspects):
            return {}
        seen = self._start["seen"][suspects] if self._start else np.zeros_like(suspects)
        cut_off = suspects[(seen > 0) & (seen < prior_conflict.FIRST_ROWS)]
        found = prior_conflict.screen_first_rows(self.model, self.tracks, suspects[seen == 0])
        return {**dict.fromkeys(cut_off.tolist()), **found}

    def _start_state(self) -> State:
        """Return the filter's state at the start checkpoint, as the kernels take it."""
        return NO_STATE if self._start is None else checkpoints.to_state(self.start_checkpoint)

    def _record_faults(self) -> None:
        """Give each failed track its status and message, and mark its results from the fault on as missing.

        All of its smoothed rows are missing, since they depend on the later ones.
        """
        out, summary = self.outputs.results, self.track_summary
        for track in (out.faults[:, 0] | summary["status"]).nonzero()[0].tolist():
            start, stop = self.rows.offsets[track : track + 2]
            code, row = out.faults[track].tolist()
            if code:
                summary["status"][track], summary["message"][track] = explain_fault(
                    self.model, self.rows, self.tracks, self.start_checkpoint, track, code, row
                )
            out.log_likelihood[max(row, start) : stop] = np.nan
            for stage in self.outputs.stages:
                self.outputs.mark_missing(stage, start if stage == "smoothed" else max(row, start), stop)


def prepare_rows(
    rows: Rows, model: Model, start_checkpoint: Records | None = None
) -> tuple[Rows, NDArray[np.bool_] | None, Tracks]:
    """Add the rows that `[output]` asks for. Return all the rows, a mask of those, and the kernel's input.

    `start_checkpoint` has the checkpoint that each track's rows follow, if they are not its first.
    """
    rows, added = with_added_rows(rows, model)
    tracks = build_tracks(rows, model, added, start_checkpoint)
    if added is not None:
        # A column that is also an input keeps its value on added rows, but is not observed there.
        tracks.observed[added] = np.nan
    return rows, added, tracks


def _replay(segment: FilteredSegment, first_available: int, first: int, last: int) -> list[FilteredSegment]:
    """Return the rows of data `first:last` from a segment that starts at the row `first_available`."""
    if first < first_available:
        raise RowsUnavailable
    return [segment.within(first, last)]
