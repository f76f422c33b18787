"""What a worker does with a block of trials: filter it in every way, and keep only the scores."""

import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis import metrics
from gmmf.array_types import Floats
from gmmf.engine.filtering.dispatch import ensure_compiled
from gmmf.engine.parallel.block import filter_block
from gmmf.result.variables import variables
from gmmf.study.design import Run, World
from gmmf.study.trials import RecordedBlock, SimulatedBlock
from gmmf.tracks import BlockResult, Rows

TIMED = math.inf
"""The rows to prepare for. Filters are compared by their time, so each runs on tuned code."""
Scores = dict[str, NDArray[Any]]
"""Each on (run, trial), then state if it has one; but `message`, of each run's first failure, on (run,)."""


class Assignment(NamedTuple):
    trials: SimulatedBlock | RecordedBlock
    states: list[str]
    level: float


def score(worlds: list[World], assignment: Assignment) -> Scores:
    each = [
        _score_run(run, rows, truth, assignment)
        for world in worlds
        for run, (rows, truth) in zip(
            world.runs, assignment.trials.data(world, assignment.states), strict=True
        )
    ]
    return {name: np.stack([scores[name] for scores in each]) for name in each[0]}


def _score_run(run: Run, rows: Rows, truth: Floats, assignment: Assignment) -> Scores:
    # No score needs the means in degrees, and finding them is no part of the filter's cost.
    rows = replace(rows, per_trajectory={})
    ensure_compiled(run.model, TIMED, smooth=run.smooth)
    # The thread's own clock does not count the time that other workers hold the core.
    start = time.thread_time()
    block = filter_block(rows, run.model, smooth=run.smooth, diagnose=False)
    seconds = time.thread_time() - start

    stage = "smoothed" if run.smooth else "filtered"
    owner = np.repeat(np.arange(len(rows.ids)), rows.lengths)
    known = xr.DataArray(truth, dims=("step", "state"), coords={"state": assignment.states})
    by_row = metrics.row_metrics(_end_to_end(block, run, stage), known, assignment.level, stage)
    found = metrics.aggregate_rows(by_row, lambda values: values.map(_totals, args=(owner, len(rows.ids))))
    status = block.per_trajectory["status"]
    found["seconds_per_row"] = "trial", np.full(len(status), seconds / max(len(owner), 1))
    found = found.where(xr.DataArray(status == 0, dims="trial"))
    failed = np.flatnonzero(status)[:1]
    message = "".join(f"trial {rows.ids[i]}: {block.per_trajectory['message'][i]}" for i in failed)
    scores = {str(name): values.values for name, values in found.items()}
    return scores | {"status": status.astype(np.int8), "message": np.array(message)}


def _end_to_end(block: BlockResult, run: Run, stage: str) -> xr.Dataset:
    """The block's rows of data as one long trajectory, which needs no padding."""
    model, declared = run.model, variables(run.model, smooth=run.smooth)
    real = block.per_row["added"] != 1 if "added" in block.per_row else slice(None)
    names = [f"{stage}_{name}" for name in ("mean", "cov", "count", "weight", "component_mean")]
    names += [f"{stage}_component_sqrt_cov", "log_likelihood", "time"]
    return xr.Dataset(
        {name: (declared[name].dims[1:], block.per_row[name][real]) for name in names},
        coords={"state": list(model.states), "state2": list(model.states)},
        attrs={"gmmf_model": model.to_toml()},
    )


def _totals(values: xr.DataArray, owner: NDArray[np.int64], trials: int) -> xr.DataArray:
    totals = np.zeros((trials, *values.shape[1:]))
    with np.errstate(invalid="ignore"):
        np.add.at(totals, owner, values.values)
    return xr.DataArray(totals, dims=("trial", *values.dims[1:]))
