"""One pass over a result, a block of trajectories at a time, for what its report says of each."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from gmmf.analysis import diagnostics
from gmmf.analysis import lookup as stored
from gmmf.analysis.mixture import Array
from gmmf.analysis.plots import residuals as checks
from gmmf.errors import GmmfError

LAGS = 20
_CELLS = 250_000
"""Rows in one block, padding included."""


@dataclass
class Survey:
    table: pd.DataFrame
    """A line for each trajectory, indexed by its position."""
    histogram: Array
    products: Array
    no_residuals: str
    """Why there are none, if so."""


def survey(result: xr.Dataset) -> Survey:
    model, stage = stored.model_of(result), stored.stage_of(result, None)
    observations = len(model.observations)
    found = Survey(
        pd.DataFrame(), np.zeros((observations, checks.BINS)), np.zeros((2, observations, LAGS + 1)), ""
    )
    light = (
        "_count",
        "_merge_cost",
        "_measurement_probability",
        "observed",
        "inputs",
        "added",
        "log_likelihood",
    )
    names = [name for name in result.data_vars if str(name).endswith(light)]
    parts = []
    for start, stop, steps in _blocks(result["length"].values):
        block = result.isel(trajectory=slice(start, stop), step=slice(steps))
        block = block.assign(block[[*names, "length"]].compute()).assign_coords(time=block["time"].compute())
        residuals = xr.full_like(block["observed"], np.nan)
        try:
            residuals = diagnostics.residuals(block)
        except GmmfError as error:
            found.no_residuals = str(error)
        values = checks.by_observation(residuals)
        found.histogram += checks.histogram(values)
        found.products += checks.lagged(values, LAGS)
        mixed = len(model.measurement.names) > 1
        columns = {
            "rows": stored.real_rows(block),
            "values": block["observed"].notnull().sum("observation"),
            "log_likelihood": block["log_likelihood"],
            "outliers": diagnostics.outliers(block) if mixed else diagnostics.extreme(residuals),
            "costly": diagnostics.costly_merges(block),
            "components": block[f"{stage}_count"].where(stored.real_rows(block)),
        }
        part = pd.DataFrame({name: column.sum("step").values for name, column in columns.items()})
        parts.append(part.assign(distance=_distance_from_uniform(np.concatenate(values, axis=-1))))
    found.table = pd.concat(parts, ignore_index=True).assign(
        id=result["trajectory"].values, status=result["status"].values, message=result["message"].values
    )
    return found


def _blocks(lengths: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """Ranges of trajectories and their most steps. A long one goes alone, so that none is padded to it."""
    start, steps = 0, 1
    for i, length in enumerate(lengths.tolist()):
        if i > start and (i + 1 - start) * max(steps, length) > _CELLS:
            yield start, i, steps
            start, steps = i, 1
        steps = max(steps, length)
    yield start, len(lengths), steps


def _distance_from_uniform(residuals: Array) -> Array:
    """Kolmogorov and Smirnov's, along the last axis."""
    ordered, count = np.sort(residuals, axis=-1), (~np.isnan(residuals)).sum(axis=-1, keepdims=True)
    count = np.maximum(count, 1)
    gaps = np.abs(ordered - (np.arange(ordered.shape[-1]) + 0.5) / count) + 0.5 / count
    return np.fmax.reduce(gaps, axis=-1)
