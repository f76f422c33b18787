"""The layout of a working mixture, which is one array of (field, component).

So one field of consecutive components can be loaded as a vector. The constants here are the fields' rows.
After the factor come scratch fields, whose meaning depends on which routine is working on the mixture.
"""

from itertools import accumulate

from gmmf.kernels.compiler.sizes import D, N, P, largest

HEADER = 0
"""The first row is no field. Its first four cells, named next, describe the mixture as a whole."""
COUNT, MERGE_COST, LOG_LIKELIHOOD = 0, 1, 2
UNRESOLVED = 3  # Whether a quadrature had too few nodes where they mattered.
WEIGHT = 1
MODE = 2  # See MODE_BASE. Only components of the same mode may merge.
ORIGIN = 3  # The component of the last reduced mixture from which this one descends.
PARENT = 4  # The component that was propagated or updated to give this one, counted after any splitting.
NOISE_COMPONENT = 5  # The process or measurement component that was applied, or -1 for none.
OWNER = 6  # The component into which the next reduction merged this one, or -1 if it was dropped.
MEAN = 7
FACTOR = MEAN + N  # The upper triangular U with cov = U'U, row by row.

MODE_BASE = 128
"""A mode records which model components acted last, where they form a Markov chain. It is (last process
component + 1) + MODE_BASE * (last measurement component + 1), so 0 means that none has acted yet.
"""

_ends: list[int] = []


def _scratch(*sizes: int) -> list[int]:
    """Reserve consecutive scratch fields of the given sizes, and return the first row of each.

    Every call starts from the same row, so a mixture can hold the fields of only one call at a time.
    """
    *starts, end = accumulate(sizes, initial=FACTOR + N * N)
    _ends.append(end)
    return starts


# While a mixture is split along the direction v: the shift U'v of one standard deviation; v itself; the
# linearisation error; and the number of subcomponents.
SPLIT_SHIFT, SPLIT_DIRECTION, SPLIT_ERROR, SPLIT_COUNT = _scratch(N, N, 1, 1)
# In a conditioned mixture, for each observation: the whitened innovation, and the log weight given the
# earlier observations. Under quadrature, INNOVATION holds the observation's cdf if residuals are wanted,
# and PRIOR_WEIGHT holds the weight before the update. INNOVATION_SD is set only if there are angles.
INNOVATION, LOG_WEIGHT, PRIOR_WEIGHT, INNOVATION_SD = _scratch(P, P, 1, P)
# In a predicted mixture: the weight of the component given the row's observations.
(POSTERIOR_WEIGHT,) = _scratch(1)
# In the reducer's pool, while neighbours merge: the mean and factor of the component merged with the next;
# the cost of that merge; and the component's new index.
PAIR_MOMENTS, PAIR_COST, MOVED_TO = _scratch(N + N * N, 1, 1)
# In the pool, during Algorithm 1: a copy of the mode, since MODE then marks merged components; the next in
# the circular list of components that merge into one; and the index in the reduced mixture.
# Batched kernels also keep: infinity in a slot that the lane does not fill, and otherwise 0; the component
# whose summary is in the slot; and the mean of an owner's summary.
SAVED_MODE, NEXT_IN_RING, OUTPUT_SLOT, ABSENT, OCCUPANT, OWNER_MEAN = _scratch(1, 1, 1, 1, 1, N)
# In a propagated mixture, for the smoother's step back: G, R22 and m of `smooth.rts`.
RTS_GAIN, RTS_FACTOR, RTS_MEAN = _scratch(N * N, N * N, N)
# In a reduced mixture that the smoother passes through: how many components were merged into this one.
(MEMBER_COUNT,) = _scratch(1)
# In a smoothed mixture, with the symbols of `smooth.backward_likelihood`: the rows that map x - (the mean of
# c) to z; that mean; u; s; and, while those are computed, the factor of c and that of q whitened by it.
BACKWARD_AXES, BACKWARD_CENTRE, BACKWARD_SHIFT, BACKWARD_VARIANCE, BACKWARD_BASE, BACKWARD_WHITENED = (
    _scratch(N * N, N, N, N, N * N, N * N)
)

FIELDS = largest(*_ends)
"""The number of rows of a working mixture."""

# A row of `CompiledNoise.entries` is N columns of the matrix, then the offset, then the noise.
OFFSET, NOISE = N, N + 1
ENTRY_COLUMNS = NOISE + D

# The cells of a component's summary, from which the cost of merging a pair is computed. The matrix is the
# weighted covariance w P or, in an ill-conditioned mixture, the regularised factor of P.
SUMMARY_WEIGHT, SUMMARY_LOG_DETERMINANT, SUMMARY_MEAN = 0, 1, 2
SUMMARY_MATRIX = SUMMARY_MEAN + N
SUMMARY = SUMMARY_MATRIX + N * N
