"""Algorithm 1 of Wills et al., after Runnalls: merge the pair of components that costs least, and repeat.

Merging stops at `min_components`, or once at most `max_components` are left and the next merge would cost at
least `threshold`. The merges are chosen on summaries of the components (`pairs`), whose costs `cost_table`
keeps up to date. Only then are they applied, by QR on the factors, several components at a time (`pool`).
"""

import math

from gmmf.kernels.compiler.sizes import NONLINEAR
from gmmf.kernels.compiler.translation import routine
from gmmf.kernels.fields import HEADER, MERGE_COST
from gmmf.kernels.mixture import count
from gmmf.kernels.reduce.cost_table import cheapest_pair, fill_table, index_bits, update_table
from gmmf.kernels.reduce.neighbours import merge_neighbours
from gmmf.kernels.reduce.pool import (
    apply_merges,
    initialise_owners,
    load_components,
    note_merge,
    reset_merges,
    store_reduced,
)
from gmmf.kernels.structures import Floats, Reducer, ReductionLimits

_ILL_CONDITIONED = -1.0
"""Returned in place of a total cost, which is never negative."""


@routine
def reduce(
    source: Floats,
    limits: ReductionLimits,
    negligible: float,
    was_split: bool,
    reducer: Reducer,
    target: Floats,
) -> None:
    """Reduce the mixture `source` into `target`, heaviest component first. The two may be the same array.

    Components whose weight is at most `negligible` are dropped. If `source` came from a split (`was_split`),
    neighbouring pieces merge first. The OWNER of each component of `source` becomes its index in `target`,
    or -1 if it was dropped. The MERGE_COST of `target` is the total cost of the merges.
    """
    pool = reducer.pool
    load_components(source, negligible, pool)
    total_cost = merge_neighbours(source, limits, reducer.period, pool) if NONLINEAR and was_split else 0.0
    initialise_owners(pool)
    if count(pool) > limits.max_components or (count(pool) > limits.min_components and limits.threshold > 0):
        cost = _choose_merges(reducer, limits, False)
        total_cost += cost if cost != _ILL_CONDITIONED else _choose_merges(reducer, limits, True)
        apply_merges(reducer)
    store_reduced(source, pool, target)
    target[HEADER, MERGE_COST] = total_cost


@routine
def _choose_merges(reducer: Reducer, limits: ReductionLimits, use_qr: bool) -> float:
    """Run the loop of Algorithm 1, noting each merge in the pool, and return the merges' total cost.

    Without `use_qr` the costs come from covariances, which is faster. The result is then _ILL_CONDITIONED
    if some component is, or becomes, too ill conditioned for that.
    """
    remaining, total_cost, bits = count(reducer.pool), 0.0, index_bits(reducer)
    reset_merges(reducer.pool)
    if not fill_table(reducer, bits, use_qr):
        return _ILL_CONDITIONED
    while remaining > limits.min_components:
        i, j, cost = cheapest_pair(reducer, bits)
        if cost == math.inf or (remaining <= limits.max_components and cost >= limits.threshold):
            break
        note_merge(reducer.pool, i, j)
        remaining, total_cost = remaining - 1, total_cost + cost
        if not update_table(reducer, i, j, bits, use_qr):
            return _ILL_CONDITIONED
    return total_cost
