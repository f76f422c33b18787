"""The kernels that Python calls, and which of them are translated and compiled together."""

from typing import NamedTuple

from gmmf.kernels.auxiliary_structures import Draws, Gains, Moments, Paths
from gmmf.kernels.structures import (
    BatchedSystem,
    History,
    Results,
    SmootherWorkspace,
    State,
    System,
    Tracks,
    Workspace,
)


class Kernel(NamedTuple):
    module: str
    name: str
    arguments: tuple[type, ...]


class Translation(NamedTuple):
    kernels: tuple[Kernel, ...]
    integrates: bool = False
    """Whether it has quadrature and differential equations."""
    checks: bool = True
    """Whether code that checks its indices can be compiled from it."""


_ROWS = (System, Tracks, int, int, State)
FILTER = Kernel("filter.filtering", "filter_tracks", (*_ROWS, Workspace, Results))
SMOOTHER = Kernel("smooth.smoothing", "smooth_tracks", (*FILTER.arguments, SmootherWorkspace))
SAMPLER = Kernel("smooth.sampling", "sample_tracks", (*_ROWS, History, Workspace, Paths))
KALMAN = Kernel("batched.kalman", "filter_gaussians", (*_ROWS, BatchedSystem, Results))
RTS = Kernel("batched.kalman", "smooth_gaussians", (*KALMAN.arguments, SmootherWorkspace))
SHARED_COVARIANCE = Kernel(
    "batched.shared_covariance", "filter_shared_covariance", (System, Tracks, int, int, Gains, Results)
)
BATCHED = Kernel("batched.mixtures", "filter_mixtures", (*KALMAN.arguments, Workspace, Workspace))
SIMULATION = Kernel("filter.simulation", "simulate_tracks", (System, Tracks, Draws))
REDUCTION = Kernel("reduce.standalone", "reduce_moments", (Moments, int, int, int, float))

LIBRARIES = (
    (FILTER, SMOOTHER),
    (KALMAN, RTS, SHARED_COVARIANCE),
    (BATCHED,),
    (SIMULATION,),
    (REDUCTION,),
    (SAMPLER,),
)
"""General code is compiled for one of these at a time, so that nobody waits for what they do not use."""
TRANSLATIONS = {
    "basic": Translation((FILTER, SMOOTHER, SIMULATION, REDUCTION), checks=False),
    "full": Translation((FILTER, SMOOTHER, SIMULATION, REDUCTION, SAMPLER), integrates=True),
    "kalman": Translation((KALMAN, RTS, SHARED_COVARIANCE)),
    "wide": Translation((BATCHED,)),
}
"""A kernel is compiled from the first that will do. "wide" has WIDE lanes."""
