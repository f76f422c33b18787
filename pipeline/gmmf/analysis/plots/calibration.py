"""Plots of the residuals, against what a correct model would give."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import diagnostics, lookup
from gmmf.analysis.plots.drawing import Axes, add_legend, ensure_axes, escape_text
from gmmf.array_types import Floats

BINS = 20
_SIZE = 5.5, 3.6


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
    counts = histogram(_compute_residuals(result, trajectory))
    return draw_histogram(ensure_axes(ax, _SIZE), counts, lookup.get_model(result).observations)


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
    products = pooled_products(_compute_residuals(result, trajectory), lags)
    return draw_autocorrelation(ensure_axes(ax, _SIZE), products, lookup.get_model(result).observations)


def _compute_residuals(result: xr.Dataset, trajectory: Any) -> Floats:
    """Compute the residuals of one trajectory, or of all if it is None, shaped as by `by_observation`."""
    selected = result if trajectory is None else lookup.select_trajectory(result, trajectory)
    return by_observation(diagnostics.residuals(selected))


def by_observation(residuals: xr.DataArray) -> Floats:
    """Return residuals as an array of shape (observations, trajectories, steps)."""
    values = np.moveaxis(residuals.values, -1, 0)
    return values if values.ndim == 3 else values[:, None]


def histogram(residuals: Floats) -> Floats:
    """Count each observation's residuals in `BINS` equal bins of (0, 1), as (observations, BINS)."""
    return np.array([np.histogram(each[~np.isnan(each)], BINS, (0, 1))[0] for each in residuals], float)


def pooled_products(residuals: Floats, lags: int) -> Floats:
    """Sum `diagnostics.lagged_products` over the trajectories, as (2, observations, lags + 1).

    The first axis holds the sums and the numbers of pairs. Both add up over blocks of trajectories.
    """
    return np.sum(diagnostics.lagged_products(residuals, lags), axis=2)


def draw_histogram(ax: Axes, counts: Floats, names: Sequence[str]) -> Axes:
    """Draw the counts from `histogram` as a density for each of the observations `names`."""
    totals, edges = counts.sum(axis=1), np.linspace(0, 1, BINS + 1)
    for name, each, total in zip(names, counts, totals, strict=True):
        if total:
            ax.stairs(BINS * each / total, edges, baseline=None, lw=1.6, label=escape_text(name))
    _draw_null_band(ax, 1, BINS - 1, totals)
    ax.set(xlabel="residual, P(Y ≤ y | the past)", ylabel="density")
    ax.set(xlim=(0, 1), ylim=(0, max(ax.get_ylim()[1], 2)))
    add_legend(ax)
    return ax


def draw_autocorrelation(ax: Axes, products: Floats, names: Sequence[str]) -> Axes:
    """Draw the autocorrelation of each of the observations `names`, from `pooled_products`."""
    sums, pairs = products
    for name, each in zip(names, diagnostics.normalise_products(sums, pairs), strict=True):
        ax.plot(np.arange(1, len(each) + 1), each, "o-", ms=3, lw=1, label=escape_text(name))
    _draw_null_band(ax, 0, 1, pairs[:, 0])
    low, high = ax.get_ylim()
    ax.set(xlabel="lag (observed values)", ylabel="autocorrelation of residuals")
    ax.set_ylim(min(low, -0.2), max(high, 0.2))
    ax.locator_params(axis="x", integer=True)
    add_legend(ax)
    return ax


def _draw_null_band(ax: Axes, mean: float, variance: float, sizes: Floats) -> None:
    """Shade the 95% range of a statistic that has `mean` and `variance` / n under a correct model.

    `sizes` holds each observation's number of residuals, and n is the least of those above zero.
    """
    half_width = 1.96 * np.sqrt(variance / sizes[sizes > 0].min()) if sizes.any() else 0
    ax.axhspan(mean - half_width, mean + half_width, color="0.85", lw=0, zorder=0, label="correct model, 95%")
    ax.axhline(mean, color="0.5", lw=0.6, zorder=0)
