"""The fan chart of an observation's forecast."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis import lookup
from gmmf.analysis.mixture import has_posterior
from gmmf.analysis.plots.canvas import FORECAST, Canvas, Style
from gmmf.analysis.predictive import predictive
from gmmf.array_types import Floats
from gmmf.errors import ModelError
from gmmf.kernels.structures import TIME

_ROWS = 300


class Fan(NamedTuple):
    time: NDArray[np.generic]
    levels: list[float]
    """Widest first."""
    ends: Floats
    """(level, lower or upper, row)"""


def forecast_fan(track: xr.Dataset, observation: str, stage: str, level: float) -> Fan | None:
    """Of the rows after the last of the data. None if there are none, or if their law cannot be had."""
    model, real = lookup.get_model(track), np.flatnonzero(lookup.is_data_row(track).values)
    rows = track.sizes["time"]
    if not len(real) or real[-1] == rows - 1 or "length" not in track:
        return None
    ahead = rows - 1 - real[-1]
    unbroken = (np.diff(track["step"].values[real[-1] :]) == 1).all()
    if stage != "predicted" and has_posterior(track, stage) and not model.measurement.switches and unbroken:
        # All stages agree on these rows, so a stored one spares the filter another pass.
        kept: Any = slice(real[-1], None)
        if track["time"].dtype.kind == "M" and TIME in model.arguments_of(model.measurement):
            # With dates, `t` counts from the first row.
            if not lookup.has_first_row(track, stage):
                return None
            kept = np.union1d([0], np.arange(real[-1], rows))
        track = track.isel(time=kept)
        track = track.assign(length=track.sizes["time"])
    elif track["length"] == rows:
        stage = "predicted"
    else:
        return None
    wanted = np.zeros(track.sizes["time"], bool)
    wanted[-1 : -1 - ahead : ahead // -_ROWS] = True
    levels = [level, *(share for share in (0.8, 0.5) if share < level)]
    q = [(1 + sign * share) / 2 for share in levels for sign in (-1, 1)]
    try:
        found = predictive(track, q, stage, xr.DataArray(wanted, dims="time"))
    except ModelError:  # A log density with no marginals, or a table whose file is gone.
        return None
    ends = found.sel(observation=observation).values[wanted, 1:].T.reshape(len(levels), 2, -1)
    return None if np.isnan(ends).all() else Fan(track["time"].values[wanted], levels, ends)


def draw_fan(canvas: Canvas, fan: Fan) -> None:
    """A forecast of one row has bars for bands."""
    for i, (level, (low, high)) in enumerate(zip(fan.levels, fan.ends, strict=True)):
        style = Style(color=FORECAST[i], label=f"{100 * level:g}%" if i else f"forecast {100 * level:g}%")
        if len(fan.time) > 1:
            canvas.band(fan.time, low, high, **style)
        else:
            canvas.bars(fan.time, low, high, **style | Style(lw=7, zorder=1))
