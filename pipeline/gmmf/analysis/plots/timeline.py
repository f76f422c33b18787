"""What the plots against time share: lines and bands that break at gaps in the data, and the frame."""

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis.mixture import has_posterior
from gmmf.analysis.plots import drawing, preparation
from gmmf.analysis.plots.drawing import ESTIMATE, FORECAST, OUTLIER, Axes, Limits
from gmmf.analysis.roots import Index
from gmmf.array_types import Floats

MAX_COLUMNS = 1500
"""The most rows that are drawn where each is expensive to compute: about one for each column of pixels."""


def find_gaps(time: NDArray[Any]) -> Index:
    """Return the rows that follow a gap: a step of over 20 times the median one, and 2% of the duration."""
    steps = np.diff(time).astype(float)
    median = np.median(steps[steps > 0]) if steps.any() else 0
    return 1 + np.flatnonzero(steps > max(20 * median, 0.02 * steps.sum()))


def break_at_gaps(time: NDArray[Any], *series: Floats) -> tuple[NDArray[Any], ...]:
    """Return the time and each series with a row of NaN in each gap, where no row supports a line or band."""
    gaps = find_gaps(time)
    return np.insert(time, gaps, time[gaps]), *(np.insert(values, gaps, np.nan) for values in series)


def draw_line(ax: Axes, time: NDArray[Any], values: Floats, label: str) -> None:
    """Draw an estimate as a line that breaks at gaps, and as a dot on an isolated row."""
    time, values = break_at_gaps(time, values)
    ax.plot(time, values, color=ESTIMATE, lw=1.2, zorder=3, label=label)
    rows = _isolated_rows(time, values)
    if len(rows):
        ax.plot(time[rows], values[rows], "o", color=ESTIMATE, ms=3, zorder=3)


def draw_band(ax: Axes, time: NDArray[Any], low: Floats, high: Floats, alpha: float, label: str) -> None:
    """Draw an interval as a band that breaks at gaps, and as a bar on an isolated row."""
    time, low, high = break_at_gaps(time, low, high)
    ax.fill_between(time, low, high, color=ESTIMATE, alpha=alpha, lw=0, label=label)
    rows = _isolated_rows(time, high)
    if len(rows):
        ax.vlines(time[rows], low[rows], high[rows], color=ESTIMATE, alpha=alpha, lw=7, zorder=1)


def band_label(track: xr.Dataset, stage: str, level: float) -> str:
    """Return a band's label, which says so if the band comes from only the moments of a mixture."""
    return f"{100 * level:g}%" + ("" if has_posterior(track, stage) else " (if Gaussian)")


def finish_axes(ax: Axes, track: xr.Dataset, observed: Floats, limits: Limits) -> None:
    """Label the time axis, shade any forecast, set the y limits and legend, and mark values beyond them.

    The legend runs along the top, and the upper limit is raised so that it hides nothing.
    """
    drawing.label_time_axis(ax, track)
    time, history = track["time"].values, preparation.count_history(track)
    if 0 < history < len(time):
        ax.axvspan(time[history - 1], time[-1], color=FORECAST, alpha=0.1, lw=0, label="forecast")
    low, high = limits
    entries = len(ax.get_legend_handles_labels()[1])
    width, height = ax.get_position().size * ax.figure.get_size_inches()
    columns = max(1, min(entries, int(width / 0.85)))
    if entries:
        legend_inches = min(0.12 + 0.2 * math.ceil(entries / columns), height / 2)
        high += (high - low) * legend_inches / (height - legend_inches)
    ax.set_ylim(low, high)
    drawing.add_legend(ax, "upper left", columns)
    style = {"color": OUTLIER, "ms": 4, "clip_on": False, "transform": ax.get_xaxis_transform()}
    for beyond, edge, marker in ((observed < low, 0, "v"), (observed > high, 1, "^")):
        if beyond.any():
            ax.plot(time[beyond], np.full(beyond.sum(), edge), marker, **style)


def _isolated_rows(time: NDArray[Any], values: Floats) -> Index:
    """Return the last row of each run of finite values that spans no time, and so has no width when drawn."""
    start, stop = np.flatnonzero(np.diff(np.isfinite(values), prepend=False, append=False)).reshape(-1, 2).T
    return stop[time[start] == time[stop - 1]] - 1
