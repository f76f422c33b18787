"""Student's t distribution, as a mixture of 14 normals.

A t with nu degrees of freedom is a normal whose log variance u has a density proportional to
exp(-nu (u + exp(-u)) / 2). The mixture is the trapezoid rule for that integral, with the nodes

    u_k = start + k step + (exp(growth k) - 1) spread,    k = 0, ..., 13.

They start where the density rises, at a spacing that suits its width, and spread out to reach u = 15, which
is a standard deviation of 1,800 scales. A node's weight is the density there times du/dk.
"""

import math

from gmmf.distributions.records import Argument, ScaleMixture

_MAX_DOF = 200
"""More degrees of freedom count as this many, which is all but normal."""
_LAST_NODE, _MAX_LOG_VARIANCE, _GROWTH = 13, 15.0, 0.28
_MIN_LOG_WEIGHT = -300
"""No weight underflows to 0, so that a value however far out can still be an outlier."""

RECORD = ScaleMixture(
    name="student-t",
    arguments=(Argument("dof", lambda dof: dof >= 1, "at least 1"),),
    definitions={
        "nu": f"where(dof >= 1, min(dof, {_MAX_DOF}), log(-1))",
        "start": "-log(1 + 3.5/sqrt(nu))",
        "step": "1.62/sqrt(nu + 1.02)",
        "spread": f"({_MAX_LOG_VARIANCE} - start - {_LAST_NODE}*step)/{math.expm1(_GROWTH * _LAST_NODE)}",
        **{f"u{k}": f"start + {k}*step + {math.expm1(_GROWTH * k)}*spread" for k in range(_LAST_NODE + 1)},
    },
    normals=[
        (
            f"exp(max(nu/2*(1 - u{k} - exp(-u{k})), {_MIN_LOG_WEIGHT}))"
            f"*(step + {_GROWTH * math.exp(_GROWTH * k)}*spread)",
            f"exp(u{k})",
        )
        for k in range(_LAST_NODE + 1)
    ],
)
