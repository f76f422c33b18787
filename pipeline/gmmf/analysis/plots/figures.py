"""Several plots of one trajectory in one picture."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.mixture import has_posterior
from gmmf.analysis.plots import common
from gmmf.analysis.plots.canvas import Canvas
from gmmf.analysis.plots.drawing import AxesCanvas, escape_text
from gmmf.analysis.plots.plane import draw_track, position_of
from gmmf.analysis.plots.series import draw_density, draw_observation, draw_state
from gmmf.errors import GmmfError
from gmmf.result.atomic import replacing


class SeriesPlot(NamedTuple):
    draw: Callable[[Canvas], None]
    has_legend: bool
    """False where the one above has the same."""


class Plots(NamedTuple):
    track: Callable[[Canvas], None] | None
    series: list[SeriesPlot]
    """Against time, from the top."""
    has_density: bool


def plots_of(one: xr.Dataset, truth: Any = None) -> Plots:
    """Two states over time, beside the track if there is a position. A lone state has its density too.

    Where those would show none of the data, the first observation is drawn above them.
    """
    model, stage = lookup.get_model(one), lookup.resolve_stage(one, None)
    position = position_of(model)
    states = position or sorted(model.states, key=lambda state: not common.observation_of(model, state))[:2]
    drawn = common.drawable(one, None, stage) if truth is None else one  # Read once for all the states.
    draws = [partial(draw_state, result=drawn, state=state, truth=truth) for state in states]
    if has_density := len(states) == 1 and has_posterior(one, stage):
        draws.append(partial(draw_density, result=drawn, state=states[0], truth=truth))
    series = [SeriesPlot(draw, not i) for i, draw in enumerate(draws)]
    if not any(common.observation_of(model, state) for state in states):
        series.insert(0, SeriesPlot(partial(draw_observation, result=one, observation=None), True))
    return Plots(partial(draw_track, result=drawn, truth=truth) if position else None, series, has_density)


def new_figure(width: float, height: float) -> Any:
    """One that pyplot does not know of, so that it needs no display and is freed with its last reference."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def trajectory_figure(result: xr.Dataset, trajectory: Any, *, truth: Any = None) -> Any:
    track, series, _ = plots_of(lookup.select_trajectory(result, trajectory), truth)
    picture = new_figure(12, 1 + 2.2 * len(series))
    grid = picture.add_gridspec(len(series), 2 if track else 1, width_ratios=[1, 1.4] if track else None)
    if track:
        track(AxesCanvas(picture.add_subplot(grid[:, 0])))
    first = None
    for i, plot in enumerate(series):
        plot.draw(AxesCanvas(ax := picture.add_subplot(grid[i, -1], sharex=first)))
        if not plot.has_legend and ax.get_legend():
            ax.get_legend().remove()
        if i < len(series) - 1:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
        first = first or ax
    return picture


def save_overview(result: xr.Dataset, path: str | os.PathLike[str], *, truth: Any = None) -> None:
    """Save a picture of the first trajectory that ran."""
    ran = np.atleast_1d(((result["status"] == 0) & (result["length"] > 0)).values)
    if not ran.any():
        raise GmmfError("no trajectory ran, so there is nothing to draw. See the result's message variable.")
    trajectory = np.atleast_1d(result["trajectory"].values)[ran][0]
    picture = trajectory_figure(result, trajectory, truth=truth)
    picture.suptitle(escape_text(f"Trajectory {trajectory}"))
    with replacing(path) as temporary:
        picture.savefig(temporary, dpi=110, format=temporary.suffix[1:].replace("partial", "png"))
