"""Making the model's components ready for one row: evaluated, checked, factorised and discretised."""

import math

from gmmf.kernels.compiler.lanes import Tile
from gmmf.kernels.compiler.memory import call, scalar_tile
from gmmf.kernels.compiler.options import inlined, routine
from gmmf.kernels.qr import ROUNDING, triangularise
from gmmf.kernels.structures import CONTINUOUS, FACTOR_GIVEN, MODE_BASE, PROCESS, Fault, Floats, Terms

from ..filter.discretisation import discretise
from ..mixture import D, fault
from ..shape import N

OFFSET, NOISE = N, N + 1
"""The columns of `Terms.given` and `Terms.ready` that follow the matrix."""
EVERY_OUTPUT = 2**32 - 1
FACTOR_ROWS = 64
_WEIGHT_ROUNDING = 1e-6
_COVARIANCE_ROUNDING = 1e-7


@inlined
def refresh(terms: Terms, t: float, gap: float, inputs: Floats, row: int, outputs: int) -> int:
    """Make `terms` ready for a row, unless nothing that they depend on has changed.

    `outputs` has a bit for each output that is wanted. The others become N(0, 1), whatever the state.
    """
    arguments = terms.arguments
    changed = arguments[-1] != outputs
    for index in terms.used:
        value = argument(index, t, gap, inputs, row)
        changed |= arguments[index] != value
        arguments[index] = value
    return prepare(terms, outputs) if changed else 0


@inlined
def argument(index: int, t: float, gap: float, inputs: Floats, row: int) -> float:
    return t if index == 0 else gap if index == 1 else inputs[row, index - 2]


@inlined
def is_active(terms: Terms, j: int) -> bool:
    total = 0.0
    for last in range(len(terms.weight)):
        total += terms.weight[last, j]
    return total > 0


@inlined
def follow(terms: Terms, mode: float, j: int) -> tuple[float, float]:
    """The probability that term j acts on a component of some mode, and the mode that results."""
    if len(terms.weight) == 1:
        return terms.weight[0, j], mode
    place = 1 if terms.family == PROCESS else MODE_BASE
    last = int(mode) // place % MODE_BASE
    return terms.weight[last, j], mode + (j + 1 - last) * place


@routine
def prepare(terms: Terms, outputs: int) -> int:
    terms.arguments[-1] = math.nan
    call(terms.fill, terms.arguments, terms.given, terms.weight)
    if not _normalise(terms.weight):
        return fault(Fault.WEIGHTS, terms.family, 0, 0)
    size = len(terms.period)
    for j in range(len(terms.kind)):
        if not is_active(terms, j):
            continue
        given, ready = terms.given[j], terms.ready[j]
        for i in range(size):
            for k in range(NOISE):
                ready[i, k] = given[i, k] if outputs >> i & 1 else 0.0
                if not math.isfinite(ready[i, k]):
                    return fault(Fault.ENTRY, terms.family, j, i)
        if not _ready_noise(given, ready, size, outputs, terms.kind[j] & FACTOR_GIVEN):
            return fault(Fault.COVARIANCE, terms.family, j, 0)
        if terms.kind[j] & CONTINUOUS:
            discretise(ready, terms.arguments[1])
    terms.arguments[-1] = outputs
    return 0


@inlined
def _normalise(weight: Floats) -> bool:
    for last in range(len(weight)):
        total = 0.0
        for j in range(weight.shape[1]):
            if not weight[last, j] >= -_WEIGHT_ROUNDING:
                return False
            total += max(weight[last, j], 0.0)
        if not abs(total - 1) <= 2 * _WEIGHT_ROUNDING:
            return False
        for j in range(weight.shape[1]):
            weight[last, j] = max(weight[last, j], 0.0) / total
    return True


@inlined
def _ready_noise(given: Floats, ready: Floats, size: int, outputs: int, is_factor: int) -> bool:
    """Give `ready` the triangular factor of the noise of the wanted outputs, if there is one."""
    rows, factor = scalar_tile(FACTOR_ROWS, D), scalar_tile(D, D)
    height = len(given) if is_factor else size
    for i in range(height):
        for k in range(size):
            wanted = outputs >> k & 1 and (is_factor or outputs >> i & 1)
            rows[i, k] = given[i, NOISE + k] if wanted else 0.0
    if not factorise(rows, height, size, is_factor != 0, factor):
        return False
    for i in range(size):
        for k in range(size):
            ready[i, NOISE + k] = factor[i, k]
        if not outputs >> i & 1:
            ready[i, NOISE + i] = 1.0
    return True


@routine
def factorise(rows: Tile, height: int, size: int, is_factor: bool, factor: Tile) -> bool:
    """The triangular factor of a covariance, or of any other factor of it. Return whether there is one."""
    for i in range(height):
        for k in range(size):
            if not math.isfinite(rows[i, k]):
                return False
    if not is_factor and not _cholesky(rows, size):
        return False
    triangularise(rows, factor, size, height, 0, ROUNDING)
    return True


@inlined
def _cholesky(rows: Tile, size: int) -> bool:
    """Replace a covariance by a square factor. Pivoting on the share of variance left finds its rank."""
    rest, variance = scalar_tile(D, D), scalar_tile(1, D)
    for i in range(size):
        variance[i] = rows[i, i]
        for k in range(size):
            rest[i, k] = rows[i, k]
            rows[i, k] = 0.0
    for step in range(size):
        pivot, share = -1, 1e-15 * size
        for i in range(size):
            if variance[i] > 0 and rest[i, i] > share * variance[i]:
                pivot, share = i, rest[i, i] / variance[i]
        if pivot < 0:
            break
        scale = 1 / math.sqrt(rest[pivot, pivot])
        for k in range(size):
            rows[step, k] = rest[pivot, k] * scale
        for i in range(size):
            for k in range(size):
                rest[i, k] -= rows[step, i] * rows[step, k]
    for i in range(size):
        for k in range(size):
            if not rest[i, k] ** 2 <= _COVARIANCE_ROUNDING**2 * variance[i] * variance[k] or variance[i] < 0:
                return False
    return True
