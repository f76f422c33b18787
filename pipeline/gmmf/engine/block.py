"""Running the kernels on a block of trajectories."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gmmf.engine import plan
from gmmf.engine import system as setup
from gmmf.engine.added import with_added_rows
from gmmf.engine.executor import Executor
from gmmf.engine.faults import explain
from gmmf.engine.outputs import Outputs, component_arrays, new_stage
from gmmf.kernels import structures as layout
from gmmf.kernels.loader import kernel
from gmmf.kernels.structures import Floats, Results, Tracks
from gmmf.model import Model
from gmmf.tracks import Block, Rows
from gmmf.tracks.geographic import locate

Announce = Callable[[], None] | None
_SMOOTHED_AT_ONCE = 4096
"""Rows between the forward and the backward pass, unless one trajectory is longer."""


def filter_block(
    rows: Rows, model: Model, *, smooth: bool = False, pad: bool = False, threads: int = 1
) -> Block:
    """The result for `rows`. The numbers of each trajectory depend on that trajectory alone.

    With `pad`, the component axis has the model's full size; otherwise as many slots as were used.
    """
    run = BlockRun(rows, model, smooth=smooth)
    run.filter(threads)
    return run.finish(pad)


class BlockRun:
    def __init__(self, rows: Rows, model: Model, *, smooth: bool) -> None:
        self.model, self.smooth = model, smooth
        self.rows, added, self.tracks = _prepare(rows, model)
        self.outputs = Outputs(model, len(self.rows.time), smooth)
        self.given = {"time": self.rows.time, "observed": self.tracks.observed}
        if model.inputs:
            self.given["inputs"] = self.tracks.inputs
        if added is not None:
            self.given["added"] = added.astype(np.int8)
        self.faults = np.zeros((len(rows.ids), 2), np.int64)

    def filter(self, threads: int = 1) -> None:
        spans = plan.blocks(self.rows.lengths, 4 * threads, least_rows=plan.WORTH_SHARING)
        if threads == 1 or len(spans) <= 2:
            self._run((0, len(self.faults)))
            return
        with Executor(threads) as executor:
            executor.map(self._run, spans)

    def _run(self, span: tuple[int, int]) -> None:
        model, tracks, outputs, faults = self.model, self.tracks, self.outputs, self.faults
        if self.smooth:
            _smooth(model, tracks, *span, outputs, faults, None)
        else:
            predicted, filtered = (new_stage(arrays) for arrays in outputs.stages.values())
            results = Results(predicted, filtered, outputs.log_likelihood, np.empty((0, 0)), faults)
            _filter(model, tracks, *span, results, None)

    def finish(self, pad: bool = False) -> Block:
        model, rows, tracks, outputs, faults = self.model, self.rows, self.tracks, self.outputs, self.faults
        status, message = np.zeros(len(faults), np.int8), np.full(len(faults), "", object)
        for track in np.flatnonzero(faults[:, 0]).tolist():
            code, row = faults[track].tolist()
            status[track], message[track] = explain(model, tracks, rows.time, track, code, row)
            start, stop = tracks.offsets[track : track + 2]
            outputs.log_likelihood[row:stop] = np.nan
            for stage in outputs.stages:
                outputs.blank(stage, start if stage == "smoothed" else row, stop)
        about: dict[str, np.ndarray] = {
            "length": rows.lengths.astype(np.int32),
            "status": status,
            "message": message,
        }
        block = Block(rows.ids, rows.offsets, self.given | outputs.finished(pad), about | rows.per_trajectory)
        return locate(block, rows, model)


def ensure_compiled(model: Model, *, smooth: bool = False, announce: Announce = None) -> None:
    """Compile or load what `filter_block` needs. `announce` is called once, before any real compile."""
    waiting = [announce] if announce else []
    nothing = Rows(
        np.zeros(1, np.int64), np.zeros(2, np.int64), np.empty(0), dict.fromkeys(model.columns, np.empty(0))
    )
    tracks, faults = setup.tracks_of(nothing, model), np.zeros((1, 2), np.int64)

    def once() -> None:
        if waiting:
            waiting.pop()()

    if smooth:
        _smooth(model, tracks, 0, 1, Outputs(model, 0, smooth), faults, once)
    else:
        _filter(
            model,
            tracks,
            0,
            1,
            Results(new_stage({}), new_stage({}), np.empty(0), np.empty((0, 0)), faults),
            once,
        )


def log_likelihoods(rows: Rows, model: Model) -> Floats:
    """Of each trajectory; minus infinity where it fails."""
    rows, _, tracks = _prepare(rows, model)
    results = _filter_bare(model, tracks, np.empty((0, 0)))
    owners = np.repeat(np.arange(len(rows.ids)), rows.lengths)
    totals = np.bincount(owners, results.log_likelihood, len(rows.ids))
    return np.where(results.faults[:, 0], -np.inf, totals)


def predictive_cdf(rows: Rows, model: Model) -> Floats:
    """P(Y <= y) for each observed value, given earlier rows and the row's earlier columns; NaN elsewhere."""
    _, added, tracks = _prepare(rows, model)
    cdf = _filter_bare(model, tracks, np.full(tracks.observed.shape, np.nan)).cdf
    return cdf if added is None else cdf[~added]


