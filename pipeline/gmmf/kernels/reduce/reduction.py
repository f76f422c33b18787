"""Algorithm 1: merge the cheapest pair, until few enough components are left and the next merge is dear.

The merges are chosen on summaries of the components (`pairs`), whose costs `cost_table` keeps up to date.
Only then are they carried out, by QR on the factors, several components at a time (`pool`).
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.compiler.sizes import NONLINEAR
from gmmf.kernels.compiler.translation import routine
from gmmf.kernels.fields import HEADER, MERGE_COST
from gmmf.kernels.mixture import count
from gmmf.kernels.reduce.cost_table import cheapest_pair, fill_table, index_bits, update_table
from gmmf.kernels.reduce.neighbours import merge_neighbours
from gmmf.kernels.reduce.pool import (
    carry_out_merges,
    forget_merges,
    label,
    load_components,
    note_merge,
    store_reduced,
)
from gmmf.kernels.structures import Reducer, ReductionLimits

_UNSOUND = -1.0


@routine
def reduce(
    source: Floats, limits: ReductionLimits, negligible: float, pieces: bool, reducer: Reducer, target: Floats
) -> None:
    """Reduce `source` into `target`, heaviest first. Weights up to `negligible` are dropped.

    `pieces` says that `source` comes from a split. Each component's OWNER is left pointing into `target`.
    """
    pool = reducer.pool
    load_components(source, negligible, pool)
    spent = merge_neighbours(source, limits, reducer.period, pool) if NONLINEAR and pieces else 0.0
    label(pool)
    if count(pool) > limits.max_components or (count(pool) > limits.min_components and limits.threshold > 0):
        chosen = _choose_merges(reducer, limits, False)
        spent += chosen if chosen != _UNSOUND else _choose_merges(reducer, limits, True)
        carry_out_merges(reducer)
    store_reduced(source, pool, target)
    target[HEADER, MERGE_COST] = spent


@routine
def _choose_merges(reducer: Reducer, limits: ReductionLimits, careful: bool) -> float:
    """Return their total cost; or _UNSOUND, if the mixture is or becomes too ill conditioned for haste."""
    left, spent, bits = count(reducer.pool), 0.0, index_bits(reducer)
    forget_merges(reducer.pool)
    if not fill_table(reducer, bits, careful):
        return _UNSOUND
    while left > limits.min_components:
        i, j, bound = cheapest_pair(reducer, bits)
        if bound == math.inf or (left <= limits.max_components and bound >= limits.threshold):
            break
        note_merge(reducer.pool, i, j)
        left, spent = left - 1, spent + bound
        if not update_table(reducer, i, j, bits, careful):
            return _UNSOUND
    return spent
