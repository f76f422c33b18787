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
    """A routine that Python calls through `loader.run`. It is given by name, so as not to import numba."""

    module: str
    """The module that defines it, within `gmmf.kernels`."""
    name: str
    arguments: tuple[type, ...]
    """The type of each argument: int, float or a named tuple of `structures`."""


class Translation(NamedTuple):
    """Some kernels that numba translates into one file of IR, and the options that they are given."""

    kernels: tuple[Kernel, ...]
    integrates: bool = False
    """Whether it includes the code for quadrature and for differential equations."""
    checks: bool = True
    """Whether code that checks its indices can be compiled from it."""
    wide: bool = False
    """Whether its vectors have `sizes.WIDE` lanes, rather than four."""


_ROWS = (System, Tracks, int, int, State)
"""The model, the rows, the first track, the track to stop before, and the state that each starts from."""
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
"""General code is compiled for one of these groups at a time, so nobody waits for kernels they do not use."""
TRANSLATIONS = {
    "basic": Translation((FILTER, SMOOTHER, SIMULATION, REDUCTION), checks=False),
    "full": Translation((FILTER, SMOOTHER, SIMULATION, REDUCTION, SAMPLER), integrates=True),
    "kalman": Translation((KALMAN, RTS, SHARED_COVARIANCE)),
    "wide": Translation((BATCHED,), wide=True),
}
"""A wheel ships all of these. A kernel is compiled from the first that has all that it needs."""