def _prepare(rows: Rows, model: Model) -> tuple[Rows, NDArray[np.bool_] | None, Tracks]:
    rows, added = with_added_rows(rows, model)
    tracks = setup.tracks_of(rows, model, added)
    if added is not None:
        # A column that is an input too is held on added rows, but not observed there.
        tracks.observed[added] = np.nan
    return rows, added, tracks


def _filter(
    model: Model, tracks: Tracks, first: int, last: int, results: Results, announce: Announce
) -> None:
    work = setup.workspace_of(model, setup.candidates_of(model))
    arguments = (setup.system_of(model), tracks, first, last, work, results)
    kalman = model.is_gaussian and not model.nonlinear and not len(results.cdf)
    name = "filter.kalman.filter_side_by_side" if kalman else "filter.filtering.filter_tracks"
    kernel(setup.shape_of(model), name, arguments, announce)(*arguments)


def _filter_bare(model: Model, tracks: Tracks, cdf: Floats) -> Results:
    faults = np.zeros((len(tracks.start), 2), np.int64)
    results = Results(new_stage({}), new_stage({}), np.zeros(len(tracks.t)), cdf, faults)
    _filter(model, tracks, 0, len(tracks.start), results, None)
    return results


def _smooth(
    model: Model,
    tracks: Tracks,
    first: int,
    last: int,
    outputs: Outputs,
    faults: layout.Integers,
    announce: Announce,
) -> None:
    n, p, _ = shape = setup.shape_of(model)
    stored = setup.limits_of(model, "smoothed")
    # Each forward component may need a smoothed one. A few to spare buy most of the accuracy that more would.
    carried = stored._replace(most=outputs.slots + max(outputs.slots // 4, 2))
    capacity = setup.candidates_of(model) + 2 * carried.most
    work = setup.workspace_of(model, capacity)
    mixtures = [layout.new_mixture(n, p, size) for size in (carried.most, capacity, carried.most)]
    backward = layout.Backward(mixtures[0], mixtures[1], mixtures[2], carried, stored)
    system = setup.system_of(model)
    predicted, filtered, smoothed = (new_stage(arrays) for arrays in outputs.stages.values())
    while first < last:
        start = int(tracks.offsets[first])
        stop = int(np.searchsorted(tracks.offsets, start + _SMOOTHED_AT_ONCE).clip(first + 1, last))
        if model.spec.output.store == "moments":
            history = component_arrays(model, outputs.slots, tracks.offsets[stop] - start)
            filtered = new_stage(outputs.stages["filtered"] | history, start)
        results = Results(predicted, filtered, outputs.log_likelihood, np.empty((0, 0)), faults)
        _filter(model, tracks, first, stop, results, announce)
        arguments = (system, tracks, first, stop, work, backward, filtered, smoothed, faults)
        kernel(shape, "smooth.smoothing.smooth_tracks", arguments, announce)(*arguments)
        first = stop
