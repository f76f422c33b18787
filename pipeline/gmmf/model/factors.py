"""The likelihood of a measurement that needs quadrature, as a product of factors.

Counts, censored values, noise that depends on the state and a `log_density` have no Kalman update. The
kernels integrate their factors over the state numerically, one after another.

Every log density here includes an extra log(2 pi) / 2 for each observed value, as the kernels' normals do.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gmmf.distributions import normal
from gmmf.distributions.records import Distribution, LinkDistribution
from gmmf.model.expression import formula
from gmmf.model.program import ONE, ZERO, Program

JOINT = -1
"""The column of a factor that is not about one observation: a term of a `log_density`."""
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
NodeMatrix = dict[tuple[int, int], int]
"""The nodes of a sparse matrix, by row and column. An entry that is left out is zero."""


class LikelihoodFactor(NamedTuple):
    """One factor of a measurement's likelihood. The fields from `log_density` on are nodes."""

    column: int
    """The index of the observation that it explains, given the observations before it; or JOINT."""
    distribution: Distribution | None
    """A link distribution, or the normal; or None for a term of a `log_density`."""
    unimodal: bool
    """Whether it is known to have one peak as a function of the states."""
    log_density: int
    deviance: int = ZERO
    """Twice the log density that a perfect fit would gain. For a normal, it is the squared standard score."""
    cdf: int | None = None
    """The cdf at the observed value. The row's uniform draw chooses a point within any jump there."""
    parameters: tuple[int, ...] = ()
    """`eta` and the arguments of a link distribution; or a normal's mean, sd, lower limit and upper limit."""


class Observation(NamedTuple):
    """The nodes of one observed value, and of the uniform draw that randomises its cdf."""

    y: int
    uniform: int


def cdf_formula(distribution: LinkDistribution) -> str:
    """Return the formula of a distribution's cdf, extended to values of `y` outside its support."""
    lower, upper, _ = distribution.support
    return f"where(y < {lower}, 0, where(y >= {upper}, 1, {distribution.cdf}))"


def link_factor(
    program: Program,
    distribution: LinkDistribution,
    column: int,
    observation: Observation,
    eta: int,
    arguments: Mapping[str, int],
) -> LikelihoodFactor:
    """Build the factor of one observation from its distribution's record and the nodes of its parameters."""

    def node(text: str, /, **overrides: int) -> int:
        """Add the formula `text` to the program, and return its node. `overrides` rebinds names to nodes."""
        return formula(program, text, **{"y": observation.y, "eta": eta, **arguments, **overrides})

    lower, upper, is_count = distribution.support
    in_support, cdf = node(f"{lower} <= y <= {upper}"), node(cdf_formula(distribution))
    if is_count:
        in_support = node("inside and y == floor(y)", inside=in_support)
        before = node(cdf_formula(distribution), y=node("y - 1"))
        cdf = node("before + u*(after - before)", before=before, after=cdf, u=observation.uniform)
    fit = node(distribution.log_density)
    # The limits keep exp(eta) finite and positive where the best predictor is infinite, as for a count of 0.
    saturated = node(distribution.log_density, eta=node(f"min(max({distribution.saturated_eta}, -700), 700)"))
    return LikelihoodFactor(
        column,
        distribution,
        distribution.is_unimodal and program.degree[eta] <= 1,
        node(f"where(inside, fit + {_LOG_ROOT_2PI}, log(0))", inside=in_support, fit=fit),
        node("2*(saturated - fit)", saturated=saturated, fit=fit),
        cdf,
        (eta, *arguments.values()),
    )


def _normal_factor(
    program: Program,
    column: int,
    observation: Observation,
    mean: int,
    sd: int,
    z: int,
    period: float,
    limits: Sequence[int | None],
) -> LikelihoodFactor:
    """Build the factor of one normal observation from the nodes of its mean, sd and standard score `z`.

    `period` is 0 unless it is an angle. `limits` has the nodes of the lower and upper censoring limit, or
    None for each that is absent. The likelihood of a value at or past a limit is the probability of the whole
    tail beyond that limit.
    """
    exponent, cdf_text = (
        (normal.WRAPPED_LOG_DENSITY, normal.WRAPPED_CDF) if period else ("-z*z/2", normal.CDF)
    )
    turn = formula(program, f"{period}/sd", sd=sd) if period else ZERO
    nodes = [
        formula(program, text, z=z, sd=sd, turn=turn) for text in (f"{exponent} - log(sd)", "z*z", cdf_text)
    ]
    ends = []
    for limit, sign in zip(limits, (1, -1), strict=True):
        ends.append(program.number(-sign * math.inf) if limit is None else limit)
        if limit is None:
            continue
        z = formula(program, f"{sign}*(limit - mean)/sd", limit=limit, mean=mean, sd=sd)
        is_censored = formula(program, f"{sign}*y <= {sign}*limit", y=observation.y, limit=limit)
        log_tail = formula(program, normal.LOG_CDF, z=z)
        tail_cdf = "u*exp(log_tail)" if sign > 0 else "1 - u*exp(log_tail)"
        for i, text in enumerate((f"log_tail + {_LOG_ROOT_2PI}", "-2*log_tail", tail_cdf)):
            censored = formula(program, text, log_tail=log_tail, u=observation.uniform)
            nodes[i] = program.apply("where", is_censored, censored, nodes[i])
    log_density, deviance, cdf = nodes
    degree = program.degree
    unimodal = not degree[mean] or (degree[mean] == 1 and not degree[sd])
    return LikelihoodFactor(column, normal.RECORD, unimodal, log_density, deviance, cdf, (mean, sd, *ends))


