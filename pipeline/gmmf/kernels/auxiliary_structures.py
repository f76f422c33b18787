"""The named tuples that only one kernel takes.

Those kernels are the path sampler, the shared-covariance filter, the simulation and `gmmf.reduce`'s.
"""

from typing import Annotated, NamedTuple

from gmmf.array_types import Floats, Integers
from gmmf.kernels.structures import Mixture, Reducer


class Position(NamedTuple):
    """The state of each sampled path at the current row: on a component, at `anchor + deviation`.

    The anchor is a mean. The deviation is kept apart from it, so that it neither rounds away beside a large
    mean nor wraps as an angle.
    """

    component: Annotated[Integers, "path"]
    anchor: Annotated[Floats, "path, state"]
    deviation: Annotated[Floats, "path, state"]


class Members(NamedTuple):
    """The components that went into each merged one, as linked lists that end in -1."""

    first: Annotated[Integers, "merged component"]
    next: Annotated[Integers, "member"]
    log_peak: Annotated[Floats, "member"]
    """The log of the member's weighted density at its own mean, less a constant."""
    probability: Annotated[Floats, "member"]
    """Scratch for the member's unnormalised probability at the state of one path."""


class Paths(NamedTuple):
    """The path sampler's random numbers, scratch and output. The rows are those of its `History`."""

    states: Annotated[Floats, "row, path, state"]
    """Standard normal draws, which the sampler replaces with the paths."""
    uniform: Annotated[Floats, "row, path, 2"]
    """The draws that choose a path's way back through the row's update, and through the step from the row."""
    position: Position
    members: Members
    faults: Annotated[Integers, "track, 2"]
    """The filter's faults. The sampler skips the tracks that have one, and adds its own."""


class Gains(NamedTuple):
    """The matrices that each step applies to a mean, for tracks that share their covariances."""

    prior: Annotated[Floats, "state, state"]
    """The factor of the prior covariance."""
    process: Annotated[Floats, "step, state, column"]
    """The process's matrix and offset, side by side."""
    measurement: Annotated[Floats, "step, observation, column"]
    """The measurement's matrix and offset, side by side."""
    update: Annotated[Floats, "step, observation, column"]
    """The rows [R11, R12] of the joint factor, from `gaussian.factorise_joint`."""
    smoother: Annotated[Floats, "step, state, state"]
    """The gain G of `smooth.rts`. If it has no steps, nothing is smoothed."""
    means: Annotated[Floats, "step, state and lane"]
    """Scratch for the predicted means and then the filtered ones, of the track in each lane."""


class Draws(NamedTuple):
    """The random numbers of a simulation, and the states that they lead to."""

    uniform: Annotated[Floats, "row, 2"]
    """The draws that choose the process component and the measurement component."""
    normal: Annotated[Floats, "row, state then observation"]
    path: Annotated[Floats, "row, substep, state"]
    """Standard normal draws for the substeps of a differential equation."""
    measurement: Annotated[Integers, "row"]
    """The measurement component that was chosen. The caller draws the values of an INTEGRATED one."""
    truth: Annotated[Floats, "row, state"]
    faults: Annotated[Integers, "track, 2"]


class Moments(NamedTuple):
    """A mixture given by its weights, means and covariances, with the scratch arrays to reduce it."""

    weights: Annotated[Floats, "component"]
    means: Annotated[Floats, "component, state"]
    covs: Annotated[Floats, "component, state, state"]
    mixture: Mixture
    reducer: Reducer
