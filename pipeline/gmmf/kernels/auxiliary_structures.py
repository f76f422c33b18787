"""The arrays that only one kernel takes: the path sampler, the simulation and others."""

from typing import Annotated, NamedTuple

from gmmf.array_types import Floats, Integers
from gmmf.kernels.structures import Mixture, Reducer


class Position(NamedTuple):
    """Where each path is at the current row: on a component, at `anchor + deviation`.

    The deviation is kept apart, so that it neither rounds away beside a large mean nor wraps as an angle.
    """

    component: Annotated[Integers, "path"]
    anchor: Annotated[Floats, "path, state"]
    deviation: Annotated[Floats, "path, state"]


class Members(NamedTuple):
    """The components that went into each merged one, as linked lists that end in -1."""

    first: Annotated[Integers, "merged component"]
    next: Annotated[Integers, "member"]
    log_peak: Annotated[Floats, "member"]
    """The log of its weighted density at its mean, less a constant."""
    probability: Annotated[Floats, "member"]


class Paths(NamedTuple):
    """Its rows are those of the `History` that it goes with."""

    states: Annotated[Floats, "row, path, state"]
    """Standard normal draws, which the sampler replaces with the paths."""
    uniform: Annotated[Floats, "row, path, 2"]
    """They choose a path's way back through the row's update, and through the step from the row."""
    position: Position
    members: Members
    faults: Annotated[Integers, "track, 2"]
    """The filter's. The sampler passes over those tracks, and adds its own."""


class Gains(NamedTuple):
    """What each step does to a mean, for tracks that share their covariances."""

    prior: Annotated[Floats, "state, state"]
    """Its factor."""
    process: Annotated[Floats, "step, state, column"]
    measurement: Annotated[Floats, "step, observation, column"]
    """Matrix and offset side by side."""
    update: Annotated[Floats, "step, observation, column"]
    """The first rows of the joint factor."""
    smoother: Annotated[Floats, "step, state, state"]
    """The smoother's G. With no steps, nothing is smoothed."""
    means: Annotated[Floats, "step, state and lane"]
    """Room for the predicted, then the filtered."""


class Draws(NamedTuple):
    """The random numbers of a simulation, and the states that they lead to."""

    uniform: Annotated[Floats, "row, 2"]
    """They choose the process and the measurement component."""
    normal: Annotated[Floats, "row, state then observation"]
    path: Annotated[Floats, "row, substep, state"]
    """Normal draws for a differential equation."""
    measurement: Annotated[Integers, "row"]
    """The component chosen. The caller draws the values of an INTEGRATED one."""
    truth: Annotated[Floats, "row, state"]
    faults: Annotated[Integers, "track, 2"]


class Moments(NamedTuple):
    """A mixture given by its covariances, and room to reduce it."""

    weights: Annotated[Floats, "component"]
    means: Annotated[Floats, "component, state"]
    covs: Annotated[Floats, "component, state, state"]
    mixture: Mixture
    reducer: Reducer
