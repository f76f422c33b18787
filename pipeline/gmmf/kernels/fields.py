"""The fields of a mixture that is being worked on.

It is one array of (field, component), so that a field of neighbouring components is one vector.
"""

from itertools import accumulate

from gmmf.kernels.compiler.sizes import D, N, P, largest

HEADER = 0  # holds the next four, which belong to the whole mixture
COUNT, MERGE_COST, LOG_LIKELIHOOD = 0, 1, 2
UNRESOLVED = 3  # whether a quadrature had too few nodes where they mattered
WEIGHT = 1
MODE = 2  # only components of one mode may merge
ORIGIN = 3  # the component of the last reduced mixture from which this one comes
PARENT = 4  # the piece of it, where it was split
NOISE_COMPONENT = 5  # the process or measurement component that was applied; -1 for none
OWNER = 6  # the component into which the next reduction put it; -1 if it was dropped
MEAN = 7
FACTOR = MEAN + N  # the upper triangular U with cov = U'U, by rows

MODE_BASE = 128
"""A mode is (last process component + 1) + MODE_BASE * (last measurement component + 1); 0 is "none yet"."""

_ends: list[int] = []


def _scratch(*sizes: int) -> list[int]:
    """Fields of these sizes for one use. All uses share one room, so no two may hold a mixture at once."""
    *starts, end = accumulate(sizes, initial=FACTOR + N * N)
    _ends.append(end)
    return starts


# Pieces, while they are split: U'v, one standard deviation along the direction v; v; the error; how many.
SPLIT_SHIFT, SPLIT_DIRECTION, SPLIT_ERROR, SPLIT_COUNT = _scratch(N, N, 1, 1)
# Conditioned components, for each observed column: its whitened innovation, and the log weight before it.
# Under quadrature the first holds the column's cdf where residuals are wanted; and the weight before the row.
INNOVATION, LOG_WEIGHT, PRIOR_WEIGHT = _scratch(P, P, 1)
# Predicted components: the weight that each has once the row is seen.
(POSTERIOR_WEIGHT,) = _scratch(1)
# The pool, while neighbours merge: the mean and factor of a piece with the next, their cost, its new place.
PAIR_MOMENTS, PAIR_COST, MOVED_TO = _scratch(N + N * N, 1, 1)
# The pool, in Algorithm 1: the mode, kept while MODE marks a component as gone; the next in the ring of those
# that merge into one; the place in the reduced mixture.
# With a track in each lane, also: infinity in a slot that the lane does not fill, and otherwise 0; the
# component whose summary is in the slot; and the mean of an owner's summary.
SAVED_MODE, NEXT_IN_RING, OUTPUT_SLOT, ABSENT, OCCUPANT, OWNER_MEAN = _scratch(1, 1, 1, 1, 1, N)
# Propagated components, for the step back: G, R22 and m of `smooth.rts`.
RTS_GAIN, RTS_FACTOR, RTS_MEAN = _scratch(N * N, N * N, N)
# The filter's reduced components, as the smoother passes: how many were merged into each.
(MEMBER_COUNT,) = _scratch(1)
# Smoothed components: the rows that take x - (the mean of c) to z, that mean, and u and s of
# `smooth.backward_likelihood`; and, while those are found, the factor of c, and that of q whitened by it.
BACKWARD_AXES, BACKWARD_CENTRE, BACKWARD_SHIFT, BACKWARD_VARIANCE, BACKWARD_BASE, BACKWARD_WHITENED = (
    _scratch(N * N, N, N, N, N * N, N * N)
)

FIELDS = largest(*_ends)

# The columns of `CompiledNoise.entries` that follow the matrix, and their number.
OFFSET, NOISE = N, N + 1
ENTRY_COLUMNS = NOISE + D

# The cells of a component's summary, by which pairs are ranked. The last hold w P or, in an ill-conditioned
# mixture, the regularised factor of P.
SUMMARY_WEIGHT, SUMMARY_LOG_DETERMINANT, SUMMARY_MEAN = 0, 1, 2
SUMMARY_MATRIX = SUMMARY_MEAN + N
SUMMARY = SUMMARY_MATRIX + N * N
