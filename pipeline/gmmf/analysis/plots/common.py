"""What the plots share: labels, limits, and one trajectory made ready to draw."""

from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import diagnostics, lookup
from gmmf.analysis.mixture import check_components
from gmmf.analysis.plots.canvas import OBSERVED, OUTLIER, Canvas, Style
from gmmf.array_types import Floats
from gmmf.errors import GmmfError
from gmmf.model import Model

CROWDED = 400
MOST_ROWS = 20_000
"""Drawn of one trajectory. A longer one is thinned evenly."""


def label(model: Model, name: str) -> str:
    units = lookup.get_units(model, name)
    return f"{name} ({units})" if units else name


def time_axis(canvas: Canvas, track: xr.Dataset) -> None:
    if track["time"].dtype.kind == "M":
        canvas.tick_dates()
        canvas.name_x("time (UTC)")
    else:
        data = lookup.get_model(track).spec.data
        canvas.name_x(f"time ({data.time_unit})" if "time_unit" in data.model_fields_set else "time")


def loaded(part: xr.Dataset) -> xr.Dataset:
    """In memory and in double precision, with its axes in the order of the file."""
    return lookup.to_float64(part.compute()).transpose(
        "time", "component", "state", "state2", ..., missing_dims="ignore"
    )


def drawable(result: xr.Dataset, trajectory: Any, stage: str, most: int = MOST_ROWS) -> xr.Dataset:
    """One trajectory's stage in memory, with `outlier` on its rows when that needs no rerun of the filter."""
    check_components(result, stage)
    track = lookup.track(result, trajectory)
    others = tuple(f"{other}_" for other in lookup.STAGES if other != stage)
    track = track.drop_vars([name for name in track.data_vars if str(name).startswith(others)])
    track = loaded(track.isel(time=slice(None, None, -(-track.sizes["time"] // most) or 1)))
    if not track[f"{stage}_mean"].notnull().any():
        why = track["message"].item() if "message" in track else ""
        raise GmmfError(f"this trajectory has no estimate to draw. {why or 'Choose one with rows.'}")
    if stage != "predicted" and "outlier" not in track and lookup.get_model(track).allows_outliers:
        track["outlier"] = diagnostics.outliers(track, stage=stage)
    return track


def observation_of(model: Model, state: str) -> str | None:
    """The observation that measures `state` directly, if one does."""
    if model.count_upper_bounds:  # They are on another scale.
        return None
    if state in model.observations:
        return state
    values, term = model.program.evaluate(model.arguments.without_row()), model.measurement.components[0]
    for i, name in enumerate(model.observations):
        slopes = {model.states[k]: values[entry.node] for (j, k), entry in term.matrix.items() if j == i}
        shifted = term.offset and values[term.offset[i].node] != 0
        if not shifted and {key: slope for key, slope in slopes.items() if slope != 0} == {state: 1}:
            return name
    return None


def limits(core: list[Floats], *loose: Floats) -> tuple[float, float]:
    """A range that holds all of `core` and most of each of `loose`.

    A vague prior or a wild observation would otherwise flatten everything else.
    """
    kept = np.concatenate([np.ravel(values) for values in core])
    ends = [np.nanmin(kept), np.nanmax(kept)]
    finite = [values[np.isfinite(values)] for values in loose if np.isfinite(values).any()]
    for values in finite:
        ends += [np.quantile(values, 0.1, method="higher"), np.quantile(values, 0.9, method="lower")]
    low, high = min(ends), max(ends)
    for values in finite:
        ends += list(values[np.abs(values - (low + high) / 2) <= 1.5 * (high - low)])
    low, high = min(ends), max(ends)
    margin = 0.05 * ((high - low) or abs(high) or 1)
    return low - margin, high + margin


def unwrapped(angles: Floats, period: float) -> Floats:
    """Angles without their jumps, so that a line through them does not cross the picture."""
    found, known = angles.copy(), ~np.isnan(angles)
    if period:
        found[known] = np.unwrap(angles[known], period=period)
    return found


def draw_observations(canvas: Canvas, track: xr.Dataset, x: Any, y: Floats) -> None:
    outlier = track["outlier"].values if "outlier" in track else np.zeros(len(y), bool)
    if not np.isnan(y[~outlier]).all():
        size = 4 if len(y) <= CROWDED else 1.8
        canvas.plot(
            x[~outlier], y[~outlier], ".", color=OBSERVED, ms=size, alpha=0.7, mew=0.5, label="observed"
        )
    if outlier.any():
        marks: Style = {"ms": 5, "mew": 1.2} if outlier.sum() < 100 else {"ms": 3, "mew": 0.6, "alpha": 0.7}
        canvas.plot(x[outlier], y[outlier], "x", **marks | Style(color=OUTLIER, label="likely outlier"))


def ellipse(mean: Floats, factor: Floats, level: float) -> Floats:
    """(..., points, 2): what encloses `level` of a Gaussian in the plane, given its two columns of U."""
    angle = np.linspace(0, 2 * np.pi, 49)
    circle = np.sqrt(-2 * np.log1p(-level)) * np.c_[np.cos(angle), np.sin(angle)]
    return mean[..., None, :] + circle @ np.linalg.qr(factor, mode="r")
