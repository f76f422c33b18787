"""Why a trajectory stopped, as one integer."""

from enum import IntEnum

from gmmf.kernels.limits import OUTPUTS

PRIOR, PROCESS, MEASUREMENT = 0, 1, 2
"""The roles of a model's three noise mixtures."""
_KINDS, _ROLES = 8, 4


class Fault(IntEnum):
    ENTRY = 1
    WEIGHTS = 2
    COVARIANCE = 3
    FUNCTION = 4
    SINGULAR = 5
    OVERFLOW = 6
    IMPOSSIBLE = 7


def encode(kind: Fault, role: int, component: int, output: int) -> int:
    return kind.value + _KINDS * (role + _ROLES * (output + OUTPUTS * component))


def decode(code: int) -> tuple[Fault, int, int, int]:
    """The arguments of `encode`."""
    code, kind = divmod(code, _KINDS)
    code, role = divmod(code, _ROLES)
    return Fault(kind), role, *divmod(code, OUTPUTS)
