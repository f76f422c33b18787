"""The kernels that Python calls, and which of them are translated and compiled together."""

from typing import NamedTuple

from gmmf.kernels.paths import Paths
from gmmf.kernels.structures import (
    Backward,
    Draws,
    Gains,
    History,
    LanedSystem,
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


class Translation(NamedTuple):
    kernels: tuple[Kernel, ...]
    integrates: bool = False
    """Whether it has quadrature and differential equations."""
    checks: bool = True
    """Whether code that checks its indices can be compiled from it."""


_ROWS = (System, Tracks, int, int, State)
FILTER = Kernel("filter.filtering", "filter_tracks", (*_ROWS, Workspace, Results))
SMOOTHER = Kernel("smooth.smoothing", "smooth_tracks", (*FILTER.arguments, Backward))
SAMPLER = Kernel("smooth.sampling", "sample_tracks", (*_ROWS, History, Workspace, Paths))
KALMAN = Kernel("batched.kalman", "filter_gaussians", (*_ROWS, LanedSystem, Results))
RTS = Kernel("batched.kalman", "smooth_gaussians", (*KALMAN.arguments, Backward))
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
    "plain": Translation((FILTER, SMOOTHER, SIMULATION, REDUCTION), checks=False),
    "whole": Translation((FILTER, SMOOTHER, SIMULATION, REDUCTION, SAMPLER), integrates=True),
    "kalman": Translation((KALMAN, RTS, SHARED_COVARIANCE)),
    "wide": Translation((BATCHED,)),
}
"""A kernel is compiled from the first that will do. "wide" has WIDE lanes."""
