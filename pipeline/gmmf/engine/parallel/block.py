"""From a block of rows to its results."""

from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats
from gmmf.engine.arrays.added import with_added_rows
from gmmf.engine.arrays.kernel_rows import tracks_of
from gmmf.engine.arrays.outputs import Outputs
from gmmf.engine.arrays.stretch import OutOfReach, Stretch, stretch_of
from gmmf.engine.filtering import checkpoints, passes
from gmmf.engine.filtering.faults import explain
from gmmf.engine.health import judging, screening
from gmmf.engine.parallel import plan
from gmmf.engine.parallel.executor import Executor
from gmmf.kernels.cusum import MONITOR_SIZE
from gmmf.kernels.structures import NO_STATE, State, Tracks
from gmmf.model import Model
from gmmf.tracks import Block, Rows
from gmmf.tracks.geographic import locate
from gmmf.tracks.table import Table


def filter_block(
    rows: Rows, model: Model, *, smooth: bool = False, threads: int = 1, judge: bool = True
) -> Block:
    """The result for `rows`. The numbers of each trajectory depend on that trajectory alone.

    Without `judge` there are no warnings, and the block is not one to store.
    """
    run = BlockRun(rows, model, smooth=smooth)
    if not judge:
        run.outputs.results = run.outputs.results._replace(monitor=np.empty((0, MONITOR_SIZE)))
    run.filter(threads=threads)
    run.judge()
    return run.block()


class BlockRun:
    """The steps of `filter_block`, between which a caller may fill in rows that it has results for.

    The rows of each trajectory follow its line of `outset`, or are its first.
    """

    def __init__(
        self, rows: Rows, model: Model, *, smooth: bool, outset: Table | None = None, store: bool = True
    ) -> None:
        self.model, self.smooth, self._outset = model, smooth, outset
        self.rows, added, self.tracks = prepare(rows, model, outset)
        self.outputs = Outputs(model, len(self.rows.time), len(rows.ids), smooth, store=store)
        self.given = {"time": self.rows.time, "observed": self.tracks.observed}
        """The variables of the result that come from the data."""
        if model.inputs:
            self.given["inputs"] = self.tracks.inputs
        if added is not None:
            self.given["added"] = added.astype(np.int8)
        self.about = checkpoints.nothing_said(len(rows.ids))
        """What is said of each trajectory."""
        if outset:
            self.about = {name: outset[name].copy() for name in self.about}
            self.outputs.results.monitor[:] = outset["monitor"]
            self.tracks.stop[:] = np.where(outset["status"], self.tracks.start, self.tracks.stop)
        self.about["warning"] = np.full(len(rows.ids), "", object)

    @cached_property
    def outset(self) -> Table:
        return self._outset or checkpoints.at_start(self.model, len(self.rows.ids), self.rows.time.dtype)

    def filter(self, before: State | None = None, threads: int = 1) -> None:
        """Each track goes on from its outset, or from its state `before`, at its row `tracks.start`."""
        lengths = self.tracks.stop - self.tracks.start
        passes.ensure_compiled(self.model, lengths, smooth=self.smooth)
        run_pass = passes.smooth_tracks if self.smooth else passes.filter_tracks
        run = partial(
            run_pass, self.model, self.tracks, before=before or self._state(), out=self.outputs.results
        )
        if threads == 1 or len(lengths) == 1 or lengths.sum() < 2 * plan.WORTH_SHARING:
            run((0, len(lengths)))
        else:
            with Executor(threads) as executor:
                executor.map(run, plan.blocks(lengths, 4 * threads))
        self._mark_faults()

    def smooth_back(self, later: list[Floats | None]) -> list[Floats | None]:
        """Filter, and smooth from the mixture that each track's later rows left. Return what these leave."""
        left, state = list(later), self._state()
        for track in np.flatnonzero(self.tracks.stop > self.tracks.start).tolist():
            left[track] = passes.smooth_tracks(
                self.model, self.tracks, (track, track + 1), state, self.outputs.results, later[track]
            )
        self._mark_faults()
        return left

    def judge(self, *, ended: bool = True, findings: bool = False) -> None:
        """A trajectory's warning is None if it needs rows from before its outset.

        The `findings` are wanted where later rows may be judged on from them.
        """
        monitors, screened = self.outputs.results.monitor, {}
        alarmed = judging.alarmed(monitors)
        if len(alarmed) and ended and not (self._outset and self._outset["step"].any()):
            whole = self.tracks._replace(start=self.rows.offsets[:-1], stop=self.rows.offsets[1:])
            sound = alarmed[self.about["status"][alarmed] == 0]
            screened = screening.screen(self.model, whole, self.rows.time, self.outputs.results, sound)
        for track in alarmed.tolist():
            if track in screened and not findings:
                self.about["warning"][track] = judging.of_merging(screened[track])
                continue
            case = judging.Case(
                monitors[track],
                self.about["findings"][track],
                partial(self._replay, self.stretch(track), self.outset["seen"][track]),
                self.tracks.first_values[[track]],
                self.tracks.parameters[[track]],
                bool(self.about["status"][track]),
                ended,
                (screened[track],) if track in screened else (),
            )
            try:
                self.about["warning"][track], self.about["findings"][track] = judging.judge(self.model, case)
            except OutOfReach:
                self.about["warning"][track] = None

    def stretch(self, track: int) -> Stretch:
        return stretch_of(self.rows, self.tracks, self.outputs.results, self.outset, track)

    def block(self, pad: bool = False) -> Block:
        """With `pad`, the component axis has the model's full size; otherwise as many slots as were used."""
        rows, about = self.rows, {name: self.about[name] for name in ("status", "message", "warning")}
        about |= {"length": rows.lengths.astype(np.int32), "monitor": self.outputs.results.monitor}
        per_row = self.given | self.outputs.finished(pad)
        return locate(Block(rows.ids, rows.offsets, per_row, about | rows.per_trajectory), rows, self.model)

    def _state(self) -> State:
        return NO_STATE if self._outset is None else checkpoints.state_of(self.outset)

    def _mark_faults(self) -> None:
        outputs, about = self.outputs, self.about
        for track in (outputs.results.faults[:, 0] | about["status"]).nonzero()[0].tolist():
            start, stop = self.rows.offsets[track : track + 2]
            code, row = outputs.results.faults[track].tolist()
            if code:
                said = explain(self.model, self.rows, self.tracks, self.outset, track, code, row)
                about["status"][track], about["message"][track] = said
            outputs.results.log_likelihood[max(row, start) : stop] = np.nan
            for stage in outputs.stages:
                outputs.blank(stage, start if stage == "smoothed" else max(row, start), stop)

    @staticmethod
    def _replay(stretch: Stretch, reach: int, first: int, last: int) -> list[Stretch]:
        if first < reach:
            raise OutOfReach
        return [stretch.within(first, last)]


def prepare(
    rows: Rows, model: Model, outset: Table | None = None
) -> tuple[Rows, NDArray[np.bool_] | None, Tracks]:
    rows, added = with_added_rows(rows, model)
    tracks = tracks_of(rows, model, added, outset)
    if added is not None:
        # A column that is an input too is held on added rows, but not observed there.
        tracks.observed[added] = np.nan
    return rows, added, tracks
