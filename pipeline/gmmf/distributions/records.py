"""The two kinds of record that describe a distribution.

A record is data. Its formulas are text in the expression language of model files, so one formula is both
compiled for the kernels and evaluated on arrays for the analyses. Besides the functions that a model file may
call, a formula may call `softplus(a)`, which is log(1 + exp(a)), and scipy's `gammaincc` and `betainc`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gmmf.array_types import Floats


class Argument(NamedTuple):
    """A key, such as `dof`, that a component must give beside `distribution`. Formulas use it by name."""

    key: str
    is_valid: Callable[[float], bool]
    """The check that is made on loading the model, unless the value depends on the data."""
    requirement: str
    """The words that complete "It must be" in the error for an invalid value."""


class Support(NamedTuple):
    """The values that an observation can take, both ends included."""

    lower: float = -math.inf
    upper: float | str = math.inf
    """A number, or the key of the argument that gives it."""
    is_count: bool = False
    """Whether only whole numbers occur. `lower` must then be at least 0."""


@dataclass(frozen=True, kw_only=True)
class ScaleMixture:
    """Additive noise of a process or a measurement, as a mixture of normals that differ only in variance.

    The noise is distributed as sum_k w_k N(0, v_k S), where S is the component's `cov`. The filter and the
    simulator treat each normal as a component of its own. So the log density, cdf, moments and draws all
    follow from the weights w_k and the variance ratios v_k, and the support is every real number.
    """

    name: str
    """The value of `distribution` in a model file."""
    arguments: tuple[Argument, ...] = ()
    """Each is one value for the whole component, and must be the same on every row."""
    normals: Sequence[tuple[float | str, float | str]]
    """The pairs (w_k, v_k), as numbers or as formulas. The weights need not sum to 1."""
    definitions: Mapping[str, str] = field(default_factory=dict)
    """Named formulas that the other formulas may use."""


@dataclass(frozen=True, kw_only=True)
class LinkDistribution:
    """The distribution of an observation `y` given a predictor `eta`, as in a generalised linear model.

    A measurement's `matrix` and `offset`, or its `function`, give `eta` from the state. The filter integrates
    over the state numerically. The formulas are in terms of `y`, `eta` and the arguments, and need to hold
    only for a `y` in the support.
    """

    name: str
    """The value of `distribution` in a model file."""
    arguments: tuple[Argument, ...] = ()
    """Each has a value for every observation, which may change from row to row."""
    support: Support
    log_density: str
    """The log density, or log probability, of `y`. Terms without `eta` that are bracketed together are
    computed once a row, and not at every quadrature node."""
    cdf: str
    """P(Y <= y)."""
    mean: str
    variance: str
    """This formula may also use `mean`."""
    draw: Callable[..., Floats]
    """The quantile function `draw(uniform, eta, *arguments)`, which turns uniform draws into observations."""
    saturated_eta: str
    """The `eta` under which `y` is most likely, from which the deviance is measured. It may be infinite."""
    is_unimodal: bool = False
    """Whether the log density has only one peak in `eta`, which lets the quadrature use fewer nodes."""
    marginal_mean: str | None = None
    """The mean of `y` if the predictor is N(`eta`, `eta_variance`), where that has a closed form."""


Distribution = ScaleMixture | LinkDistribution
