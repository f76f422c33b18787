"""Preparing one trajectory of a result for drawing: loading it, and finding what a plot shows of it."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gmmf.analysis import diagnostics, lookup, metrics
from gmmf.analysis.mixture import check_components, load_mixtures
from gmmf.analysis.roots import Index
from gmmf.array_types import Floats
from gmmf.distributions.records import LinkDistribution
from gmmf.errors import GmmfError
from gmmf.model import Model

MAX_ROWS = 20_000
"""A trajectory with more rows than this is thinned evenly."""


def load_ordered(dataset: xr.Dataset) -> xr.Dataset:
    """Load a Dataset in double precision, with its dimensions in the order of a result file."""
    return lookup.to_float64(dataset.compute()).transpose(
        "time", "component", "state", "state2", ..., missing_dims="ignore"
    )


def load_track(
    result: xr.Dataset, trajectory: Any, stage: str, truth: Any = None, max_rows: int = MAX_ROWS
) -> xr.Dataset:
    """Load one stage of one trajectory, thinned to at most `max_rows` and indexed by `time`.

    It gains the variable `truth` if that is given, the mask `forecast`, and the mask `outlier` if that needs
    no second run of the filter. Raises a `GmmfError` if the trajectory has no estimate.
    """
    check_components(result, stage)
    selected = lookup.select_trajectory(result, trajectory)
    if truth is not None:
        aligned = metrics.align_truth(truth, selected).reset_coords(drop=True)
        selected = selected.assign(truth=aligned.reindex(state=selected["state"]))
    track = lookup.track(selected)
    if "forecast" not in track and "observed" in track:  # Thinning may drop the last observed row.
        track = track.assign(forecast=lookup.is_forecast(track))
    others = tuple(f"{other}_" for other in lookup.STAGES if other != stage)
    track = track.drop_vars([name for name in track.data_vars if str(name).startswith(others)])
    track = load_ordered(track.isel(time=slice(None, None, -(-track.sizes["time"] // max_rows) or 1)))
    if not track[f"{stage}_mean"].notnull().any():
        reason = track["message"].item() if "message" in track else ""
        raise GmmfError(f"this trajectory has no estimate to draw. {reason or 'Choose one with rows.'}")
    if stage != "predicted" and "outlier" not in track and lookup.get_model(track).allows_outliers:
        track["outlier"] = diagnostics.outliers(track, stage=stage)
    return track


def count_history(track: xr.Dataset) -> int:
    """Count the rows that come before the forecast, in a track from `load_track`."""
    return track.sizes["time"] - int(np.sum(track.get("forecast", 0)))


def direct_observation(model: Model, state: str) -> str | None:
    """Return the name of the observation that can be drawn on a state's axis, or None if there is none.

    It has the state's name, or else the first measurement component gives it as exactly that state plus
    noise.
    """
    if all(isinstance(each.distribution, LinkDistribution) for each in model.measurement.components):
        return None  # Under a link, as for counts, the observations are not on the scale of the states.
    if state in model.observations:
        return state
    values, component = model.program.evaluate(model.arguments.without_row()), model.measurement.components[0]
    for i, name in enumerate(model.observations):
        slopes = {model.states[k]: values[entry.node] for (j, k), entry in component.matrix.items() if j == i}
        shifted = component.offset and values[component.offset[i].node] != 0
        if not shifted and {key: slope for key, slope in slopes.items() if slope != 0} == {state: 1}:
            return name
    return None


def unwrap(angles: Floats, period: float) -> Floats:
    """Remove the jumps of a period from a series of angles with gaps. A period of 0 leaves it unchanged."""
    unwrapped, known = angles.copy(), ~np.isnan(angles)
    if period:
        unwrapped[known] = np.unwrap(angles[known], period=period)
    return unwrapped


class DrawnComponents(NamedTuple):
    """The mixture components of some rows, in one flat list, as marginals of the states that are drawn."""

    row: Index
    weight: Floats
    mean: Floats
    """(components, states)"""
    factor: Floats
    """(components, rank, states): U, where the covariance is U'U."""

    def ellipses(self, level: float) -> Floats:
        """Return the outlines that enclose probability `level` of two states, as (components, points, 2)."""
        angle = np.linspace(0, 2 * np.pi, 49)
        circle = np.sqrt(-2 * np.log1p(-level)) * np.c_[np.cos(angle), np.sin(angle)]
        return self.mean[:, None] + circle @ np.linalg.qr(self.factor, mode="r")


def visible_components(track: xr.Dataset, stage: str, states: list[str]) -> DrawnComponents:
    """Return each row's components, except those with under 0.5% of the weight of the row's heaviest."""
    columns = [lookup.get_model(track).states.index(state) for state in states]
    mixtures = load_mixtures(track, stage)
    visible = mixtures.weight > 0.005 * np.nanmax(mixtures.weight, axis=1, keepdims=True)
    mean, factor = mixtures.mean[visible][..., columns], mixtures.factor[visible][..., columns]
    return DrawnComponents(np.nonzero(visible)[0], mixtures.weight[visible], mean, factor)
