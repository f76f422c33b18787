"""What a worker does: a piece of some trajectories in, its stored form and their standing out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from gmmf.array_types import Floats
from gmmf.engine.arrays.added_rows import are_uneven
from gmmf.engine.filtering.checkpoints import CheckpointRecorder
from gmmf.engine.parallel.block import BlockRun
from gmmf.model import Model
from gmmf.tracks import BlockResult, Rows
from gmmf.tracks.records import Records, put, take

_COARSE = 0.1 / 2**-24
"""A mean of more standard deviations than this may be rounded by a tenth of one in single precision."""


class Segment(NamedTuple):
    """Consecutive rows of some consecutive trajectories."""

    start: int
    """The number of the first trajectory, among those of the run."""
    rows: Rows
    start_checkpoint: Records | None = None
    kind: Literal["whole", "forward", "backward", "again"] = "whole"
    """Long trajectories go forward a piece at a time, then backward if they are smoothed. Judging may
    go over some rows again."""
    offset: int = 0
    """How many rows of each trajectory are in the run's pieces before this."""
    firsts: Floats | None = None
    """Of long trajectories, whose first values may be in another piece."""
    later: Sequence[Floats | None] = ()
    failed: tuple[int, ...] = ()
    """Going backward: the smoother's mixtures, and the trajectories that fail further on."""
    earlier: Any = None
    """Results that are stored already, for `Worker.filter` to use."""


class Done(NamedTuple):
    stored: Any
    """What `Worker.store` gave, if the piece is stored."""
    ends: Records
    """Each trajectory's last checkpoint, and what is said of it."""
    later: list[Floats | None] | None = None


def _plainly(run: BlockRun, _: Any) -> None:
    run.filter()


@dataclass(frozen=True)
class Worker:
    model: Model
    smooth: bool
    store: Callable[[Segment, BlockResult, Records], Any] | None
    """Is given a piece, its results and its checkpoints."""
    checkpoints: bool = False
    """Whether those are stored."""
    filter: Callable[[BlockRun, Any], None] = _plainly

    def __call__(self, piece: Segment) -> Done:
        return self.run(piece)[0]

    def run(self, piece: Segment) -> tuple[Done, BlockRun]:
        smooth, later = self.smooth and piece.kind != "forward", None
        store = self.store if smooth == self.smooth else None
        run = BlockRun(
            piece.rows,
            self.model,
            smooth=smooth,
            start_checkpoint=piece.start_checkpoint,
            store=store is not None,
        )
        if piece.firsts is not None:
            run.tracks.first_values[:] = piece.firsts
        recorder = CheckpointRecorder(
            run.rows, run.tracks, run.start_checkpoint, self.model, to_store=bool(store and self.checkpoints)
        )
        run.outputs.results = run.outputs.results._replace(checkpoints=recorder.buffers)
        if piece.kind != "backward":
            self.filter(run, piece.earlier)
            if piece.kind != "again":
                run.diagnose(ended=piece.kind == "whole", cache_alarms=self.checkpoints)
        else:
            later = run.smooth_segment(list(piece.later))
            for track in piece.failed:
                run.outputs.mark_missing("smoothed", *run.rows.offsets[track : track + 2])
        kept = recorder.collect(run.outputs.results)
        stored = store(piece, run.result(), take(kept, kept["lasting"])) if store else None
        return Done(stored, self._ends(run, kept), later), run

    def _ends(self, run: BlockRun, kept: Records) -> Records:
        some = np.flatnonzero(run.rows.lengths)
        ends = take(run.start_checkpoint, np.arange(len(run.rows.ids)))
        put(ends, some, take(kept, np.searchsorted(kept["track"], some, "right") - 1))
        if self.model.spec.data.geographic:
            ends["projection"] = np.full(len(run.rows.ids), "", object)
        ends |= run.track_summary | run.rows.per_trajectory
        ends |= {"monitor": run.outputs.results.monitor, "length": ends["step"].astype(np.int32)}
        ends["uneven"] = are_uneven(ends["shortest"], ends["longest"]) & (not self.model.uses_dt)
        ends["coarse"] = ends.get("coarse", False) | self._is_coarse(run)
        return ends

    def _is_coarse(self, run: BlockRun) -> Any:
        found = np.zeros(len(run.rows.ids), bool)
        if self.model.spec.output.precision == "single":
            stage = run.outputs.stages["filtered"]
            deviation = np.sqrt(np.einsum("rkk->rk", stage["cov"]))
            rows = np.flatnonzero(
                ((np.abs(stage["mean"]) > _COARSE * deviation) & (deviation > 0)).any(axis=1)
            )
            found[np.searchsorted(run.rows.offsets, rows, "right") - 1] = True
        return found


def track_summary_of(ends: Records) -> Records:
    """Without the filter's state, which is the bulk."""
    names = ("length", "status", "message", "warning", "findings", "monitor", "projection")
    return {
        name: ends[name]
        for name in (*names, "log_likelihood", "components", "uneven", "coarse")
        if name in ends
    }
