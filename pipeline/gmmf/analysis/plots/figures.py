"""Several plots of one trajectory in one picture."""

import os
from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.mixture import has_posterior
from gmmf.analysis.plots import common
from gmmf.analysis.plots.plane import plot_track, position_of
from gmmf.analysis.plots.series import plot_density, plot_observation, plot_state
from gmmf.errors import GmmfError
from gmmf.result.atomic import replacing


def figure(width: float, height: float, *, fitted: bool = True) -> Any:
    """One that pyplot does not know of, so that it needs no display and is freed with its last reference.

    Unless `fitted` to its labels, it has fixed margins, and is drawn in half the time.
    """
    from matplotlib.figure import Figure

    if fitted:
        return Figure(figsize=(width, height), layout="constrained")
    picture = Figure(figsize=(width, height))
    picture.set_layout_engine("none")
    picture.subplots_adjust(1.1 / width, 0.6 / height, 1 - 0.3 / width, 1 - 0.25 / height, 0.22, 0.1)
    return picture


def trajectory_figure(result: xr.Dataset, trajectory: Any, *, truth: Any = None, fitted: bool = True) -> Any:
    """Two states over time, beside the track if there is a position. A lone state has its density too.

    Where those would show none of the data, the first observation is drawn above them.
    """
    model, one = lookup.model_of(result), lookup.select(result, trajectory)
    position = position_of(model)
    states = position or sorted(model.states, key=lambda state: not common.observation_of(model, state))[:2]
    plots: list[tuple[Any, str]] = [(plot_state, state) for state in states]
    if len(states) == 1 and has_posterior(one, lookup.stage_of(one, None)):
        plots.append((plot_density, states[0]))
    if not any(common.observation_of(model, state) for state in states):
        plots.insert(0, (plot_observation, model.observations[0]))
    stage, drawn = lookup.stage_of(one, None), one
    if truth is None:  # Read once for all the plots of states.
        drawn = common.drawable(one, None, stage)
    picture = figure(12, 1 + 2.2 * len(plots), fitted=fitted)
    grid = picture.add_gridspec(len(plots), 2 if position else 1, width_ratios=[1, 1.4] if position else None)
    if position:
        plot_track(drawn, truth=truth, ax=picture.add_subplot(grid[:, 0]))
    first = None
    for i, (plot, name) in enumerate(plots):
        known = {} if plot is plot_observation else {"truth": truth}
        ax = plot(
            one if plot is plot_observation else drawn,
            name,
            **known,
            ax=picture.add_subplot(grid[i, -1], sharex=first),
        )
        if i and plots[i - 1][0] is not plot_observation and ax.get_legend():
            ax.get_legend().remove()
        if i < len(plots) - 1:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
        first = first or ax
    if not fitted:
        _thin_ticks(picture)
        if plots[-1][0] is plot_density:
            _bar_in_the_margin(picture, grid[-1, -1])
    return picture


def _thin_ticks(picture: Any) -> None:
    """They are most of the cost of drawing."""
    from matplotlib.ticker import MaxNLocator

    for ax in picture.axes:
        for axis, most in ((ax.xaxis, 6), (ax.yaxis, 5)):
            if isinstance(locator := axis.get_major_locator(), MaxNLocator):
                locator.set_params(nbins=most)


def _bar_in_the_margin(picture: Any, cell: Any) -> None:
    """Give the last plot back the room that its colour bar took, so that it lines up with those above."""
    *_, ax, bar = picture.axes
    picture.subplots_adjust(right=0.92)
    ax.set_position(box := cell.get_position(picture))
    bar.set_position([0.93, box.y0, 0.012, box.height])


def overview(result: xr.Dataset, path: str | os.PathLike[str], *, truth: Any = None) -> None:
    """Save a picture of the first trajectory that ran."""
    ran = np.atleast_1d(((result["status"] == 0) & (result["length"] > 0)).values)
    if not ran.any():
        raise GmmfError("no trajectory ran, so there is nothing to draw. See the result's message variable.")
    trajectory = np.atleast_1d(result["trajectory"].values)[ran][0]
    picture = trajectory_figure(result, trajectory, truth=truth)
    picture.suptitle(common.literal(f"Trajectory {trajectory}"))
    with replacing(path) as temporary:
        picture.savefig(temporary, dpi=110, format=temporary.suffix[1:].replace("partial", "png"))
