"""Fault codes. A kernel cannot raise an error, so it reports why a track stopped as one nonzero integer."""

from enum import IntEnum

from gmmf.kernels.limits import OUTPUTS

PRIOR, PROCESS, MEASUREMENT = 0, 1, 2
"""The roles of a model's three noise mixtures, as in `CompiledNoise.role`."""
_KINDS, _ROLES = 8, 4


class Fault(IntEnum):
    """The kinds of fault. `engine.filtering.faults` turns each into a message."""

    ENTRY = 1
    """An entry of a component's matrix or offset is not finite."""
    WEIGHTS = 2
    """The components' weights are negative, or do not sum to 1."""
    COVARIANCE = 3
    """A component's noise is not finite, or not positive semidefinite."""
    FUNCTION = 4
    """A nonlinear function, its Jacobian or its noise is not finite at the state."""
    SINGULAR = 5
    """An observation is predicted with zero variance."""
    OVERFLOW = 6
    """The mixture's moments or the likelihood are no longer finite."""
    IMPOSSIBLE = 7
    """A likelihood that is integrated by quadrature gives the row no finite log density."""


def encode(kind: Fault, role: int, component: int, output: int) -> int:
    """Pack a kind of fault, and the noise mixture, component and output where it arose, into one code."""
    return kind.value + _KINDS * (role + _ROLES * (output + OUTPUTS * component))


def decode(code: int) -> tuple[Fault, int, int, int]:
    """Unpack a fault code into the kind, role, component and output that `encode` was given."""
    code, kind = divmod(code, _KINDS)
    code, role = divmod(code, _ROLES)
    return Fault(kind), role, *divmod(code, OUTPUTS)
