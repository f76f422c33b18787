"""The plot of one row's mixture."""

from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import lookup, posterior
from gmmf.analysis.mixture import check_components, check_posterior, wrap
from gmmf.analysis.plots import drawing, preparation
from gmmf.analysis.plots.drawing import ESTIMATE, OBSERVED, OUTLIER, Axes
from gmmf.analysis.plots.preparation import DrawnComponents
from gmmf.array_types import Floats
from gmmf.errors import GmmfError
from gmmf.plurals import format_count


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
    row = _load_row(lookup.select_trajectory(result, trajectory), step)
    centre = row[f"{stage}_mean"].sel(state=states).values
    if np.isnan(centre).any():
        raise GmmfError(
            "this row holds no mixture: it is padding, or the run had failed. Choose an earlier step."
        )
    periods = np.array([model.spec.angles.get(state, 0.0) for state in states])
    components = preparation.visible_components(row.expand_dims("_row"), stage, states)
    components = components._replace(mean=centre + wrap(components.mean - centre, periods))
    tail = 1e-3 if y is None else 2e-3
    ends = posterior.state_quantiles(row, states, [tail, 1 - tail], stage).values
    margin = np.array([0.1 * ((high - low) or abs(high) or 1) for low, high in ends])
    grids = np.linspace(ends[:, 0] - margin, ends[:, 1] + margin, 600 if y is None else 160).T
    ax = drawing.ensure_axes(ax, (6.5, 4 if y is None else 5))
    if y is None:
        _draw_marginal(ax, row, stage, states[0], grids[0], components)
        ax.axvline(centre[0], color=OUTLIER, ls="--", lw=1, label="mean")
    else:
        density = posterior.density(row, dict(zip(states, grids, strict=True)), stage=stage)
        _draw_joint(ax, grids, density.values, components, stage)
        ax.plot(*centre, "+", color=OUTLIER, ms=10, mew=2, label="mean")
        ax.set(ylabel=drawing.axis_label(model, y), ylim=grids[1, [0, -1]])
    ax.set(xlabel=drawing.axis_label(model, states[0]), xlim=grids[0, [0, -1]])
    drawing.add_legend(ax)
    return ax


def _load_row(track: xr.Dataset, step: int | None) -> xr.Dataset:
    """Load one row of a trajectory, by default its last, unless a single row is selected already."""
    if track["time"].ndim:
        track = lookup.track(track)
        step, count = -1 if step is None else step, track.sizes["time"]
        if not isinstance(step, int | np.integer) or not -count <= step < count:
            rows = format_count(count, "row")
            raise GmmfError(f"step: {step!r} is not among the trajectory's {rows}. Count them from 0.")
        track = track.isel(time=step)
    return preparation.load_ordered(track)


def _draw_marginal(
    ax: Axes, row: xr.Dataset, stage: str, state: str, grid: Floats, components: DrawnComponents
) -> None:
    """Draw one state's density as a curve, with a thin curve for each component or a bar for a point mass."""
    means, sds = components.mean[:, 0], np.linalg.norm(components.factor[..., 0], axis=1)
    # An even grid could step over a narrow component.
    grid = np.union1d(grid, (means[:, None] + sds[:, None] * np.linspace(-4, 4, 33))[sds > 0])
    density = posterior.density(row, {state: grid}, stage=stage).values
    ax.fill_between(grid, density, color=ESTIMATE, alpha=0.15, lw=0)
    ax.plot(grid, density, color=ESTIMATE, lw=1.8, label=f"{stage} density")
    for k, (weight, mean, sd) in enumerate(zip(components.weight, means, sds, strict=True)):
        style = {"color": OBSERVED, "label": None if k else "components"}
        if sd:
            normal = np.exp(-(((grid - mean) / sd) ** 2) / 2) / sd / np.sqrt(2 * np.pi)
            ax.plot(grid, weight * normal, lw=0.8, **style)
        else:
            ax.axvline(mean, ymax=weight, lw=2.5, **style)
    ax.set_ylim(bottom=0)
    ax.set_ylabel("density")


def _draw_joint(ax: Axes, grids: Floats, density: Floats, components: DrawnComponents, stage: str) -> None:
    """Shade two states' density on their `grids`, and draw each component's mean and 95% ellipse."""
    density = np.nan_to_num(density.T, posinf=0)
    drawing.draw_mesh(ax, grids[0], grids[1], density, f"{stage} density", vmin=0, vmax=density.max() or 1)
    for k, outline in enumerate(components.ellipses(0.95)):
        style = {"color": OBSERVED, "alpha": 0.25 + 0.75 * (components.weight[k] / components.weight.max())}
        ax.plot(*outline.T, lw=0.8, label=None if k else "components, 95%", **style)
        ax.plot(*components.mean[k], ".", ms=3, **style)
