"""What all plots share of matplotlib: axes, colours, labels, limits and legends."""

from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import lookup
from gmmf.array_types import Floats
from gmmf.model import Model

Axes = Any
Figure = Any
Limits = tuple[float, float]

ESTIMATE, OBSERVED, OUTLIER, TRUTH = "#0072b2", "#555555", "#d55e00", "#009e73"
FORECAST = "#7b4fa8"
CROWDED_ROWS = 400
"""With more rows than this, the observations' dots start to hide the rest of a plot."""


def ensure_axes(ax: Axes | None, size: tuple[float, float] = (8, 3.6)) -> Axes:
    """Return `ax`, or if it is None the axes of a new pyplot figure of `size` inches.

    Call it after all that can raise an error, so that an error leaves no empty figure open.
    """
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def escape_text(text: Any) -> str:
    """Escape a user's text, so that matplotlib neither parses it as mathtext nor hides it from a legend."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def axis_label(model: Model, name: str) -> str:
    """Return the escaped label of a state or observation, with its units if it has any."""
    units = lookup.get_units(model, name)
    return escape_text(f"{name} ({units})" if units else name)


def label_time_axis(ax: Axes, result: xr.Dataset) -> None:
    """Label the x axis as the result's time, and format its ticks if the times are dates."""
    from matplotlib.dates import ConciseDateFormatter

    data = lookup.get_model(result).spec.data
    if result["time"].dtype.kind == "M":
        ax.xaxis_date()
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        ax.set_xlabel("time (UTC)")
    else:
        ax.set_xlabel(f"time ({data.time_unit})" if "time_unit" in data.model_fields_set else "time")


def robust_limits(required: list[Floats], *optional: Floats) -> Limits:
    """Return axis limits that hold all the values of `required`, and most of each array in `optional`.

    The range first takes in each optional array's central 80%, and then its values within one such range of
    either end. A vague prior or a wild observation would otherwise flatten everything else.
    """
    kept = np.concatenate([np.ravel(values) for values in required])
    ends = [np.nanmin(kept), np.nanmax(kept)]
    finite = [values[np.isfinite(values)] for values in optional if np.isfinite(values).any()]
    for values in finite:
        ends += [np.quantile(values, 0.1, method="higher"), np.quantile(values, 0.9, method="lower")]
    low, high = min(ends), max(ends)
    for values in finite:
        ends += list(values[np.abs(values - (low + high) / 2) <= 1.5 * (high - low)])
    low, high = min(ends), max(ends)
    margin = 0.05 * ((high - low) or abs(high) or 1)
    return low - margin, high + margin


def draw_mesh(ax: Axes, x: Any, y: Floats, values: Floats, label: str, **style: Any) -> Any:
    """Shade `values`, of shape (y, x), as `pcolormesh` does. Return the colour bar, which gets `label`."""
    from matplotlib.colors import LinearSegmentedColormap

    # The shades start from white, so that zero density looks like the background.
    shades = LinearSegmentedColormap.from_list("density", ["#ffffff", "#9ccbe6", ESTIMATE, "#00304d"])
    mesh = ax.pcolormesh(x, y, values, cmap=shades, rasterized=True, **style)
    return ax.figure.colorbar(mesh, ax=ax, label=label, pad=0.01)


def draw_observations(ax: Axes, track: xr.Dataset, x: Any, y: Floats) -> None:
    """Draw a dot for each row of a track, or a cross where its variable `outlier` is true."""
    outlier = track["outlier"].values if "outlier" in track else np.zeros(len(y), bool)
    if not np.isnan(y[~outlier]).all():
        size = 4 if len(y) <= CROWDED_ROWS else 1.8
        ax.plot(x[~outlier], y[~outlier], ".", color=OBSERVED, ms=size, alpha=0.7, mew=0.5, label="observed")
    if outlier.any():
        style = {"ms": 5, "mew": 1.2} if outlier.sum() < 100 else {"ms": 3, "mew": 0.6, "alpha": 0.7}
        ax.plot(x[outlier], y[outlier], "x", color=OUTLIER, label="likely outlier", **style)


def add_legend(ax: Axes, loc: str = "best", ncols: int = 1) -> None:
    """Add a compact legend that does not affect the layout, if anything on the axes has a label."""
    if ax.get_legend_handles_labels()[1]:
        style = {"fontsize": "small", "handlelength": 1.4, "columnspacing": 1.2, "edgecolor": "none"}
        ax.legend(loc=loc, ncols=ncols, **style).set_in_layout(False)
