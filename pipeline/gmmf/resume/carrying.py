"""Keeping the stored rows that still hold, and taking the filter's state from the last of them."""

import numpy as np

from gmmf.engine.block import BlockRun
from gmmf.engine.kernel_rows import first_present
from gmmf.engine.outputs import BY_COMPONENT, NO_STATE
from gmmf.kernels.charts import ROWS_SEEN
from gmmf.kernels.room import new_state
from gmmf.kernels.structures import Integers, State
from gmmf.model import Model
from gmmf.tracks import Block, Rows, offsets_of, ragged


def carry_on(rows: Rows, earlier: Block | None, *, model: Model, smooth: bool) -> Block:
    """The result for `rows`. Stored rows are kept, and filtering starts at the first that differs."""
    run, state = BlockRun(rows, model, smooth=smooth), NO_STATE
    if earlier is not None:
        kept = _rows_unchanged(earlier, run)
        kept[kept < _rows_behind_prior(run.rows, model)] = 0
        _carry_monitors(earlier, kept, run)
        _copy(earlier, kept, run)
        run.tracks.start[:] += kept
        state = _state_after(earlier, kept, run)
    run.filter(state)
    return run.finish()


def _first_rows(counts: Integers, earlier: Block, run: BlockRun) -> tuple[Integers, Integers, Integers]:
    """For the first `counts` rows of each trajectory: whose each is, and its place before and now."""
    offsets = offsets_of(counts)
    owners = ragged.owners(offsets)
    steps = np.arange(len(owners)) - offsets[owners]
    return owners, earlier.offsets[owners] + steps, run.rows.offsets[owners] + steps


def _rows_unchanged(earlier: Block, run: BlockRun) -> Integers:
    """How many of each trajectory's first rows have the same data as before, and a result."""
    kept = np.minimum(earlier.lengths, run.rows.lengths)
    owners, sources, targets = _first_rows(kept, earlier, run)
    same = earlier.per_row["filtered_count"][sources] > 0
    for name, values in run.given.items():
        old, new = earlier.per_row[name][sources], values[targets]
        agree = (old == new) | ((old != old) & (new != new))
        same &= agree.all(axis=1) if agree.ndim > 1 else agree
    np.minimum.at(kept, owners[~same], (sources - earlier.offsets[owners])[~same])
    return kept


def _rows_behind_prior(rows: Rows, model: Model) -> Integers:
    """How many of each trajectory's first rows its prior depends on, through first()."""
    needed = np.zeros(len(rows.ids), np.int64)
    for name in model.first_values_used:
        needed = np.maximum(needed, first_present(rows.columns[name], rows.offsets) - rows.offsets[:-1] + 1)
    return needed


def _carry_monitors(earlier: Block, kept: Integers, run: BlockRun) -> None:
    """A monitor has seen all the stored rows of data, so a track that keeps only some starts afresh."""
    monitors = earlier.per_trajectory["monitor"]
    real = offsets_of(~np.isnan(run.tracks.sensor_gap))
    starts = run.rows.offsets[:-1]
    kept[real[starts + kept] - real[starts] != monitors[:, ROWS_SEEN]] = 0
    run.outputs.results.monitor[kept > 0] = monitors[kept > 0]


def _copy(earlier: Block, kept: Integers, run: BlockRun) -> None:
    _, sources, targets = _first_rows(kept, earlier, run)
    run.outputs.results.log_likelihood[targets] = earlier.per_row["log_likelihood"][sources]
    for stage, arrays in run.outputs.stages.items():
        for name, array in arrays.items():
            stored = earlier.per_row[f"{stage}_{name}"][sources]
            if name in BY_COMPONENT:
                stored = np.swapaxes(stored, 0, 1)[: len(array)]
                array[: len(stored), targets] = stored
            else:
                array[targets] = stored


def _state_after(earlier: Block, kept: Integers, run: BlockRun) -> State:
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
