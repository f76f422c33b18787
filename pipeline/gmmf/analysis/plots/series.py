"""One state, or one observation, against time."""

from typing import Any

import numpy as np
import scipy
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis import lookup, metrics, posterior
from gmmf.analysis.expected import expected
from gmmf.analysis.mixture import has_posterior, wrap
from gmmf.analysis.plots import common
from gmmf.analysis.plots.canvas import ESTIMATE, TRUTH, Canvas
from gmmf.analysis.plots.drawing import Axes, AxesCanvas
from gmmf.analysis.plots.fan import draw_fan, forecast_fan
from gmmf.array_types import Floats

_CELLS = 160
"""Each needs a pixel: one that falls between two is not drawn, and may hold all of a row's mass."""
_COLUMNS = 1500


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
    canvas = AxesCanvas(ax)
    draw_state(canvas, result, state, trajectory=trajectory, stage=stage, level=level, truth=truth)
    return canvas.ax


def draw_state(
    canvas: Canvas,
    result: xr.Dataset,
    state: str | None,
    *,
    trajectory: Any = None,
    stage: str | None = None,
    level: float = 0.95,
    truth: Any = None,
) -> None:
    lookup.check_level(level)
    series = _Series(result, state, trajectory, stage, truth, common.MOST_ROWS)
    time = np.insert(series.time, series.gaps, series.time[series.gaps])
    mean = np.insert(series.mean, series.gaps, np.nan)
    _draw_line(canvas, time, mean, f"{series.stage} mean")
    if len(series.gaps):
        canvas.plot(series.time, series.mean, ":", color=ESTIMATE, lw=0.7)
    shares = sorted({0.5, level})
    bands = dict(zip(shares, series.bands(shares), strict=True))
    for share, band in bands.items():
        alpha = 0.2 if share == max(bands) else 0.3
        low, high = np.insert(band, series.gaps, np.nan, axis=1)
        _draw_band(canvas, time, low, high, alpha, _band_name(series.track, series.stage, share))
    series.finish(canvas, series.limits(bands[level]))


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
    canvas = AxesCanvas(ax)
    draw_density(canvas, result, state, trajectory=trajectory, stage=stage, truth=truth)
    return canvas.ax


def draw_density(
    canvas: Canvas,
    result: xr.Dataset,
    state: str | None,
    *,
    trajectory: Any = None,
    stage: str | None = None,
    truth: Any = None,
) -> None:
    series = _Series(result, state, trajectory, stage, truth, _COLUMNS)
    low, high = series.limits(series.bands([0.99])[0])
    edges = np.linspace(low, high, _CELLS + 1)
    # The mass of each cell, unlike the density at its centre, cannot miss a narrow component.
    lower, upper = (xr.DataArray(ends, dims="cell") for ends in (edges[:-1], edges[1:]))
    mass = posterior.probability(series.track, series.state, lower, upper, stage=series.stage).values
    if series.period:
        mass[np.abs(edges[1:] - series.mean[:, None]) > series.period / 2] = 0
    shade = mass / np.maximum(mass.max(axis=1, keepdims=True), 1e-300)
    time = series.time
    between = np.r_[time[:1], time[:-1] + np.diff(time) / 2, time[-1:]]
    if time[0] == time[-1]:
        half = np.timedelta64(1, "s") if time.dtype.kind == "M" else max(0.5, 1e-9 * abs(time[0]))
        between[0], between[-1] = time[0] - half, time[0] + half
    # A gap becomes an empty cell, between two that stop just short of it.
    gaps, near = series.gaps, (time[-1] - time[0]) / 500
    between[gaps] = time[gaps] - near
    between, shade = np.insert(between, gaps, time[gaps - 1] + near), np.insert(shade, gaps, np.nan, axis=0)
    canvas.density(between, edges, shade.T, f"{series.stage} density / peak")
    if len(time) > common.CROWDED:  # The dots would hide the density.
        series.observed = np.where(series.track.get("outlier", False), series.observed, np.nan)
    series.finish(canvas, (low, high))


