"""Residuals against what a correct model would give."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import diagnostics, lookup
from gmmf.analysis.mixture import Array
from gmmf.analysis.plots import common
from gmmf.analysis.plots.common import Axes

BINS = 20


def plot_residuals(result: xr.Dataset, *, trajectory: Any = None, ax: Axes | None = None) -> Axes:
    """The histogram of each observation's residuals, over all trajectories unless one is named.

    It is flat under a correct model, U-shaped where the noise is understated, and humped where overstated.
    """
    counts = histogram(_residuals(result, trajectory))
    return draw_histogram(common.axes(ax, (5.5, 3.6)), counts, lookup.model_of(result).observations)


def plot_autocorrelation(
    result: xr.Dataset, lags: int = 20, *, trajectory: Any = None, ax: Axes | None = None
) -> Axes:
    """The autocorrelation of each observation's residuals, over all trajectories unless one is named."""
    diagnostics.check_lags(lags)
    products = lagged(_residuals(result, trajectory), lags)
    return draw_autocorrelation(common.axes(ax, (5.5, 3.6)), products, lookup.model_of(result).observations)


def _residuals(result: xr.Dataset, trajectory: Any) -> Array:
    chosen = result if trajectory is None else lookup.select(result, trajectory)
    return by_observation(diagnostics.residuals(chosen))


def by_observation(residuals: xr.DataArray) -> Array:
    """(observations, trajectories, steps)"""
    values = np.moveaxis(residuals.values, -1, 0)
    return values if values.ndim == 3 else values[:, None]


def histogram(residuals: Array) -> Array:
    return np.array([np.histogram(each[~np.isnan(each)], BINS, (0, 1))[0] for each in residuals], float)


def lagged(residuals: Array, lags: int) -> Array:
    """(sums or pairs, observations, lags + 1), which add up over blocks of trajectories."""
    return np.sum(diagnostics.lagged_products(residuals, lags), axis=2)


def draw_histogram(ax: Axes, counts: Array, names: Sequence[str]) -> Axes:
    totals = counts.sum(axis=1)
    for name, each, total in zip(names, counts, totals, strict=True):
        if total:
            ax.stairs(
                BINS * each / total,
                np.linspace(0, 1, BINS + 1),
                baseline=None,
                lw=1.6,
                label=common.literal(name),
            )
    _expected(ax, 1, (BINS - 1) / totals[totals > 0].min() if totals.any() else 0)
    ax.set(xlabel="residual, P(Y ≤ y | the past)", ylabel="density", xlim=(0, 1))
    ax.set_ylim(0, max(ax.get_ylim()[1], 2))
    common.legend(ax)
    return ax


def draw_autocorrelation(ax: Axes, products: Array, names: Sequence[str]) -> Axes:
    sums, pairs = products
    for name, each in zip(names, diagnostics.correlation_of(sums, pairs), strict=True):
        ax.plot(np.arange(1, len(each) + 1), each, "o-", ms=3, lw=1, label=common.literal(name))
    totals = pairs[:, 0]
    _expected(ax, 0, 1 / totals[totals > 0].min() if totals.any() else 0)
    low, high = ax.get_ylim()
    ax.set(xlabel="lag (observed values)", ylabel="autocorrelation of residuals")
    ax.set_ylim(min(low, -0.2), max(high, 0.2))
    ax.locator_params(axis="x", integer=True)
    common.legend(ax)
    return ax


def _expected(ax: Axes, value: float, variance: float) -> None:
    half = 1.96 * np.sqrt(variance)
    ax.axhspan(value - half, value + half, color="0.85", lw=0, zorder=0, label="correct model, 95%")
    ax.axhline(value, color="0.5", lw=0.6, zorder=0)
