"""From a block of rows to its results."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from gmmf.engine import judging, passes, plan
from gmmf.engine.added import with_added_rows
from gmmf.engine.executor import Executor
from gmmf.engine.faults import explain
from gmmf.engine.kernel_rows import tracks_of
from gmmf.engine.outputs import NO_STATE, Outputs
from gmmf.kernels.charts import MONITOR
from gmmf.kernels.structures import State, Tracks
from gmmf.model import Model
from gmmf.tracks import Block, Rows
from gmmf.tracks.geographic import locate


def filter_block(
    rows: Rows, model: Model, *, smooth: bool = False, pad: bool = False, threads: int = 1, judge: bool = True
) -> Block:
    """The result for `rows`. The numbers of each trajectory depend on that trajectory alone.

    With `pad`, the component axis has the model's full size; otherwise as many slots as were used.
    Without `judge` there are no warnings, and the block is not one to store.
    """
    run = BlockRun(rows, model, smooth=smooth)
    if not judge:
        run.outputs.results = run.outputs.results._replace(monitor=np.empty((0, MONITOR)))
    run.filter(threads=threads)
    return run.finish(pad)


class BlockRun:
    """The steps of `filter_block`, between which a caller may fill in rows that it has results for."""

    def __init__(self, rows: Rows, model: Model, *, smooth: bool) -> None:
        self.model, self.smooth = model, smooth
        self.rows, added, self.tracks = prepare(rows, model)
        self.outputs = Outputs(model, len(self.rows.time), len(rows.ids), smooth)
        self.given = {"time": self.rows.time, "observed": self.tracks.observed}
        """The variables of the result that come from the data."""
        if model.inputs:
            self.given["inputs"] = self.tracks.inputs
        if added is not None:
            self.given["added"] = added.astype(np.int8)

    def filter(self, before: State = NO_STATE, threads: int = 1) -> None:
        """Each track goes on from its state `before`, at its row `tracks.start`."""
        lengths = self.tracks.stop - self.tracks.start
        passes.ensure_compiled(self.model, lengths.sum(), smooth=self.smooth)
        run_pass = passes.smooth_tracks if self.smooth else passes.filter_tracks
        run = partial(run_pass, self.model, self.tracks, before=before, out=self.outputs.results)
        if threads == 1 or len(lengths) == 1 or lengths.sum() < 2 * plan.WORTH_SHARING:
            run((0, len(lengths)))
            return
        with Executor(threads) as executor:
            executor.map(run, plan.blocks(lengths, 4 * threads))

    def finish(self, pad: bool = False) -> Block:
        rows, outputs, faults = self.rows, self.outputs, self.outputs.results.faults
        status, message = np.zeros(len(faults), np.int8), np.full(len(faults), "", object)
        for track in np.flatnonzero(faults[:, 0]).tolist():
            code, row = faults[track].tolist()
            status[track], message[track] = explain(self.model, rows, self.tracks, track, code, row)
            start, stop = rows.offsets[track : track + 2]
            outputs.results.log_likelihood[row:stop] = np.nan
            for stage in outputs.stages:
                outputs.blank(stage, start if stage == "smoothed" else row, stop)
        about: dict[str, np.ndarray] = {
            "length": rows.lengths.astype(np.int32),
            "status": status,
            "message": message,
            "warning": judging.judge(self.model, rows, self.tracks, outputs.results),
            "monitor": outputs.results.monitor,
        }
        block = Block(rows.ids, rows.offsets, self.given | outputs.finished(pad), about | rows.per_trajectory)
        return locate(block, rows, self.model)


def prepare(rows: Rows, model: Model) -> tuple[Rows, NDArray[np.bool_] | None, Tracks]:
    rows, added = with_added_rows(rows, model)
    tracks = tracks_of(rows, model, added)
    if added is not None:
        # A column that is an input too is held on added rows, but not observed there.
        tracks.observed[added] = np.nan
    return rows, added, tracks
