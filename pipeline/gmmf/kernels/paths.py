"""The arrays that the sampler of whole paths takes and fills."""

from typing import Annotated, NamedTuple

from gmmf.kernels.structures import Floats, Integers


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
    following: Annotated[Integers, "member"]
    log_peak: Annotated[Floats, "member"]
    """The log of its weighted density at its mean, less a constant."""
    chance: Annotated[Floats, "member"]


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
