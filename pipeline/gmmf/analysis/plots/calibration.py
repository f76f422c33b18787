"""Residuals against what a correct model would give."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import diagnostics, lookup
from gmmf.analysis.plots.canvas import Canvas
from gmmf.analysis.plots.drawing import Axes, AxesCanvas
from gmmf.array_types import Floats

BINS = 20


def plot_residuals(result: xr.Dataset, *, trajectory: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the histogram of each observation's residuals.

    It is flat under a correct model, U-shaped if the noise is understated, and humped if it is overstated.

    Parameters
    ----------
    trajectory : optional
        The id of one trajectory. By default, all are pooled.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> ax = result.gmmf.plot_residuals()
    >>> ax.figure.savefig("residuals.png")
    """
    counts = histogram(_residuals(result, trajectory))
    canvas = AxesCanvas(ax, (5.5, 3.6))
    draw_histogram(canvas, counts, lookup.get_model(result).observations)
    return canvas.ax


def plot_autocorrelation(
    result: xr.Dataset, lags: int = 20, *, trajectory: Any = None, ax: Axes | None = None
) -> Axes:
    """Plot the autocorrelation of each observation's residuals.

    Parameters
    ----------
    lags : int, default 20
        The greatest lag, counted in observed values.
    trajectory : optional
        The id of one trajectory. By default, all are pooled.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> ax = result.gmmf.plot_autocorrelation(lags=10)
    >>> ax.figure.savefig("autocorrelation.png")
    """
    lookup.check_integer("lags", lags, 1)
    products = lagged(_residuals(result, trajectory), lags)
    canvas = AxesCanvas(ax, (5.5, 3.6))
    draw_autocorrelation(canvas, products, lookup.get_model(result).observations)
    return canvas.ax


def _residuals(result: xr.Dataset, trajectory: Any) -> Floats:
    chosen = result if trajectory is None else lookup.select_trajectory(result, trajectory)
    return by_observation(diagnostics.residuals(chosen))


def by_observation(residuals: xr.DataArray) -> Floats:
    """(observations, trajectories, steps)"""
    values = np.moveaxis(residuals.values, -1, 0)
    return values if values.ndim == 3 else values[:, None]


def histogram(residuals: Floats) -> Floats:
    return np.array([np.histogram(each[~np.isnan(each)], BINS, (0, 1))[0] for each in residuals], float)


def lagged(residuals: Floats, lags: int) -> Floats:
    """(sums or pairs, observations, lags + 1), which add up over blocks of trajectories."""
    return np.sum(diagnostics.lagged_products(residuals, lags), axis=2)


def draw_histogram(canvas: Canvas, counts: Floats, names: Sequence[str]) -> None:
    totals = counts.sum(axis=1)
    for name, each, total in zip(names, counts, totals, strict=True):
        if total:
            canvas.steps(np.linspace(0, 1, BINS + 1), BINS * each / total, lw=1.6, label=name)
    _expected(canvas, 1, (BINS - 1) / totals[totals > 0].min() if totals.any() else 0)
    canvas.name_x("residual, P(Y ≤ y | the past)")
    canvas.name_y("density")
    canvas.limit(x=(0, 1), y=(0, max(canvas.y_limits()[1], 2)))
    canvas.legend()


def draw_autocorrelation(canvas: Canvas, products: Floats, names: Sequence[str]) -> None:
    sums, pairs = products
    for name, each in zip(names, diagnostics.normalise_products(sums, pairs), strict=True):
        canvas.plot(np.arange(1, len(each) + 1), each, "o-", ms=3, lw=1, label=name)
    totals = pairs[:, 0]
    _expected(canvas, 0, 1 / totals[totals > 0].min() if totals.any() else 0)
    low, high = canvas.y_limits()
    canvas.name_x("lag (observed values)")
    canvas.name_y("autocorrelation of residuals")
    canvas.limit(y=(min(low, -0.2), max(high, 0.2)))
    canvas.tick_integers()
    canvas.legend()


def _expected(canvas: Canvas, value: float, variance: float) -> None:
    canvas.level(value, 1.96 * np.sqrt(variance), "correct model, 95%")