def normal_factors(
    program: Program,
    observations: Sequence[Observation],
    means: Sequence[int],
    cov: NodeMatrix,
    periods: Sequence[float],
    limits: Sequence[Sequence[int | None]],
) -> list[LikelihoodFactor]:
    """Build a factor for each of several jointly normal observations, given those before it.

    With cov = F'F for an upper triangular F, observation k has the sd F[k, k] and the mean
    means[k] + sum_{i<k} F[i, k] z_i, where z_i is the standard score of observation i. A missing observation
    conditions nothing, because its row and column of `cov` are replaced by those of the identity.
    Each observation has a period, which is 0 unless it is an angle, and a pair of censoring `limits`.
    """
    present = [formula(program, "1 - isnan(y)", y=observation.y) for observation in observations]
    masked = {
        (i, k): formula(program, "where(a*b, entry, 0)", a=present[i], b=present[k], entry=node)
        for (i, k), node in cov.items()
        if i != k
    }
    for k, is_present in enumerate(present):
        masked[k, k] = program.apply("where", is_present, cov.get((k, k), ZERO), ONE)
    root, factors, scores = cholesky(program, masked, len(observations)), [], list[int]()
    for k, (observation, mean, period) in enumerate(zip(observations, means, periods, strict=True)):
        for i, z in enumerate(scores):
            if (i, k) in root:
                mean = formula(program, "m + f*where(a, z, 0)", m=mean, f=root[i, k], a=present[i], z=z)
        # The difference of two angles is taken the short way round.
        error = f"mod(y - mean + {period / 2}, {period}) - {period / 2}" if period else "y - mean"
        z = formula(program, f"({error})/sd", y=observation.y, mean=mean, sd=root[k, k])
        factor = _normal_factor(program, k, observation, mean, root[k, k], z, period, limits[k])
        factors.append(factor._replace(unimodal=factor.unimodal and not period))
        scores.append(z)
    return factors


def cholesky(program: Program, cov: NodeMatrix, size: int) -> NodeMatrix:
    """Return the nodes of the upper triangular F for which F'F = `cov`. A negative pivot counts as zero."""
    factor: NodeMatrix = {}
    for i in range(size):
        for k in range(i, size):
            residual = cov.get((i, k), ZERO)
            for m in range(i):
                if (m, i) in factor and (m, k) in factor:
                    residual = formula(program, "r - a*b", r=residual, a=factor[m, i], b=factor[m, k])
            if i == k:
                factor[i, i] = formula(program, "sqrt(max(r, 0))", r=residual)
            elif residual != ZERO:
                factor[i, k] = formula(program, "where(d > 0, r/d, 0)", r=residual, d=factor[i, i])
    return factor


def log_density_factors(
    program: Program, log_density: int, observations: Sequence[Observation]
) -> list[LikelihoodFactor]:
    """Split a model's `log_density` into factors, one for each group of its terms that share states.

    Integrating the groups separately is quicker and more accurate than integrating over all their states at
    once. The terms without any state go into the first factor.
    """
    constant = ZERO
    for observation in observations:
        constant = formula(program, f"c + {_LOG_ROOT_2PI}*(1 - isnan(y))", c=constant, y=observation.y)
    groups: dict[frozenset[int], int] = {}
    for term in _additive_terms(program, log_density):
        states = frozenset(program.states_of(term))
        if not states:
            constant = program.apply("add", constant, term)
            continue
        for overlapping in [group for group in groups if group & states]:
            states, term = states | overlapping, program.apply("add", groups.pop(overlapping), term)
        groups[states] = term
    first, *others = groups.values() or [ZERO]
    nodes = [program.apply("add", first, constant), *others]
    return [LikelihoodFactor(JOINT, None, False, node) for node in nodes]


def _additive_terms(program: Program, total: int) -> list[int]:
    """Return nodes that sum to `total`, by taking apart the sums and differences that involve states."""
    terms, stack = [], [(total, ONE)]
    while stack:
        node, sign = stack.pop()
        operation, operands, _ = program.nodes[node]
        if operation in ("add", "sub") and program.degree[node]:
            opposite = program.apply("sub", ZERO, sign)
            stack += [(operands[1], sign if operation == "add" else opposite), (operands[0], sign)]
        else:
            terms.append(program.apply("mul", sign, node))
    return terms


def linear_predictors(program: Program, factor: LikelihoodFactor) -> list[int]:
    """Return a few nodes, affine in the states, through which alone a factor depends on the states.

    The quadrature has one dimension for each. They are the states themselves, unless fewer can be found.
    """
    predictors, visited, stack = [], set(), [factor.log_density]
    while stack:
        node = stack.pop()
        if node in visited or not program.degree[node]:
            continue
        visited.add(node)
        varying = [operand for operand in program.nodes[node].operands if program.degree[operand]]
        if program.degree[node] > 1 or len(varying) == 1:
            stack += varying
        else:
            predictors.append(node)
    states = sorted(program.states_of(factor.log_density))
    return predictors if len(predictors) < len(states) else [program.state(state) for state in states]
