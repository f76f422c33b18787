"""Plots of one state against time: its credible bands, or its density."""

from typing import Any

import numpy as np
import scipy
import xarray as xr

from gmmf.analysis import lookup, posterior, summaries
from gmmf.analysis.mixture import has_posterior, wrap
from gmmf.analysis.plots import drawing, preparation, timeline
from gmmf.analysis.plots.drawing import ESTIMATE, TRUTH, Axes, Limits
from gmmf.array_types import Floats

_DENSITY_CELLS = 160
"""Along the y axis. Each needs a pixel: one that falls between two may hold all of a row's mass."""


def plot_state(
    result: xr.Dataset,
    state: str | None = None,
    *,
    trajectory: Any = None,
    stage: str | None = None,
    level: float = 0.95,
    truth: xr.Dataset | xr.DataArray | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a state's mean over time, with its credible bands and any direct observations of it.

    Parameters
    ----------
    state : str, optional
        The state's name. By default, the first.
    trajectory : optional
        The trajectory's id. It may be left out if the result holds only one.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.
    level : float, default 0.95
        The probability of the outer band. The inner one holds 50%.
    truth : xarray.Dataset or xarray.DataArray, optional
        The true states to draw too, as `metrics` takes them.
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
    >>> ax = result.gmmf.plot_state("x", trajectory=0)
    >>> ax.get_ylabel()
    'x (m)'
    """
    lookup.check_level(level)
    series = _StateSeries(result, state, trajectory, stage, truth, preparation.MAX_ROWS)
    levels = sorted({0.5, level})
    bands = dict(zip(levels, series.bands(levels), strict=True))
    ax = drawing.ensure_axes(ax)
    timeline.draw_line(ax, series.time, series.mean, f"{series.stage} mean")
    if len(timeline.find_gaps(series.time)):
        ax.plot(series.time, series.mean, ":", color=ESTIMATE, lw=0.7)
    for each, (low, high) in bands.items():
        label = timeline.band_label(series.track, series.stage, each)
        timeline.draw_band(ax, series.time, low, high, 0.2 if each == levels[-1] else 0.3, label)
    series.finish(ax, series.limits(bands[level]))
    return ax


def plot_density(
    result: xr.Dataset,
    state: str | None = None,
    *,
    trajectory: Any = None,
    stage: str | None = None,
    truth: xr.Dataset | xr.DataArray | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a state's density over time. Each row is shaded against its own peak, so every mode shows.

    Parameters
    ----------
    state : str, optional
        The state's name. By default, the first.
    trajectory : optional
        The trajectory's id. It may be left out if the result holds only one.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.
    truth : xarray.Dataset or xarray.DataArray, optional
        The true states to draw too, as `metrics` takes them.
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
    >>> ax = result.gmmf.plot_density("vx", trajectory=0)
    >>> ax.get_ylabel()
    'vx (m/s)'
    """
    from matplotlib.colors import PowerNorm

    series = _StateSeries(result, state, trajectory, stage, truth, timeline.MAX_COLUMNS)
    limits = series.limits(series.bands([0.99])[0])
    edges = np.linspace(*limits, _DENSITY_CELLS + 1)
    # The mass of each cell, unlike the density at its centre, cannot miss a narrow component.
    lower, upper = (xr.DataArray(ends, dims="cell") for ends in (edges[:-1], edges[1:]))
    mass = posterior.probability(series.track, series.state, lower, upper, stage=series.stage).values
    if series.period:
        mass[np.abs(edges[1:] - series.mean[:, None]) > series.period / 2] = 0
    shade = mass / np.maximum(mass.max(axis=1, keepdims=True), 1e-300)
    time = series.time
    time_edges = np.r_[time[:1], time[:-1] + np.diff(time) / 2, time[-1:]]
    if time[0] == time[-1]:
        half = np.timedelta64(1, "s") if time.dtype.kind == "M" else max(0.5, 1e-9 * abs(time[0]))
        time_edges[0], time_edges[-1] = time[0] - half, time[0] + half
    # A gap becomes an empty cell, and the cells on either side reach only a little way into it.
    gaps, overhang = timeline.find_gaps(time), (time[-1] - time[0]) / 500
    time_edges[gaps] = time[gaps] - overhang
    time_edges = np.insert(time_edges, gaps, time[gaps - 1] + overhang)
    shade = np.insert(shade, gaps, np.nan, axis=0)
    ax, label = drawing.ensure_axes(ax), f"{series.stage} density / peak"
    drawing.draw_mesh(ax, time_edges, edges, shade.T, label, norm=PowerNorm(0.6, 0, 1))
    if len(time) > drawing.CROWDED_ROWS:  # The dots would hide the density, so only outliers are drawn.
        series.observed = np.where(series.track.get("outlier", False), series.observed, np.nan)
    series.finish(ax, limits)
    return ax


class _StateSeries:
    """One state of one trajectory in memory: its `mean`, `observed` and `truth`, which are NaN if unknown.

    An angle's mean is unwrapped, and every other value is moved to within half a period of it.
    """

    def __init__(
        self, result: xr.Dataset, state: str | None, trajectory: Any, stage: str | None, truth: Any, rows: int
    ) -> None:
        """Check the arguments of a plot, and load at most `rows` of the trajectory."""
        self.model, self.stage = lookup.get_model(result), lookup.resolve_stage(result, stage)
        self.state = self.model.states[0] if state is None else state
        lookup.check_names("state", [self.state], self.model.states)
        lookup.check_unsliced(result, "state", "state2")
        self.track = preparation.load_track(result, trajectory, self.stage, truth, rows)
        self.time = self.track["time"].values
        self.period = self.model.spec.angles.get(self.state, 0.0)
        self.stored_mean = self.track[f"{self.stage}_mean"].sel(state=self.state).values
        self.mean = preparation.unwrap(self.stored_mean, self.period)
        self.observed = self.truth = np.full(len(self.time), np.nan)
        if observation := preparation.direct_observation(self.model, self.state):
            self.observed = self._near_mean(self.track["observed"].sel(observation=observation).values)
        if truth is not None:
            self.truth = self._near_mean(self.track["truth"].sel(state=self.state).values)

    def _near_mean(self, values: Floats) -> Floats:
        """Move an angle's values to within half a period of the unwrapped mean."""
        return self.mean + wrap(values - self.mean, self.period) if self.period else values

    def bands(self, levels: list[float]) -> Floats:
        """Compute credible intervals as (levels, 2, rows). They are Gaussian if only moments were stored."""
        q = np.array([[1 - level, 1 + level] for level in levels]) / 2
        if has_posterior(self.track, self.stage):
            ends = posterior.state_quantiles(self.track, [self.state], q.ravel(), self.stage).values[:, 0].T
            return ends.reshape(*q.shape, -1) + self.mean - self.stored_mean
        sd = summaries.standard_deviation(self.track, self.stage).sel(state=self.state).values
        return self.mean + scipy.special.ndtri(q)[..., None] * sd

    def limits(self, band: Floats) -> Limits:
        """Return y limits that hold the mean and the truth, and most of `band` and of the observations."""
        return drawing.robust_limits([self.mean, self.truth], *band, self.observed)

    def finish(self, ax: Axes, limits: Limits) -> None:
        """Draw the truth and the observations, and then set the labels, the y limits and the legend."""
        if not np.isnan(self.truth).all():
            ax.plot(self.time, self.truth, "--", color=TRUTH, lw=1.2, zorder=4, label="truth")
        if not np.isnan(self.observed).all():
            drawing.draw_observations(ax, self.track, self.time, self.observed)
        ax.set_ylabel(drawing.axis_label(self.model, self.state))
        timeline.finish_axes(ax, self.track, self.observed, limits)
