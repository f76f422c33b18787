"""From a block of rows to its results."""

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
from gmmf.engine.health import diagnosis, screening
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
    """The result for `rows`. The numbers of each trajectory depend on that trajectory alone.

    Without `judge` there are no warnings, and the block is not one to store.
    """
    run = BlockRun(rows, model, smooth=smooth)
    if not diagnose:
        run.outputs.results = run.outputs.results._replace(monitor=np.empty((0, MONITOR_SIZE)))
    run.filter(threads=threads)
    run.diagnose()
    return run.result()


class BlockRun:
    """The steps of `filter_block`, between which a caller may fill in rows that it has results for.

    The rows of each trajectory follow its line of `start_checkpoint`, or are its first.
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
        self.model, self.smooth, self._start_checkpoint = model, smooth, start_checkpoint
        self.rows, added, self.tracks = prepare_rows(rows, model, start_checkpoint)
        self.outputs = OutputBuffers(model, len(self.rows.time), len(rows.ids), smooth, store=store)
        self.given = {"time": self.rows.time, "observed": self.tracks.observed}
        """The variables of the result that come from the data."""
        if model.inputs:
            self.given["inputs"] = self.tracks.inputs
        if added is not None:
            self.given["added"] = added.astype(np.int8)
        self.track_summary = checkpoints.empty_track_summary(len(rows.ids))
        """What is said of each trajectory."""
        if start_checkpoint:
            self.track_summary = {name: start_checkpoint[name].copy() for name in self.track_summary}
            self.outputs.results.monitor[:] = start_checkpoint["monitor"]
            self.tracks.stop[:] = np.where(start_checkpoint["status"], self.tracks.start, self.tracks.stop)
        self.track_summary["warning"] = np.full(len(rows.ids), "", object)

    @cached_property
    def start_checkpoint(self) -> Records:
        return self._start_checkpoint or checkpoints.initial_checkpoints(
            self.model, len(self.rows.ids), self.rows.time.dtype
        )

    def filter(self, before: State | None = None, threads: int = 1) -> None:
        """Each track goes on from its outset, or from its state `before`, at its row `tracks.start`."""
        lengths = self.tracks.stop - self.tracks.start
        dispatch.ensure_compiled(self.model, lengths, smooth=self.smooth)
        run_pass = passes.smooth_tracks if self.smooth else passes.filter_tracks
        run = partial(
            run_pass, self.model, self.tracks, start_state=before or self._state(), out=self.outputs.results
        )
        if threads == 1 or len(lengths) == 1 or lengths.sum() < 2 * plan.MIN_PARALLEL_ROWS:
            run((0, len(lengths)))
        else:
            with Executor(threads) as executor:
                executor.map(run, plan.split_into_blocks(lengths, 4 * threads))
        self._mark_faults()

    def smooth_segment(self, later: list[Floats | None]) -> list[Floats | None]:
        """Filter, and smooth from the mixture that each track's later rows left. Return what these leave."""
        left, state = list(later), self._state()
        for track in np.flatnonzero(self.tracks.stop > self.tracks.start).tolist():
            left[track] = passes.smooth_tracks(
                self.model, self.tracks, (track, track + 1), state, self.outputs.results, later[track]
            )
        self._mark_faults()
        return left

    def diagnose(self, *, ended: bool = True, cache_alarms: bool = False) -> None:
        """A trajectory's warning is None if it needs rows from before its outset.

        The `findings` are wanted where later rows may be judged on from them.
        """
        monitors, screened = self.outputs.results.monitor, {}
        alarmed = diagnosis.alarmed_tracks(monitors)
        if len(alarmed) and ended and not (self._start_checkpoint and self._start_checkpoint["step"].any()):
            whole = self.tracks._replace(start=self.rows.offsets[:-1], stop=self.rows.offsets[1:])
            sound = alarmed[self.track_summary["status"][alarmed] == 0]
            screened = screening.screen(self.model, whole, self.rows.time, self.outputs.results, sound)
        for track in alarmed.tolist():
            if track in screened and not cache_alarms:
                self.track_summary["warning"][track] = diagnosis.of_merging(screened[track])
                continue
            case = diagnosis.MonitorState(
                monitors[track],
                self.track_summary["findings"][track],
                partial(self._replay, self.segment(track), self.start_checkpoint["seen"][track]),
                self.tracks.first_values[[track]],
                self.tracks.parameters[[track]],
                bool(self.track_summary["status"][track]),
                ended,
                (screened[track],) if track in screened else (),
            )
            try:
                self.track_summary["warning"][track], self.track_summary["findings"][track] = (
                    diagnosis.diagnose(self.model, case)
                )
            except RowsUnavailable:
                self.track_summary["warning"][track] = None

    def segment(self, track: int) -> FilteredSegment:
        return extract_segment(self.rows, self.tracks, self.outputs.results, self.start_checkpoint, track)

    def result(self, pad: bool = False) -> BlockResult:
        """With `pad`, the component axis has the model's full size; otherwise as many slots as were used."""
        rows, track_summary = (
            self.rows,
            {name: self.track_summary[name] for name in ("status", "message", "warning")},
        )
        track_summary |= {"length": rows.lengths.astype(np.int32), "monitor": self.outputs.results.monitor}
        per_row = self.given | self.outputs.finished(pad)
        return add_positions(
            BlockResult(rows.ids, rows.offsets, per_row, track_summary | rows.per_trajectory),
            rows,
            self.model,
        )

    def _state(self) -> State:
        return NO_STATE if self._start_checkpoint is None else checkpoints.state_of(self.start_checkpoint)

    def _mark_faults(self) -> None:
        outputs, track_summary = self.outputs, self.track_summary
        for track in (outputs.results.faults[:, 0] | track_summary["status"]).nonzero()[0].tolist():
            start, stop = self.rows.offsets[track : track + 2]
            code, row = outputs.results.faults[track].tolist()
            if code:
                said = explain_fault(
                    self.model, self.rows, self.tracks, self.start_checkpoint, track, code, row
                )
                track_summary["status"][track], track_summary["message"][track] = said
            outputs.results.log_likelihood[max(row, start) : stop] = np.nan
            for stage in outputs.stages:
                outputs.mark_missing(stage, start if stage == "smoothed" else max(row, start), stop)

    @staticmethod
    def _replay(segment: FilteredSegment, reach: int, first: int, last: int) -> list[FilteredSegment]:
        if first < reach:
            raise RowsUnavailable
        return [segment.within(first, last)]


def prepare_rows(
    rows: Rows, model: Model, start_checkpoint: Records | None = None
) -> tuple[Rows, NDArray[np.bool_] | None, Tracks]:
    rows, added = with_added_rows(rows, model)
    tracks = build_tracks(rows, model, added, start_checkpoint)
    if added is not None:
        # A column that is an input too is held on added rows, but not observed there.
        tracks.observed[added] = np.nan
    return rows, added, tracks
