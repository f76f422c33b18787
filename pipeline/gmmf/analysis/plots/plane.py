"""A track in the plane of two states, or on the map."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.mixture import semidefinite_cholesky, wrap
from gmmf.analysis.plots import common
from gmmf.analysis.plots.canvas import ESTIMATE, OUTLIER, TRUTH, Canvas
from gmmf.analysis.plots.drawing import Axes, AxesCanvas
from gmmf.analysis.plots.series import with_truth
from gmmf.array_types import Floats
from gmmf.errors import GmmfError
from gmmf.model import Model
from gmmf.tracks.geographic import position_states

_ELLIPSE_ROWS = 60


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
    canvas = AxesCanvas(ax, (6.5, 5.5))
    draw_track(canvas, result, x, y, trajectory=trajectory, stage=stage, level=level, truth=truth)
    return canvas.ax


def draw_track(
    canvas: Canvas,
    result: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    trajectory: Any = None,
    stage: str | None = None,
    level: float = 0.95,
    truth: Any = None,
) -> None:
    lookup.check_level(level)
    model, stage = lookup.get_model(result), lookup.resolve_stage(result, stage)
    pair = _pair(model, x, y)
    lookup.check_unsliced(result, "state", "state2")
    track = common.drawable(with_truth(result, trajectory, truth), None, stage)
    on_map = (
        x is None and "projection" in track and bool(track["projection"].item() and position_states(model))
    )
    mean = track[f"{stage}_mean"].sel(state=pair).values
    place = _to_degrees(track["projection"].item()) if on_map else np.asarray
    periods = np.array([360.0, 0.0] if on_map else [model.spec.angles.get(state, 0.0) for state in pair])
    path = np.column_stack([common.unwrapped(*each) for each in zip(place(mean).T, periods, strict=True)])

    def near(points: Floats, rows: Any = slice(None)) -> Floats:
        placed = place(points)
        return np.where(periods > 0, path[rows] + wrap(placed - path[rows], periods), placed)

    canvas.plot(path[:, 0], path[:, 1], color=ESTIMATE, lw=1.1, zorder=3, label=f"{stage} mean")
    start = path[~np.isnan(path[:, 0])][:1]
    canvas.plot(start[:, 0], start[:, 1], "o", color="white", mec="black", ms=6, zorder=5, label="start")
    spaced = _spread_along(mean)
    parts = zip(spaced, components(track.isel(time=spaced), stage, pair), strict=True)
    rows, weights, centres, factors = map(
        np.array, zip(*((row, *c) for row, some in parts for c in some), strict=True)
    )
    rims = common.ellipse(centres, factors, level)
    outlines = near(rims.reshape(-1, 2), np.repeat(rows, rims.shape[1])).reshape(rims.shape)
    canvas.shapes(outlines, _opacity(outlines, weights), f"{100 * level:g}% ellipses")
    core, loose = [path], [outlines.reshape(-1, 2)]
    if truth is not None:
        core.append(near(track["truth"].sel(state=pair).values))
        canvas.plot(core[-1][:, 0], core[-1][:, 1], "--", color=TRUTH, lw=1.2, zorder=4, label="truth")
    seen = [common.observation_of(model, state) for state in pair]
    if all(seen):
        loose.append(near(track["observed"].sel(observation=seen).values))
        common.draw_observations(canvas, track, *loose[-1].T)
    elif "outlier" in track and track["outlier"].any():
        at = path[track["outlier"].values].T
        canvas.plot(at[0], at[1], "x", color=OUTLIER, ms=5, zorder=4, label="row with a likely outlier")

    ranges = [common.limits([each[:, i] for each in core], *(each[:, i] for each in loose)) for i in (0, 1)]
    if on_map:
        label_map(canvas)
        canvas.cover(ranges[0], ranges[1], map_aspect(float(np.mean(ranges[1]))))
    else:
        canvas.name_x(common.label(model, pair[0]))
        canvas.name_y(common.label(model, pair[1]))
        canvas.cover(ranges[0], ranges[1], 1 if pair == position_of(model) else None)
    canvas.legend(clear_of=np.concatenate([*core, *loose[1:], outlines[:, ::8].reshape(-1, 2)]))


def position_of(model: Model) -> list[str] | None:
    """The two states that look like a place in the plane, if any do."""
    if model.spec.data.geographic and (places := position_states(model)):
        return [model.states[i] for i in places]
    names = {state.lower(): state for state in model.states}
    for pair in (("east", "north"), ("x", "y"), ("px", "py")):
        if all(name in names for name in pair):
            return [names[name] for name in pair]
    return None


def _pair(model: Model, x: str | None, y: str | None) -> list[str]:
    if x is None and y is None and len(model.states) > 1:
        observed = [state for state in model.states if common.observation_of(model, state)]
        return position_of(model) or list(observed if len(observed) > 1 else model.states)[:2]
    if x is None or y is None or x == y:
        raise GmmfError("a track needs two different states, x and y. For one state, use plot_state.")
    lookup.check_names("state", [x, y], model.states)
    return [x, y]


def components(rows: xr.Dataset, stage: str, states: list[str]) -> list[list[tuple[float, Floats, Floats]]]:
    """The weight, mean and columns of U of each row's components; of its moments if those alone were kept."""
    at = [lookup.get_model(rows).states.index(state) for state in states]
    if f"{stage}_weight" not in rows:
        means, covs = rows[f"{stage}_mean"].values[..., at], rows[f"{stage}_cov"].values[..., at, :][..., at]
        weights, factors = np.ones((*means.shape[:-1], 1)), semidefinite_cholesky(covs)
    else:
        weights = rows[f"{stage}_weight"].values
        means, factors = (rows[f"{stage}_component_{name}"].values[..., at] for name in ("mean", "sqrt_cov"))
    weights = weights.reshape(-1, weights.shape[-1])
    means, factors = means.reshape(*weights.shape, len(at)), factors.reshape(*weights.shape, -1, len(at))
    return [
        [(w[k], m[k], u[k]) for k in np.flatnonzero(w > 0.005 * np.nanmax(w))]
        for w, m, u in zip(weights, means, factors, strict=True)
    ]