def plot_observation(
    result: xr.Dataset,
    observation: str | None = None,
    *,
    trajectory: Any = None,
    stage: str | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot an observation over time, with the value that the states imply and its credible band.

    The band leaves out the measurement noise, and noise that depends on the state is drawn as two lines.
    Forecast rows get a fan chart instead, which includes the noise.

    Parameters
    ----------
    observation : str, optional
        The observation's name. By default, the first.
    trajectory : optional
        The trajectory's id. It may be left out if the result holds only one.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.
    level : float, default 0.95
        The probability of the band.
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
    >>> ax = result.gmmf.plot_observation("y", trajectory=0)
    >>> ax.get_ylabel()
    'y (m)'
    """
    canvas = AxesCanvas(ax)
    draw_observation(canvas, result, observation, trajectory=trajectory, stage=stage, level=level)
    return canvas.ax


def draw_observation(
    canvas: Canvas,
    result: xr.Dataset,
    observation: str | None,
    *,
    trajectory: Any = None,
    stage: str | None = None,
    level: float = 0.95,
) -> None:
    lookup.check_level(level)
    model, stage = lookup.get_model(result), lookup.resolve_stage(result, stage)
    name = model.observations[0] if observation is None else observation
    lookup.check_names("observation", [name], model.observations)
    lookup.check_unsliced(result, "state", "state2", "observation", *(["input"] if model.inputs else []))
    whole = lookup.track(result, trajectory)
    track = common.drawable(whole, None, stage, _COLUMNS)
    time, observed = track["time"].values, track["observed"].sel(observation=name).values
    centre, noise = expected(whole, track, name, stage)
    fan = forecast_fan(whole, name, stage, level)
    if period := model.spec.angles.get(name, 0.0):
        turn = np.angle(np.exp(2j * np.pi * centre / period).mean(axis=1)) * period / (2 * np.pi)
        turn = common.unwrapped(turn, period)
        centre = turn[:, None] + wrap(centre - turn[:, None], period)
        observed = np.where(np.isnan(turn), observed, turn + wrap(observed - turn, period))
        if fan:
            inner = fan.ends[-1].mean(axis=0)
            near = np.nan_to_num(turn[np.searchsorted(time, fan.time).clip(max=len(time) - 1)])
            fan = fan._replace(ends=fan.ends + near + wrap(inner - near, period) - inner)
    with np.errstate(invalid="ignore"):
        low, middle, high = np.quantile(centre, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1)
    reach, gaps = scipy.special.ndtri((1 + level) / 2) * np.median(noise, axis=1), _gaps(time)
    if fan:
        ahead = time >= fan.time[0] if len(fan.time) == 1 else time > fan.time[0]
        low[ahead] = high[ahead] = reach[ahead] = np.nan
    at = np.insert(time, gaps, time[gaps])
    lines = np.insert([low, middle, high, middle - reach, middle + reach], gaps, np.nan, axis=1)
    share = f"{100 * level:g}%"
    if np.isfinite(middle).any():
        _draw_line(canvas, at, lines[1], f"expected, {stage}")
    if (high > low).any():
        _draw_band(canvas, at, lines[0], lines[2], 0.2, _band_name(track, stage, level))
    if np.isfinite(reach).any():
        canvas.plot(at, lines[3], color=ESTIMATE, lw=0.7, label=f"{share} of the noise")
        canvas.plot(at, lines[4], color=ESTIMATE, lw=0.7)
    # The first predictions from a vague prior may be anywhere, so only the data's usual rows must show.
    usual = observed[~np.isnan(observed) & ~np.asarray(track.get("outlier", False))]
    core = np.quantile(usual, [0.01, 0.99]) if len(usual) else np.nan_to_num(middle)
    common.draw_observations(canvas, track, time, observed)
    shown = [core]
    if fan:
        draw_fan(canvas, fan)
        # Heavy tails, or the log of a count, can take the widest band so far out that the data would be flat.
        inner = np.r_[core, fan.ends[-1].ravel()]
        room = 3 * (np.nanmax(inner) - np.nanmin(inner))
        shown.append(fan.ends.clip(np.nanmin(inner) - room, np.nanmax(inner) + room))
    canvas.limit(y=common.limits(shown, observed, *lines))
    canvas.name_y(common.label(model, name))
    _frame(canvas, track, observed)


class _Series:
    """One state of one trajectory. An angle is unwrapped, and all else is moved to the same turn."""

    def __init__(
        self, result: xr.Dataset, state: str | None, trajectory: Any, stage: str | None, truth: Any, most: int
    ) -> None:
        self.model, self.stage = lookup.get_model(result), lookup.resolve_stage(result, stage)
        self.state = self.model.states[0] if state is None else state
        lookup.check_names("state", [self.state], self.model.states)
        lookup.check_unsliced(result, "state", "state2")
        self.track = common.drawable(with_truth(result, trajectory, truth), None, self.stage, most)
        self.time = self.track["time"].values
        self.gaps = _gaps(self.time)
        self.period = self.model.spec.angles.get(self.state, 0.0)
        self.stored_mean = self.track[f"{self.stage}_mean"].sel(state=self.state).values
        self.mean = common.unwrapped(self.stored_mean, self.period)
        self.observed = self.truth = np.full(len(self.time), np.nan)
        if observation := common.observation_of(self.model, self.state):
            self.observed = self._near(self.track["observed"].sel(observation=observation).values)
        if truth is not None:
            self.truth = self._near(self.track["truth"].sel(state=self.state).values)

    def _near(self, values: Floats) -> Floats:
        return self.mean + wrap(values - self.mean, self.period) if self.period else values

    def bands(self, levels: list[float]) -> Floats:
        """(level, lower or upper, row)"""
        q = np.array([[1 - level, 1 + level] for level in levels]) / 2
        if has_posterior(self.track, self.stage):
            ends = posterior.state_quantiles(self.track, [self.state], q.ravel(), self.stage).values[:, 0].T
            return ends.reshape(*q.shape, -1) + self.mean - self.stored_mean
        sd = posterior.standard_deviation(self.track, self.stage).sel(state=self.state).values
        return self.mean + scipy.special.ndtri(q)[..., None] * sd

    def limits(self, band: Floats) -> tuple[float, float]:
        return common.limits([self.mean, self.truth], *band, self.observed)

    def finish(self, canvas: Canvas, limits: tuple[float, float]) -> None:
        if not np.isnan(self.truth).all():
            canvas.plot(self.time, self.truth, "--", color=TRUTH, lw=1.2, zorder=4, label="truth")
        if not np.isnan(self.observed).all():
            common.draw_observations(canvas, self.track, self.time, self.observed)
        canvas.limit(y=limits)
        canvas.name_y(common.label(self.model, self.state))
        _frame(canvas, self.track, self.observed)


def _draw_line(canvas: Canvas, time: NDArray[Any], values: Floats, label: str) -> None:
    canvas.plot(time, values, color=ESTIMATE, lw=1.2, zorder=3, label=label)
    if len(alone := _alone(time, values)):
        canvas.plot(time[alone], values[alone], "o", color=ESTIMATE, ms=3, zorder=3)


def _draw_band(
    canvas: Canvas, time: NDArray[Any], low: Floats, high: Floats, alpha: float, label: str
) -> None:
    canvas.band(time, low, high, color=ESTIMATE, alpha=alpha, label=label)
    if len(alone := _alone(time, high)):
        canvas.bars(time[alone], low[alone], high[alone], color=ESTIMATE, alpha=alpha, lw=7, zorder=1)


def _band_name(track: xr.Dataset, stage: str, level: float) -> str:
    return f"{100 * level:g}%" + ("" if has_posterior(track, stage) else " (if Gaussian)")


def _alone(time: NDArray[Any], values: Floats) -> NDArray[np.intp]:
    """The last row of each unbroken run that takes no time, where a line or a band would have no width."""
    start, stop = np.flatnonzero(np.diff(np.isfinite(values), prepend=False, append=False)).reshape(-1, 2).T
    return stop[time[start] == time[stop - 1]] - 1


def _frame(canvas: Canvas, track: xr.Dataset, observed: Floats) -> None:
    """The time axis, the legend, and a mark on the edge for each observation beyond the limits."""
    common.time_axis(canvas, track)
    canvas.legend(in_a_row=True)
    low, high = canvas.y_limits()
    for beyond, above in ((observed < low, False), (observed > high, True)):
        if beyond.any():
            canvas.beyond(track["time"].values[beyond], above=above)


def _gaps(time: NDArray[Any]) -> NDArray[np.intp]:
    """The rows that follow a long silence. A band drawn across one would claim what no row says."""
    steps = np.diff(time).astype(float)
    usual = np.median(steps[steps > 0]) if steps.any() else 0
    return 1 + np.flatnonzero(steps > max(20 * usual, 0.02 * steps.sum()))


def with_truth(result: xr.Dataset, trajectory: Any, truth: Any) -> xr.Dataset:
    """One trajectory, with `truth` among its variables if there is any."""
    one = lookup.select_trajectory(result, trajectory)
    if truth is None:
        return one
    return one.assign(
        truth=metrics.align_truth(truth, one).reset_coords(drop=True).reindex(state=one["state"])
    )
