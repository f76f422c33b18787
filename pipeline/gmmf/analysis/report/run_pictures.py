"""The pictures of one trajectory, and of a run's fit."""

import numpy as np
import xarray as xr

from gmmf.analysis.plots import calibration, common, figures
from gmmf.analysis.report.survey import Survey
from gmmf.analysis.report.svg.layers import Box
from gmmf.analysis.report.svg.panel import Axis, Panel, inline
from gmmf.array_types import Floats

_WIDTH = 1200


def of_trajectory(one: xr.Dataset) -> str:
    plots = figures.plots_of(one)
    count, right = len(plots.series), _WIDTH - (96 if plots.has_density else 30)
    top, left, between = 25, 110, 21
    height, panels, time = 15 + 220 * count, [], Axis()
    if plots.track:
        panels.append(Panel(Box(left, top, 398, height)))
        plots.track(panels[0])
        left = 613
    each = (height + between) // count
    for i, plot in enumerate(plots.series):
        panels.append(panel := Panel(Box(left, top + i * each, right - left, each - between), time))
        plot.draw(panel)
        panel.labels_x, panel.shows_legend = i == count - 1, plot.has_legend
    return inline(panels, _WIDTH, top + height + 60)


def of_fit(found: Survey, fits: Floats, observations: tuple[str, ...]) -> str:
    """`fits` ascend, and have a histogram if there are enough of them."""
    count = 3 if len(fits) >= 20 else 2
    width = 1098 // (1.25 * count - 0.25)
    panels = [Panel(Box(72 + i * round(1.25 * width), 25, width, 236)) for i in range(count)]
    calibration.draw_histogram(panels[0], found.histogram, observations)
    calibration.draw_autocorrelation(panels[1], found.products, observations)
    if count > 2:
        low, high = common.limits([fits[-1:]], fits)
        counts, edges = np.histogram(np.clip(fits, low, high), np.linspace(low, high, 41))
        beyond = f"\n({(fits < low).sum():,} lower ones are in the first bar)" if fits[0] < low else ""
        panels[2].histogram(edges, counts)
        panels[2].name_x(f"log-likelihood per observed value{beyond}")
        panels[2].name_y("trajectories")
    return inline(panels, _WIDTH, 330)
