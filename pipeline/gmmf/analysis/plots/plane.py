"""The plot of a track in the plane of two states, or on a map."""

from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.mixture import wrap
from gmmf.analysis.plots import drawing, preparation
from gmmf.analysis.plots.drawing import ESTIMATE, FORECAST, OUTLIER, TRUTH, Axes
from gmmf.analysis.roots import Index
from gmmf.array_types import Floats
from gmmf.errors import GmmfError
from gmmf.model import Model
from gmmf.tracks.geographic import position_states

_ELLIPSE_ROWS = 60
"""The most rows whose ellipses are drawn."""


def plot_track(
    result: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    trajectory: Any = None,
    stage: str | None = None,
    level: float = 0.95,
    truth: xr.Dataset | xr.DataArray | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean path in the plane, with its components' ellipses, the observations and likely outliers.

    Parameters
    ----------
    x, y : str, optional
        The states on the two axes. By default a geographic result is drawn in longitude and latitude, and any
        other in the two states that look like a position.
    trajectory : optional
        The trajectory's id. It may be left out if the result holds only one.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.
    level : float, default 0.95
        The probability that each ellipse holds.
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
    >>> ax = result.gmmf.plot_track(trajectory=0)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('x (m)', 'y (m)')
    """
    from gmmf.analysis.plots.map_axes import label_map, map_aspect

    lookup.check_level(level)
    model, stage = lookup.get_model(result), lookup.resolve_stage(result, stage)
    states = _choose_states(model, x, y)
    lookup.check_unsliced(result, "state", "state2")
    track = preparation.load_track(result, trajectory, stage, truth)
    on_map = x is None and "projection" in track and position_states(model)
    projection = track["projection"].item() if on_map else ""
    mean = track[f"{stage}_mean"].sel(state=states).values
    periods = np.array([360.0, 0.0] if projection else [model.spec.angles.get(each, 0.0) for each in states])
    columns = zip(_to_degrees(mean, projection).T, periods, strict=True)
    path = np.column_stack([preparation.unwrap(values, period) for values, period in columns])

    def place(points: Floats, rows: Any = slice(None)) -> Floats:
        """Convert (points, 2) to the plot's coordinates, with angles nearest to the path at their `rows`."""
        points = _to_degrees(points, projection)
        return np.where(periods > 0, path[rows] + wrap(points - path[rows], periods), points)

    rows = _equidistant_rows(mean)
    components = preparation.visible_components(track.isel(time=rows), stage, states)
    ellipses = components.ellipses(level)
    outlines = place(ellipses.reshape(-1, 2), np.repeat(rows[components.row], ellipses.shape[1]))

    ax = drawing.ensure_axes(ax, (6.5, 5.5))
    history = preparation.count_history(track)
    ax.plot(*path[:history].T, color=ESTIMATE, lw=1.1, zorder=3, label=f"{stage} mean")
    if history < len(path):
        ax.plot(*path[max(history - 1, 0) :].T, "--", color=FORECAST, lw=1.3, zorder=3, label="forecast")
    start = path[~np.isnan(path[:, 0])][:1]
    ax.plot(*start.T, "o", color="white", mec="black", ms=6, zorder=5, label="start")
    _draw_ellipses(ax, outlines.reshape(ellipses.shape), components.weight, level)
    required, observed = [path], []
    if truth is not None:
        required.append(place(track["truth"].sel(state=states).values))
        ax.plot(*required[-1].T, "--", color=TRUTH, lw=1.2, zorder=4, label="truth")
    names = [preparation.direct_observation(model, state) for state in states]
    if all(names):
        observed.append(place(track["observed"].sel(observation=names).values))
        drawing.draw_observations(ax, track, *observed[0].T)
    elif "outlier" in track and track["outlier"].any():
        outliers = path[track["outlier"].values]
        ax.plot(*outliers.T, "x", color=OUTLIER, ms=5, zorder=4, label="row with a likely outlier")

    limits = [
        drawing.robust_limits([a[:, i] for a in required], *(a[:, i] for a in [outlines, *observed]))
        for i in (0, 1)
    ]
    # Limits that are given as data leave matplotlib free to widen one of them for the aspect.
    ax.ignore_existing_data_limits = True
    ax.update_datalim(np.transpose(limits))
    ax.margins(0)
    if projection:
        label_map(ax)
        ax.set_aspect(map_aspect(float(np.mean(limits[1]))), adjustable="datalim")
    else:
        ax.set(xlabel=drawing.axis_label(model, states[0]), ylabel=drawing.axis_label(model, states[1]))
        if states == guess_position(model):
            ax.set_aspect(1, adjustable="datalim")
    drawing.add_legend(ax, _emptiest_corner(ax, np.concatenate([*required, *observed, outlines[::8]])))
    return ax


def guess_position(model: Model) -> list[str] | None:
    """Return the two states that are a position in the plane, going by their names, or None."""
    indices = position_states(model)
    if model.spec.data.geographic and indices:
        return [model.states[i] for i in indices]
    names = {state.lower(): state for state in model.states}
    for pair in (("east", "north"), ("x", "y"), ("px", "py")):
        if all(name in names for name in pair):
            return [names[name] for name in pair]
    return None


def _choose_states(model: Model, x: str | None, y: str | None) -> list[str]:
    """Return the states for the two axes. By default they are a position, two observed, or the first two."""
    if x is None and y is None and len(model.states) > 1:
        observed = [state for state in model.states if preparation.direct_observation(model, state)]
        return guess_position(model) or list(observed if len(observed) > 1 else model.states)[:2]
    if x is None or y is None or x == y:
        raise GmmfError("a track needs two different states, x and y. For one state, use plot_state.")
    lookup.check_names("state", [x, y], model.states)
    return [x, y]


def _to_degrees(points: Floats, projection: str) -> Floats:
    """Convert (points, 2) from east and north to longitude and latitude, unless `projection` is empty."""
    if not projection:
        return points
    from gmmf.tracks.projection import inverse

    return inverse(str(projection), *points.T).T


def _equidistant_rows(mean: Floats) -> Index:
    """Choose rows at about equal distances along a path, so that ellipses do not pile up where it stops."""
    rows = np.flatnonzero(~np.isnan(mean[:, 0]))
    if len(rows) <= _ELLIPSE_ROWS:
        return rows
    travelled = np.r_[0, np.cumsum(np.hypot(*np.diff(mean[rows], axis=0).T))]
    return rows[np.unique(np.searchsorted(travelled, np.linspace(0, travelled[-1], _ELLIPSE_ROWS)))]


def _draw_ellipses(ax: Axes, outlines: Floats, weights: Floats, level: float) -> None:
    """Fill outlines of shape (ellipses, points, 2), without changing the limits of the axes.

    An ellipse is fainter the lighter its component is, and the more others overlap it, so the path shows.
    """
    from matplotlib.collections import PolyCollection

    low, high = np.min(outlines, axis=1), np.max(outlines, axis=1)
    x, y = (low + high).T[..., None] / 2
    overlaps = (low[:, 0] <= x) & (x <= high[:, 0]) & (low[:, 1] <= y) & (y <= high[:, 1])
    alpha: Any = np.sqrt(weights) * 0.6 / np.maximum(overlaps @ np.sqrt(weights), 2.4)
    ax.add_collection(PolyCollection(list(outlines), color=ESTIMATE, alpha=alpha, lw=0.5), autolim=False)
    ax.fill([], [], color=ESTIMATE, alpha=0.25, lw=0, label=f"{100 * level:g}% ellipses")


def _emptiest_corner(ax: Axes, points: Floats) -> str:
    """Return the legend's location that hides the fewest of `points`. matplotlib's "best" is far slower."""
    ax.autoscale_view()
    ax.apply_aspect()
    x, y = ax.transLimits.transform(points).T
    vertical, horizontal = {"upper": y > 0.68, "lower": y < 0.32}, {"left": x < 0.36, "right": x > 0.64}
    hidden = {f"{a} {b}": (vertical[a] & horizontal[b]).sum() for a in vertical for b in horizontal}
    return min(hidden, key=hidden.__getitem__)
