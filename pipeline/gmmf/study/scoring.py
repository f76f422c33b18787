"""The workers' part of a study: filtering a block of trials in every way, and scoring the results."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis import metrics
from gmmf.array_types import Floats, Integers
from gmmf.engine.filtering.dispatch import ensure_compiled
from gmmf.engine.parallel.block import filter_block
from gmmf.result.variables import variables
from gmmf.study.design import FilterRun, Scenario
from gmmf.study.trials import RecordedBlock, SimulatedBlock
from gmmf.tracks import BlockResult, Rows

TUNED_ROWS = math.inf
"""A number of rows for which tuned code is always compiled. Filters are compared by their time on it."""
Scores = dict[str, NDArray[Any]]
"""A block's scores by name, on (run, trial) or (run, trial, state). `message`, which describes each run's
first failure, is on (run,)."""


def score_block(
    scenarios: list[Scenario], states: list[str], level: float, trials: SimulatedBlock | RecordedBlock
) -> Scores:
    """Filter one block of trials with every run of every scenario, and return the scores. Workers run this.

    `states` are those to score, and `level` is that of the credible intervals whose coverage is scored.
    """
    by_run = [
        _score_run(run, *data, states, level)
        for scenario in scenarios
        for run, data in zip(scenario.runs, trials.data_for(scenario, states), strict=True)
    ]
    return {name: np.stack([scores[name] for scores in by_run]) for name in by_run[0]}


def _score_run(run: FilterRun, rows: Rows, truth: Floats, states: list[str], level: float) -> Scores:
    """Filter and time `rows`, and return each trial's scores against `truth`, which is on (row, state).

    A trial that fails scores NaN.
    """
    # No score needs the means in degrees, and finding them is no part of the filter's cost.
    rows = replace(rows, per_trajectory={})
    ensure_compiled(run.model, TUNED_ROWS, smooth=run.smooth)
    # The thread's own clock does not count the time that other workers hold the core.
    start = time.thread_time()
    block = filter_block(rows, run.model, smooth=run.smooth, diagnose=False)
    seconds = time.thread_time() - start

    stage = "smoothed" if run.smooth else "filtered"
    trial_of_row = np.repeat(np.arange(len(rows.ids)), rows.lengths)
    true_states = xr.DataArray(truth, dims=("step", "state"), coords={"state": states})
    by_row = metrics.row_metrics(_as_one_track(block, run, stage), true_states, level, stage)
    arguments = trial_of_row, len(rows.ids)
    by_trial = metrics.aggregate_rows(by_row, lambda terms: terms.map(_sum_by_trial, args=arguments))
    status = block.per_trajectory["status"]
    by_trial["seconds_per_row"] = "trial", np.full(len(status), seconds / max(len(trial_of_row), 1))
    by_trial = by_trial.where(xr.DataArray(status == 0, dims="trial"))
    failed = np.flatnonzero(status)[:1]
    message = "".join(f"trial {rows.ids[i]}: {block.per_trajectory['message'][i]}" for i in failed)
    scores = {str(name): values.values for name, values in by_trial.items()}
    return scores | {"status": status.astype(np.int8), "message": np.array(message)}


def _as_one_track(block: BlockResult, run: FilterRun, stage: str) -> xr.Dataset:
    """Return the block's results as one long trajectory, which needs no padding, without the added rows."""
    model, declared = run.model, variables(run.model, smooth=run.smooth)
    data_rows = block.per_row["added"] != 1 if "added" in block.per_row else slice(None)
    names = [f"{stage}_{name}" for name in ("mean", "cov", "count", "weight", "component_mean")]
    names += [f"{stage}_component_sqrt_cov", "log_likelihood", "time"]
    return xr.Dataset(
        {name: (declared[name].dims[1:], block.per_row[name][data_rows]) for name in names},
        coords={"state": list(model.states), "state2": list(model.states)},
        attrs={"gmmf_model": model.to_toml()},
    )


def _sum_by_trial(values: xr.DataArray, trial_of_row: Integers, count: int) -> xr.DataArray:
    """Sum `values`, whose first dimension is the rows, within each of `count` trials."""
    totals = np.zeros((count, *values.shape[1:]))
    with np.errstate(invalid="ignore"):
        np.add.at(totals, trial_of_row, values.values)
    return xr.DataArray(totals, dims=("trial", *values.dims[1:]))
