"""One pass over a result, a block of trajectories at a time, for what its report says of each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from gmmf.analysis import diagnostics, lookup
from gmmf.analysis.plots import calibration
from gmmf.analysis.report.overview import Overview
from gmmf.array_types import Floats
from gmmf.engine.arrays.added_rows import has_uneven_steps
from gmmf.errors import GmmfError
from gmmf.tracks import Rows, offsets_of
from gmmf.tracks.track_ranges import split_by_rows

LAGS = 20
_CELLS = 250_000
"""Rows in one block, padding included."""


@dataclass
class Survey:
    table: pd.DataFrame
    """A line for each trajectory, indexed by its position."""
    histogram: Floats
    products: Floats
    no_residuals: str
    """Why there are none, if so."""
    overview: Overview
    uneven: bool = False
    """Whether steps differ in length, under a model that takes no notice."""


def survey(result: xr.Dataset) -> Survey:
    model, stage = lookup.get_model(result), lookup.resolve_stage(result, None)
    observations = len(model.observations)
    found = Survey(
        pd.DataFrame(),
        np.zeros((observations, calibration.BINS)),
        np.zeros((2, observations, LAGS + 1)),
        "",
        Overview(result),
    )
    light = (
        "_count",
        "_merge_cost",
        "_measurement_probability",
        "_tail_probability",
        "observed",
        "inputs",
        "added",
        "log_likelihood",
    )
    names = [name for name in result.data_vars if str(name).endswith(light)]
    parts = []
    lengths = result["length"].values
    for start, stop in split_by_rows(lengths, _CELLS, padded=True):
        steps = int(lengths[start:stop].max(initial=1))
        block = result.isel(trajectory=slice(start, stop), step=slice(steps))
        block = block.assign(block[[*names, "length"]].compute()).assign_coords(time=block["time"].compute())
        found.overview.take(block, start)
        found.uneven = found.uneven or has_uneven_steps(_times(block), model)
        residuals = xr.full_like(block["observed"], np.nan)
        try:
            residuals = diagnostics.residuals(block)
        except GmmfError as error:
            found.no_residuals = str(error)
        values = calibration.by_observation(residuals)
        found.histogram += calibration.histogram(values)
        found.products += calibration.lagged(values, LAGS)
        mixed = model.allows_outliers and stage != "predicted"
        columns = {
            "rows": lookup.is_data_row(block),
            "values": block["observed"].notnull().sum("observation"),
            "log_likelihood": block["log_likelihood"],
            "outliers": diagnostics.outliers(block) if mixed else diagnostics.is_extreme(residuals),
            "costly": diagnostics.costly_merges(block),
            "components": block[f"{stage}_count"].where(lookup.is_data_row(block)),
        }
        part = pd.DataFrame({name: column.sum("step").values for name, column in columns.items()})
        parts.append(part.assign(distance=_distance_from_uniform(np.concatenate(values, axis=-1))))
    found.table = pd.concat(parts, ignore_index=True).assign(
        id=result["trajectory"].values, status=result["status"].values, message=result["message"].values
    )
    return found


def _times(block: xr.Dataset) -> Rows:
    real, time = lookup.is_data_row(block).values, block["time"].values
    time = time.astype("M8[ns]" if time.dtype.kind == "M" else float)
    return Rows(block["trajectory"].values, offsets_of(real.sum(axis=1)), time[real], {})


def _distance_from_uniform(residuals: Floats) -> Floats:
    """Kolmogorov and Smirnov's, along the last axis."""
    ordered, count = np.sort(residuals, axis=-1), (~np.isnan(residuals)).sum(axis=-1, keepdims=True)
    count = np.maximum(count, 1)
    gaps = np.abs(ordered - (np.arange(ordered.shape[-1]) + 0.5) / count) + 0.5 / count
    return np.fmax.reduce(gaps, axis=-1)
