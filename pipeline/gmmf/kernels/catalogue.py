"""The kernels that Python calls."""

from typing import NamedTuple

from gmmf.kernels.structures import Backward, Draws, Moments, Results, State, System, Tracks, Workspace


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
