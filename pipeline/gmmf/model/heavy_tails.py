"""Student's t, Cauchy and Laplace noise, as mixtures of normals that differ only in variance."""

import math
from typing import NamedTuple

from gmmf.model.expression import formula
from gmmf.model.program import ONE, ZERO, Program

TAIL_VARIANCE_RATIO = 9.0
"""A normal whose variance is more than this many times the scale's belongs to the tails."""
MOST_DOF = 200
"""More counts as this, which is all but normal."""
_NORMALS, _WIDEST, _GROWTH = 14, 15.0, 0.28
_LEAST_LOG_WEIGHT = -300
# Standard deviations and weights, by least squares on the log density out to 30 scales. The last three only
# keep a wild value an outlier.
_LAPLACE = (
    (0.0452, 0.003258), (0.1538, 0.02312), (0.3629, 0.09271), (0.7119, 0.2379), (1.2337, 0.356),
    (1.9597, 0.2421), (2.9374, 0.04357), (4.0545, 0.001235), (5.2372, 7.462e-06),
    (9.0, 1e-17), (20.0, 1e-80), (300.0, 1e-130),
)  # fmt: skip


class Normal(NamedTuple):
    """Nodes for its share of the weight, and for its variance in units of the scale's."""

    share: int
    variance: int


def normals(program: Program, distribution: str, dof: int) -> list[Normal]:
    if distribution == "laplace":
        total = sum(weight for _, weight in _LAPLACE)
        return [Normal(program.number(weight / total), program.number(sd**2)) for sd, weight in _LAPLACE]
    if distribution in ("student-t", "cauchy"):
        return _student(program, dof if distribution == "student-t" else ONE)
    return [Normal(ONE, ONE)]


def _student(program: Program, dof: int) -> list[Normal]:
    """The trapezoid rule over u, the log variance, whose density goes as exp(-dof (u + exp(-u)) / 2).

    The nodes start where that rises, at a spacing that suits its width, and spread out to reach 1,800 scales.
    """
    dof = formula(program, f"where(dof >= 1, min(dof, {MOST_DOF}), log(-1))", dof=dof)
    start = formula(program, "-log(1 + 3.5/sqrt(dof))", dof=dof)
    step = formula(program, "1.62/sqrt(dof + 1.02)", dof=dof)
    last = _NORMALS - 1
    names = {"start": start, "step": step, "dof": dof}
    names["spread"] = formula(
        program, f"({_WIDEST} - start - {last}*step)/{math.expm1(_GROWTH * last)}", **names
    )
    found, total = [], ZERO
    for k in range(_NORMALS):
        u = formula(program, f"start + {k}*step + {math.expm1(_GROWTH * k)}*spread", **names)
        density = f"exp(max(dof/2*(1 - u - exp(-u)), {_LEAST_LOG_WEIGHT}))"
        weight = formula(
            program, f"{density}*(step + {_GROWTH * math.exp(_GROWTH * k)}*spread)", u=u, **names
        )
        found.append(Normal(weight, program.apply("exp", u)))
        total = program.apply("add", total, weight)
    return [Normal(program.apply("div", weight, total), variance) for weight, variance in found]
