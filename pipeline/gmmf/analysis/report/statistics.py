"""The statistics in a run's report, collected in one pass over the result."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from gmmf.analysis import diagnostics, lookup
from gmmf.analysis.plots import calibration
from gmmf.analysis.report.overview import Overview
from gmmf.analysis.report.ranking import score_tracks
from gmmf.analysis.report.verdict import ResidualSums, sum_residuals
from gmmf.engine.arrays.added_rows import has_uneven_steps
from gmmf.errors import GmmfError
from gmmf.tracks import Rows, offsets_of
from gmmf.tracks.track_ranges import split_by_rows

_BLOCK_ROWS = 250_000
"""The most rows that are read at once, padding included, unless one trajectory is longer."""
_LOADED = ("_count", "_merge_cost", "_probability", "observed", "inputs", "added", "log_likelihood", "length")
"""The endings of the small variables that a block loads once, because several statistics use them."""


@dataclass
class RunStatistics:
    """All that a run's report needs from the rows of its result."""

    overview: Overview
    residuals: ResidualSums
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Each trajectory's totals, scores, id and status, indexed by its position."""
    residuals_error: str = ""
    """Why the residuals could not be computed, if they could not."""
    has_uneven_steps: bool = False
    """Whether the steps differ in length, under a model that ignores their length."""


def collect_statistics(result: xr.Dataset) -> RunStatistics:
    """Compute the report's statistics, reading the result one block of trajectories at a time."""
    model, stage = lookup.get_model(result), lookup.resolve_stage(result, None)
    stats = RunStatistics(Overview(result), sum_residuals(np.empty((len(model.observations), 0, 1))))
    names = [name for name in result.data_vars if str(name).endswith(_LOADED)]
    tables = []
    lengths = result["length"].values
    for start, stop in split_by_rows(lengths, _BLOCK_ROWS, padded=True):
        steps = int(lengths[start:stop].max(initial=1))
        block = result.isel(trajectory=slice(start, stop), step=slice(steps))
        block = block.assign(block[names].compute()).assign_coords(time=block["time"].compute())
        stats.overview.add_block(block, start)
        stats.has_uneven_steps |= has_uneven_steps(_data_times(block), model)
        residuals = xr.full_like(block["observed"], np.nan)
        try:
            residuals = diagnostics.residuals(block)
        except GmmfError as error:
            stats.residuals_error = str(error)
        values = calibration.by_observation(residuals)
        stats.residuals += sum_residuals(values)
        modelled = model.allows_outliers and stage != "predicted"
        columns = {
            "rows": lookup.is_data_row(block),
            "log_likelihood": block["log_likelihood"],
            "outliers": diagnostics.outliers(block) if modelled else diagnostics.is_extreme(residuals),
            "costly": diagnostics.costly_merges(block),
            "components": block[f"{stage}_count"].where(lookup.is_data_row(block)),
        }
        table = pd.DataFrame({name: column.sum("step").values for name, column in columns.items()})
        tables.append(table.join(score_tracks(values)))
    stats.table = pd.concat(tables, ignore_index=True).assign(
        id=result["trajectory"].values, status=result["status"].values, message=result["message"].values
    )
    return stats


def _data_times(block: xr.Dataset) -> Rows:
    """Return a block's data rows as `Rows` with times but no columns."""
    is_data, time = lookup.is_data_row(block).values, block["time"].values
    time = time.astype("M8[ns]" if time.dtype.kind == "M" else float)
    return Rows(block["trajectory"].values, offsets_of(is_data.sum(axis=1)), time[is_data], {})
