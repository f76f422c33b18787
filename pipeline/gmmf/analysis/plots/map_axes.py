"""Axes of longitude and latitude. This module imports matplotlib, so import it only to draw a map."""

from typing import Any

import numpy as np
from matplotlib.ticker import AutoLocator

from gmmf.analysis.plots.drawing import Axes


class _LatitudeLocator(AutoLocator):
    """matplotlib's usual ticks, without those past a pole, which a map's margin or aspect can bring in."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        """Return the round latitudes between the limits."""
        ticks = np.asarray(super().tick_values(vmin, vmax))
        return ticks[np.abs(ticks) <= 90 + 1e-9]


def label_map(ax: Axes) -> None:
    """Label x as a longitude, which may run past 180°, and y as a latitude."""
    ax.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    ax.xaxis.set_major_formatter(_format_longitude)
    ax.locator_params(axis="x", nbins=6)
    ax.yaxis.set_major_locator(_LatitudeLocator())
    ax.ticklabel_format(axis="y", useOffset=False)


def map_aspect(latitude: float) -> float:
    """Return the length of a degree of latitude over that of a degree of longitude, up to 50 at a pole."""
    return 1 / max(np.cos(np.radians(latitude)), 0.02)


def _format_longitude(degrees: float, _position: int | None) -> str:
    """Format a tick's longitude, wrapped into (-180, 180]."""
    return f"{degrees + 360 * ((180 - degrees) // 360) + 0:.9g}".replace("-", "−")
