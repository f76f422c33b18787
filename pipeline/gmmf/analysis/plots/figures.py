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


def figure(width: float, height: float) -> Any:
    """One that pyplot does not know of, so that it needs no display and is freed with its last reference."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def trajectory_figure(result: xr.Dataset, trajectory: Any, *, truth: Any = None) -> Any:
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
    picture = figure(12, 1 + 2.2 * len(plots))
    grid = picture.add_gridspec(len(plots), 2 if position else 1, width_ratios=[1, 1.4] if position else None)
    if position:
        plot_track(one, truth=truth, ax=picture.add_subplot(grid[:, 0]))
    first = None
    for i, (plot, name) in enumerate(plots):
        known = {} if plot is plot_observation else {"truth": truth}
        ax = plot(one, name, **known, ax=picture.add_subplot(grid[i, -1], sharex=first))
        if i and plots[i - 1][0] is not plot_observation and ax.get_legend():
            ax.get_legend().remove()
        if i < len(plots) - 1:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
        first = first or ax
    return picture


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
