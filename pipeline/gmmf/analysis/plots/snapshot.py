"""The mixture of one row."""

from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import lookup, posterior
from gmmf.analysis.mixture import check_components, check_posterior, wrap
from gmmf.analysis.plots import common, drawing
from gmmf.analysis.plots.canvas import ESTIMATE, OBSERVED, OUTLIER
from gmmf.analysis.plots.drawing import Axes
from gmmf.analysis.plots.plane import components
from gmmf.array_types import Floats
from gmmf.errors import GmmfError


def plot_mixture(
    result: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    step: int | None = None,
    trajectory: Any = None,
    stage: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the density of one state or two at one step, with the mixture's components.

    Parameters
    ----------
    x : str, optional
        The state on the horizontal axis. By default, the first.
    y : str, optional
        The state on the vertical axis, for a joint density.
    step : int, optional
        The step to draw. By default, the last.
    trajectory : optional
        The trajectory's id. It may be left out if the result holds only one.
    stage : {"predicted", "filtered", "smoothed"}, optional
        The posterior to use. By default, the last of these that the result holds.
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
    >>> ax = result.gmmf.plot_mixture("x", "y", step=10, trajectory=0)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('x (m)', 'y (m)')
    """
    model, stage = lookup.get_model(result), lookup.resolve_stage(result, stage)
    states = [model.states[0] if x is None else x, *([] if y is None else [y])]
    lookup.check_names("state", states, model.states)
    if len(set(states)) < len(states):
        raise GmmfError(f"x and y are both {y!r}. Name two different states, or only x.")
    lookup.check_unsliced(result, "state", "state2")
    check_posterior(result, stage)
    check_components(result, stage)
    row = _row(lookup.select_trajectory(result, trajectory), step)
    centre = row[f"{stage}_mean"].sel(state=states).values
    if np.isnan(centre).any():
        raise GmmfError(
            "this row holds no mixture: it is padding, or the run had failed. Choose an earlier step."
        )
    periods = np.array([model.spec.angles.get(state, 0.0) for state in states])
    parts = [(w, centre + wrap(m - centre, periods), u) for w, m, u in components(row, stage, states)[0]]
    tail = 1e-3 if y is None else 2e-3
    ends = posterior.state_quantiles(row, states, [tail, 1 - tail], stage).values
    margin = np.where(np.ptp(ends, axis=1) > 0, 0.1 * np.ptp(ends, axis=1), 1.0)
    grids = np.linspace(ends[:, 0] - margin, ends[:, 1] + margin, 600 if y is None else 160).T
    ax = drawing.ensure_axes(ax, (6.5, 4 if y is None else 5))
    if y is None:
        _line(ax, row, stage, states[0], grids[0], parts)
        ax.axvline(centre[0], color=OUTLIER, ls="--", lw=1, label="mean")
    else:
        _plane(ax, posterior.density(row, dict(zip(states, grids, strict=True)), stage=stage), parts, stage)
        ax.plot(*centre, "+", color=OUTLIER, ms=10, mew=2, label="mean")
        ax.set(ylabel=drawing.escape_text(common.label(model, y)), ylim=grids[1, [0, -1]])
    ax.set(xlabel=drawing.escape_text(common.label(model, states[0])), xlim=grids[0, [0, -1]])
    drawing.add_legend(ax)
    return ax


def _row(one: xr.Dataset, step: int | None) -> xr.Dataset:
    if one["time"].ndim:
        one = lookup.track(one)
        at, count = -1 if step is None else step, one.sizes["time"]
        if not isinstance(at, int | np.integer) or not -count <= at < count:
            raise GmmfError(f"step: {at!r} is not among the trajectory's {count} rows. Count them from 0.")
        one = one.isel(time=at)
    return common.loaded(one)


def _line(ax: Axes, row: xr.Dataset, stage: str, state: str, grid: Floats, parts: list[Any]) -> None:
    shapes = [(weight, mean[0], float(np.linalg.norm(factor))) for weight, mean, factor in parts]
    # An even grid could step over a narrow component.
    grid = np.unique(
        np.concatenate([grid, *(mean + sd * np.linspace(-4, 4, 33) for _, mean, sd in shapes if sd)])
    )
    total = posterior.density(row, {state: grid}, stage=stage).values
    ax.fill_between(grid, total, color=ESTIMATE, alpha=0.15, lw=0)
    ax.plot(grid, total, color=ESTIMATE, lw=1.8, label=f"{stage} density")
    for k, (weight, mean, sd) in enumerate(shapes):
        style = {"color": OBSERVED, "label": None if k else "components"}
        if sd:
            ax.plot(
                grid,
                weight * np.exp(-(((grid - mean) / sd) ** 2) / 2) / sd / np.sqrt(2 * np.pi),
                lw=0.8,
                **style,
            )
        else:
            ax.axvline(mean, ymax=weight, lw=2.5, **style)
    ax.set_ylim(bottom=0)
    ax.set_ylabel("density")


def _plane(ax: Axes, density: xr.DataArray, parts: list[Any], stage: str) -> None:
    values = np.nan_to_num(density.values.T, posinf=0)
    grids = (density[dim].values for dim in density.dims)
    mesh = ax.pcolormesh(
        *grids, values, cmap=drawing.shades(), vmin=0, vmax=values.max() or 1, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=f"{stage} density", pad=0.01)
    for k, (weight, mean, factor) in enumerate(parts):
        style = {"color": OBSERVED, "alpha": 0.25 + 0.75 * weight / parts[0][0] if k else 1}
        ax.plot(
            *common.ellipse(mean, factor, 0.95).T, lw=0.8, label=None if k else "components, 95%", **style
        )
        ax.plot(*mean, ".", ms=3, **style)
