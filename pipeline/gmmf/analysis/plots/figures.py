"""Figures of several plots, for the report and the demo. They never use pyplot."""

import os
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.mixture import has_posterior
from gmmf.analysis.plots.drawing import Figure, escape_text
from gmmf.analysis.plots.observation import plot_observation
from gmmf.analysis.plots.plane import guess_position, plot_track
from gmmf.analysis.plots.preparation import direct_observation, load_track
from gmmf.analysis.plots.series import plot_density, plot_state
from gmmf.errors import GmmfError
from gmmf.result.atomic import replacing


def new_figure(width: float, height: float) -> Figure:
    """Create a figure outside pyplot, so that it needs no display and is freed with its last reference."""
    import matplotlib.figure

    return matplotlib.figure.Figure(figsize=(width, height), layout="constrained")


def trajectory_figure(result: xr.Dataset, trajectory: Any, *, truth: Any = None) -> Figure:
    """Draw two states of one trajectory against time, beside its track if they are a position.

    A lone state gets its density too. Where those plots would show none of the data, the first observation
    is drawn above them.
    """
    selected = lookup.select_trajectory(result, trajectory)
    model, stage = lookup.get_model(selected), lookup.resolve_stage(selected, None)
    position = guess_position(model)
    states = position or sorted(model.states, key=lambda state: not direct_observation(model, state))[:2]
    # The file is read once for all the plots, unless a truth must first be aligned with all of its rows.
    track = load_track(selected, None, stage) if truth is None else selected
    plots = [partial(plot_state, track, state, truth=truth) for state in states]
    if len(states) == 1 and has_posterior(selected, stage):
        plots.append(partial(plot_density, track, states[0], truth=truth))
    legends = 1  # The lower plots would repeat the first state's.
    if not any(direct_observation(model, state) for state in states):
        plots.insert(0, partial(plot_observation, selected))
        legends = 2

    figure = new_figure(12, 1 + 2.2 * len(plots))
    grid = figure.add_gridspec(len(plots), 2 if position else 1, width_ratios=[1, 1.4] if position else None)
    if position:
        plot_track(track, truth=truth, ax=figure.add_subplot(grid[:, 0]))
    ax = None
    for i, plot in enumerate(plots):
        ax = plot(ax=figure.add_subplot(grid[i, -1], sharex=ax))
        if i >= legends and ax.get_legend():
            ax.get_legend().remove()
        if i < len(plots) - 1:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
    return figure


def save_overview(result: xr.Dataset, path: str | os.PathLike[str], *, truth: Any = None) -> None:
    """Save `trajectory_figure` of the first trajectory that has rows and did not fail."""
    succeeded = np.atleast_1d(((result["status"] == 0) & (result["length"] > 0)).values)
    if not succeeded.any():
        raise GmmfError("no trajectory ran, so there is nothing to draw. See the result's message variable.")
    trajectory = np.atleast_1d(result["trajectory"].values)[succeeded][0]
    figure = trajectory_figure(result, trajectory, truth=truth)
    figure.suptitle(escape_text(f"Trajectory {trajectory}"))
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110, format=temporary.suffix[1:].replace("partial", "png"))
