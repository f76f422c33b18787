"""The layout of a mixture that has a track in each lane, and access to single lanes.

A batched mixture is an array of shape (field, slot * WIDTH): component s of the track in lane l is column
s * WIDTH + l. So slot s holds component s of every track, and `batched(mixture)[field, s]` reads it as lanes.
A lane that has fewer components than another is padded with weightless copies of its first.
"""

from gmmf.kernels.compiler.lanes import Lanes, Mask, extract_lane, lane_min, select
from gmmf.kernels.compiler.memory import batched
from gmmf.kernels.compiler.sizes import WIDTH
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import COUNT, HEADER, MERGE_COST, WEIGHT
from gmmf.kernels.mixture import copy_component, count
from gmmf.kernels.structures import Floats


@inlined
def is_set(mask: Mask, lane_id: int) -> bool:
    """Return whether a mask holds in one lane."""
    return extract_lane(select(mask, 1.0, 0.0), lane_id) > 0


@inlined
def largest_count(counts: Lanes) -> int:
    """Return the maximum over the lanes, as an integer."""
    return int(-lane_min(-counts))


@inlined
def slots_in_use(mixture: Floats) -> int:
    """Return the largest number of components that any lane of a batched mixture has."""
    return largest_count(batched(mixture)[HEADER, COUNT])


@inlined
def lane_count(mixture: Floats, lane_id: int) -> int:
    """Return how many components one lane of a batched mixture has."""
    return int(mixture[HEADER, COUNT * WIDTH + lane_id])


@routine
def copy_into_lane(mixture: Floats, lane_id: int, target: Floats) -> None:
    """Copy one track's ordinary `mixture` into a lane of the batched mixture `target`, and pad that lane."""
    for slot in range(target.shape[1] // WIDTH):
        copy_component(mixture, slot if slot < count(mixture) else 0, target, slot * WIDTH + lane_id)
        if slot >= count(mixture):
            target[WEIGHT, slot * WIDTH + lane_id] = 0.0
    target[HEADER, COUNT * WIDTH + lane_id] = count(mixture)
    target[HEADER, MERGE_COST * WIDTH + lane_id] = mixture[HEADER, MERGE_COST]
