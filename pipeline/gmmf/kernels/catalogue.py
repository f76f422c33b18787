"""The kernels that Python calls."""

from typing import NamedTuple

from gmmf.kernels.paths import Paths
from gmmf.kernels.structures import (
    Backward,
    Draws,
    History,
    Moments,
    Results,
    State,
    System,
    Tracks,
    Workspace,
)


class Kernel(NamedTuple):
    module: str
    name: str
    arguments: tuple[type, ...]


_FILTERING = (System, Tracks, int, int, State, Workspace, Results)
FILTER = Kernel("filter.filtering", "filter_tracks", _FILTERING)
KALMAN = Kernel("filter.kalman", "filter_side_by_side", _FILTERING)
SMOOTHER = Kernel("smooth.smoothing", "smooth_tracks", (*_FILTERING, Backward))
SIMULATION = Kernel("filter.simulation", "simulate_tracks", (System, Tracks, Draws))
REDUCTION = Kernel("reduce.standalone", "reduce_moments", (Moments, int, int, int, float))
KERNELS = (FILTER, KALMAN, SMOOTHER, SIMULATION, REDUCTION)
SAMPLER = Kernel(
    "smooth.sampling", "sample_tracks", (System, Tracks, int, int, State, History, Workspace, Paths)
)
APART = (SAMPLER,)
"""No run needs these, so they are translated and compiled by themselves, on first use."""
