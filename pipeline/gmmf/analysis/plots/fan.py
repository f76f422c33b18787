"""The fan chart of an observation's forecast."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis import lookup
from gmmf.analysis.mixture import has_posterior
from gmmf.analysis.plots.drawing import Axes
from gmmf.analysis.predictive import summarise_predictive
from gmmf.array_types import Floats
from gmmf.errors import ModelError
from gmmf.kernels.structures import TIME

_MAX_ROWS = 300
"""A longer forecast is thinned evenly."""
_COLOURS = ("#e6dcf0", "#c9b5de", "#a585c6")
"""The colours of the bands, widest first."""


class Fan(NamedTuple):
    """Nested prediction intervals of one observation on a track's forecast rows."""

    time: NDArray[np.generic]
    levels: list[float]
    """The intervals' probabilities, widest first."""
    bounds: Floats
    """(levels, 2, rows): the lower and upper ends."""


def forecast_fan(track: xr.Dataset, observation: str, stage: str, level: float) -> Fan | None:
    """Compute the prediction intervals at `level`, 80% and 50% after an observation's last value.

    Returns None if there are no such rows, or if their predictive distribution cannot be computed from this
    track.
    """
    model, rows = lookup.get_model(track), track.sizes["time"]
    horizon = int(lookup.is_forecast(track, observation).sum())
    if not horizon or "length" not in track:
        return None
    last = rows - 1 - horizon
    consecutive = (np.diff(track["step"].values[last:]) == 1).all()
    is_stored = stage != "predicted" and has_posterior(track, stage)
    if is_stored and consecutive and not model.measurement.switches:
        # A stored stage has seen all the rows before these, so it spares the filter another pass.
        kept: Any = slice(last, None)
        if track["time"].dtype.kind == "M" and TIME in model.arguments_of(model.measurement):
            # With dates, `t` counts from the first row.
            if not lookup.has_first_row(track, stage):
                return None
            kept = np.union1d([0], np.arange(last, rows))
        track = track.isel(time=kept)
        track = track.assign(length=track.sizes["time"])
    elif track["length"] == rows:
        stage = "predicted"
    else:
        return None
    wanted = np.zeros(track.sizes["time"], bool)
    wanted[-1 : -1 - horizon : horizon // -_MAX_ROWS] = True
    levels = [level, *(each for each in (0.8, 0.5) if each < level)]
    q = [(1 + sign * each) / 2 for each in levels for sign in (-1, 1)]
    try:
        summary = summarise_predictive(track, q, stage, xr.DataArray(wanted, dims="time"))
    except ModelError:  # A log density with no marginals, or a table whose file is gone.
        return None
    bounds = summary.sel(observation=observation).values[wanted, 1:].T.reshape(len(levels), 2, -1)
    return None if np.isnan(bounds).all() else Fan(track["time"].values[wanted], levels, bounds)


def draw_fan(ax: Axes, fan: Fan) -> None:
    """Draw the intervals as nested bands, or as bars if the forecast has only one row."""
    for i, (level, (low, high)) in enumerate(zip(fan.levels, fan.bounds, strict=True)):
        label = f"{100 * level:g}%" if i else f"forecast {100 * level:g}%"
        if len(fan.time) > 1:
            ax.fill_between(fan.time, low, high, color=_COLOURS[i], lw=0, label=label)
        else:
            ax.vlines(fan.time, low, high, color=_COLOURS[i], lw=7, zorder=1, label=label)
