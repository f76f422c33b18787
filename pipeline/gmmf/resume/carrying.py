"""Carrying on into one file: keeping the stored rows that still hold, and the filter's state at the last."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gmmf.array_types import Integers
from gmmf.engine.arrays.outputs import BY_COMPONENT
from gmmf.engine.parallel.block import BlockRun
from gmmf.kernels.cusum import ROWS_SEEN
from gmmf.kernels.structures import State
from gmmf.kernels.workspace import new_state
from gmmf.resume.changes import first_change, rows_behind_prior, rows_beyond_lag, up_to
from gmmf.tracks import BlockResult, Rows, offsets_of, ragged
from gmmf.tracks.records import Records


def carry_on(run: BlockRun, earlier: BlockResult | None) -> None:
    """Stored rows are kept, and filtering starts at the first that differs."""
    if earlier is None:
        run.filter()
        return
    before, after = _data(earlier.per_row, earlier.offsets, run), _data(run.given, run.rows.offsets, run)
    if run.smooth:
        _keep_beyond_lag(run, earlier, before, after)
        return
    filtered = ragged.count_true(earlier.per_row["filtered_count"] > 0, earlier.offsets)
    kept = np.minimum(first_change(before, after)[0], filtered)
    kept[kept < rows_behind_prior(run.rows, run.model)] = 0
    _carry_monitors(earlier, kept, run)
    _copy(earlier, kept, run, run.outputs.stages)
    run.tracks.start[:] += kept
    run.filter(_state_after(earlier, kept, run))


def _keep_beyond_lag(run: BlockRun, earlier: BlockResult, before: Rows, after: Rows) -> None:
    run.filter()
    alike, changed = first_change(
        *(ragged.compress(rows, rows.columns["added"] != 1) for rows in (before, after))
    )
    kept = np.minimum(up_to(after, after.columns["added"] == 1, alike), first_change(before, after)[0])
    kept[kept < rows_behind_prior(run.rows, run.model)] = 0
    kept[(earlier.per_trajectory["status"] != 0) | (run.track_summary["status"] != 0)] = 0
    _copy(earlier, np.minimum(kept, rows_beyond_lag(after, changed, run.model)), run, ["smoothed"])


def _data(variables: Records, offsets: Integers, run: BlockRun) -> Rows:
    columns = {"added": np.zeros(offsets[-1])} | {
        name: variables[name] for name in run.given if name != "time"
    }
    return replace(run.rows, offsets=offsets, time=variables["time"], columns=columns)


def _carry_monitors(earlier: BlockResult, kept: Integers, run: BlockRun) -> None:
    """A monitor has seen all the stored rows of data, so a track that keeps only some starts afresh."""
    monitors = earlier.per_trajectory["monitor"]
    real = offsets_of(~np.isnan(run.tracks.sensor_gap))
    starts = run.rows.offsets[:-1]
    kept[real[starts + kept] - real[starts] != monitors[:, ROWS_SEEN]] = 0
    run.outputs.results.monitor[kept > 0] = monitors[kept > 0]


def _copy(earlier: BlockResult, kept: Integers, run: BlockRun, stages: Iterable[str]) -> None:
    sources, targets = (ragged.ranges(offsets[:-1], kept) for offsets in (earlier.offsets, run.rows.offsets))
    run.outputs.results.log_likelihood[targets] = earlier.per_row["log_likelihood"][sources]
    for stage in stages:
        for name, array in run.outputs.stages[stage].items():
            stored = earlier.per_row[f"{stage}_{name}"][sources]
            if name in BY_COMPONENT:
                stored = np.swapaxes(stored, 0, 1)[: len(array)]
                array[: len(stored), targets] = stored
            else:
                array[targets] = stored


def _state_after(earlier: BlockResult, kept: Integers, run: BlockRun) -> State:
    model, going = run.model, np.flatnonzero(kept)
    sources, rows = (earlier.offsets[:-1] + kept - 1)[going], run.tracks.start[going] - 1
    slots = earlier.per_row["filtered_weight"].shape[1]
    state = new_state(len(kept), slots, len(model.states), len(model.inputs))
    state.size[going] = earlier.per_row["filtered_count"][sources]
    state.t[going], state.inputs[going] = run.tracks.t[rows], run.tracks.inputs[rows]
    for name, array in zip(BY_COMPONENT, state.components, strict=True):
        stored = earlier.per_row.get(f"filtered_{name}")
        array[:, going] = 0 if stored is None else np.swapaxes(stored[sources], 0, 1)
    return state