def _spread_along(mean: Floats) -> Any:
    """Rows at about equal distances along the path, so that ellipses do not pile up where it rests."""
    rows = np.flatnonzero(~np.isnan(mean[:, 0]))
    if len(rows) <= _ELLIPSE_ROWS:
        return rows
    travelled = np.r_[0, np.cumsum(np.hypot(*np.diff(mean[rows], axis=0).T))]
    return rows[np.unique(np.searchsorted(travelled, np.linspace(0, travelled[-1], _ELLIPSE_ROWS)))]


def _opacity(outlines: Floats, weights: Floats) -> Floats:
    """Fainter where many ellipses overlap, so that the path still shows through them."""
    low, high = np.min(outlines, axis=1), np.max(outlines, axis=1)
    x, y = (low + high).T[..., None] / 2
    depth = ((low[:, 0] <= x) & (x <= high[:, 0]) & (low[:, 1] <= y) & (y <= high[:, 1])) @ np.sqrt(weights)
    return np.sqrt(weights) * 0.6 / np.maximum(depth, 2.4)


def _to_degrees(projection: str) -> Callable[[Floats], Floats]:
    from gmmf.tracks.projection import inverse

    def degrees(points: Floats) -> Floats:
        return inverse(str(projection), points[:, 0], points[:, 1]).T

    return degrees


def label_map(canvas: Canvas) -> None:
    canvas.name_x("longitude (°E)")
    canvas.name_y("latitude (°N)")
    canvas.tick_degrees()


def map_aspect(latitude: float) -> float:
    """The length of a degree of latitude, over that of one of longitude."""
    return 1 / max(np.cos(np.radians(latitude)), 0.02)
