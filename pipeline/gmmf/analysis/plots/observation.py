"""The plot of one observation against time, with the value that the states imply."""

from typing import Any

import numpy as np
import scipy
import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.expected import sample_expected
from gmmf.analysis.mixture import wrap
from gmmf.analysis.plots import drawing, preparation, timeline
from gmmf.analysis.plots.drawing import ESTIMATE, Axes
from gmmf.analysis.plots.fan import draw_fan, forecast_fan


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
    The rows after the last value get a fan chart of the forecast instead, which includes the noise.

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
    lookup.check_level(level)
    model, stage = lookup.get_model(result), lookup.resolve_stage(result, stage)
    name = model.observations[0] if observation is None else observation
    lookup.check_names("observation", [name], model.observations)
    lookup.check_unsliced(result, "state", "state2", "observation", *(["input"] if model.inputs else []))
    full_track = lookup.track(result, trajectory)
    track = preparation.load_track(full_track, None, stage, max_rows=timeline.MAX_COLUMNS)
    time, observed = track["time"].values, track["observed"].sel(observation=name).values
    draws, noise_sd = sample_expected(full_track, track, name, stage)
    fan = forecast_fan(full_track, name, stage, level)
    if period := model.spec.angles.get(name, 0.0):
        # Everything is moved to within half a period of the draws' unwrapped circular mean.
        mean = np.angle(np.exp(2j * np.pi * draws / period).mean(axis=1)) * period / (2 * np.pi)
        mean = preparation.unwrap(mean, period)
        draws = mean[:, None] + wrap(draws - mean[:, None], period)
        observed = np.where(np.isnan(mean), observed, mean + wrap(observed - mean, period))
        if fan:
            centre = fan.bounds[-1].mean(axis=0)
            target = np.nan_to_num(mean[np.searchsorted(time, fan.time).clip(max=len(time) - 1)])
            fan = fan._replace(bounds=fan.bounds + target + wrap(centre - target, period) - centre)
    with np.errstate(invalid="ignore"):
        low, median, high = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1)
    noise = scipy.special.ndtri((1 + level) / 2) * np.median(noise_sd, axis=1)
    if fan:
        in_fan = time >= fan.time[0] if len(fan.time) == 1 else time > fan.time[0]
        low[in_fan] = high[in_fan] = noise[in_fan] = np.nan

    ax = drawing.ensure_axes(ax)
    if fan:
        draw_fan(ax, fan)
    if np.isfinite(median).any():
        timeline.draw_line(ax, time, median, f"expected, {stage}")
    if (high > low).any():
        timeline.draw_band(ax, time, low, high, 0.2, timeline.band_label(track, stage, level))
    if np.isfinite(noise).any():
        for sign, label in ((-1, f"{100 * level:g}% of the noise"), (1, None)):
            ax.plot(*timeline.break_at_gaps(time, median + sign * noise), color=ESTIMATE, lw=0.7, label=label)
    drawing.draw_observations(ax, track, time, observed)
    # The first predictions from a vague prior may be anywhere, so only the bulk of the data must show.
    inliers = observed[~np.isnan(observed) & ~np.asarray(track.get("outlier", False))]
    required = [np.quantile(inliers, [0.01, 0.99]) if len(inliers) else np.nan_to_num(median)]
    if fan:
        # Heavy tails, or the log of a count, can take the widest band so far out that the data would be flat.
        inner = np.r_[required[0], fan.bounds[-1].ravel()]
        margin = 3 * (np.nanmax(inner) - np.nanmin(inner))
        required.append(fan.bounds.clip(np.nanmin(inner) - margin, np.nanmax(inner) + margin))
    ax.set_ylabel(drawing.axis_label(model, name))
    limits = drawing.robust_limits(required, observed, low, median, high, median - noise, median + noise)
    timeline.finish_axes(ax, track, observed, limits)
    return ax
