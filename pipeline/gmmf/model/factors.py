"""Measurements that are not normal about a line, as products of factors that the kernels integrate.

Every log density here is raised by log(2 pi) / 2 for each observed value, as the kernels' normal ones are.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from gmmf.model.expression import formula
from gmmf.model.program import ONE, ZERO, Program

COUNTS = ("poisson", "negative-binomial", "bernoulli", "binomial")
JOINT = -1
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_SOFTPLUS = "(max({0}, 0) + log1p(exp(-abs({0}))))".format
_LOG_NORMAL_CDF = "where(z > -30, log(erfc(-z/sqrt(2))/2), -z*z/2 - log(-z*sqrt(2*pi)) + log1p(-1/(z*z)))"


class LikelihoodFactor(NamedTuple):
    """Its fields after the first three are nodes."""

    column: int
    """The observation that it explains, given those before it; or JOINT."""
    law: str
    """ "normal", one of COUNTS, or "given" for a `log_density`."""
    unimodal: bool
    """Whether it is known to have one peak in the states."""
    log_density: int
    deviance: int = ZERO
    """Twice the log density that a perfect fit would gain: for a normal, the squared standard score."""
    cdf: int | None = None
    """At the observed value. The row's uniform draw chooses a place within any jump there."""
    parameters: tuple[int, ...] = ()
    """What a draw needs."""


class Column(NamedTuple):
    """Nodes for an observed value and for its uniform draw."""

    y: int
    u: int


def count_factor(program: Program, law: str, k: int, column: Column, eta: int, n: int) -> LikelihoodFactor:
    """`eta` is the log mean or the log odds, and `n` the dispersion or the trials."""
    names = {"y": column.y, "u": column.u, "n": n}
    valid = "y >= 0 and y == floor(y)"
    if law == "poisson":
        varying, constant, best = "y*eta - exp(eta)", "-lgamma(y + 1)", "log(y)"
        cdf = "gammaincc(k + 1, exp(eta))"
    elif law == "negative-binomial":
        varying = f"-y*{_SOFTPLUS('log(n) - eta')} - n*{_SOFTPLUS('eta - log(n)')}"
        constant, best = "lgamma(y + n) - lgamma(n) - lgamma(y + 1)", "log(y)"
        cdf = "betainc(n, k + 1, 1/(1 + exp(eta)/n))"
    else:
        varying = f"-y*{_SOFTPLUS('-eta')} - (n - y)*{_SOFTPLUS('eta')}"
        constant, best = "lgamma(n + 1) - lgamma(y + 1) - lgamma(n - y + 1)", "log(y/(n - y))"
        cdf, valid = (
            "where(k >= n, 1, betainc(n - k, k + 1, 1/(1 + exp(eta))))",
            f"{valid} and y <= n and n == floor(n)",
        )
    fit = formula(program, varying, eta=eta, **names)
    perfect = formula(
        program, varying, eta=formula(program, f"min(max({best}, -700), 700)", **names), **names
    )
    below, upto = (
        formula(
            program, f"where(k < 0, 0, {cdf})", k=formula(program, f"y - {less}", **names), eta=eta, **names
        )
        for less in (1, 0)
    )
    return LikelihoodFactor(
        k,
        law,
        program.degree[eta] <= 1,
        formula(program, f"fit + where({valid}, {constant} + {_LOG_ROOT_2PI}, log(0))", fit=fit, **names),
        formula(program, "2*(perfect - fit)", perfect=perfect, fit=fit),
        formula(program, "below + u*(upto - below)", below=below, upto=upto, **names),
        (eta, n),
    )


def normal_factor(
    program: Program,
    k: int,
    column: Column,
    mean: int,
    sd: int,
    period: float,
    limits: tuple[int | None, int | None],
) -> LikelihoodFactor:
    """A value at or past one of the `limits` says only that it was past it."""
    names = {"y": column.y, "u": column.u, "mean": mean, "sd": sd}
    names["z"] = _standard_score(program, column.y, mean, sd, period)
    log_density, deviance, cdf = (
        formula(program, text, **names) for text in ("-z*z/2 - log(sd)", "z*z", "erfc(-z/sqrt(2))/2")
    )
    for limit, sign, spread in zip(limits, (1, -1), ("u*exp(past)", "1 - u*exp(past)"), strict=True):
        if limit is not None:
            z = formula(program, f"{sign}*(limit - mean)/sd", limit=limit, **names)
            censored = formula(program, f"{sign}*y <= {sign}*limit", limit=limit, **names)
            past = formula(program, _LOG_NORMAL_CDF, z=z)
            log_density, deviance, cdf = (
                formula(
                    program,
                    f"where(censored, {text}, usual)",
                    censored=censored,
                    past=past,
                    usual=usual,
                    u=column.u,
                )
                for text, usual in (
                    (f"past + {_LOG_ROOT_2PI}", log_density),
                    ("-2*past", deviance),
                    (spread, cdf),
                )
            )
    unimodal = not period and (
        not program.degree[mean] or (program.degree[mean] == 1 and not program.degree[sd])
    )
    ends = (
        program.number(sign * math.inf) if limit is None else limit
        for limit, sign in zip(limits, (-1, 1), strict=True)
    )
    return LikelihoodFactor(k, "normal", unimodal, log_density, deviance, cdf, (mean, sd, *ends))


def _standard_score(program: Program, y: int, mean: int, sd: int, period: float) -> int:
    error = f"(mod(y - mean + {period / 2}, {period}) - {period / 2})" if period else "(y - mean)"
    return formula(program, f"{error}/sd", y=y, mean=mean, sd=sd)


def conditionals(
    program: Program,
    columns: Sequence[Column],
    means: Sequence[int],
    cov: Mapping[tuple[int, int], int],
    periods: Sequence[float],
) -> list[tuple[int, int]]:
    """The mean and standard deviation of each normal value, given those before it that are not missing."""
    seen = [formula(program, "1 - isnan(y)", y=column.y) for column in columns]
    masked = {
        (i, k): node
        if i == k or node == ZERO
        else formula(program, "where(a*b, c, 0)", a=seen[i], b=seen[k], c=node)
        for (i, k), node in cov.items()
    }
    masked |= {
        (k, k): formula(program, "where(a, c, 1)", a=seen[k], c=cov.get((k, k), ZERO))
        for k in range(len(seen))
    }
    factor, found, scores = cholesky(program, masked, len(columns)), [], list[int]()
    for k, (column, mean) in enumerate(zip(columns, means, strict=True)):
        for i, score in enumerate(scores):
            if (i, k) in factor:
                mean = formula(
                    program, "mean + f*where(a, z, 0)", mean=mean, f=factor[i, k], a=seen[i], z=score
                )
        found.append((mean, factor[k, k]))
        scores.append(_standard_score(program, column.y, mean, factor[k, k], periods[k]))
    return found


def cholesky(program: Program, cov: Mapping[tuple[int, int], int], size: int) -> dict[tuple[int, int], int]:
    """The upper triangular factor, but for its zeros. A variance that would be negative counts as zero."""
    factor: dict[tuple[int, int], int] = {}
    for i in range(size):
        for k in range(i, size):
            rest = cov.get((i, k), ZERO)
            for m in range(i):
                if (m, i) in factor and (m, k) in factor:
                    rest = formula(program, "rest - a*b", rest=rest, a=factor[m, i], b=factor[m, k])
            if i == k:
                factor[i, i] = formula(program, "sqrt(max(rest, 0))", rest=rest)
            elif rest != ZERO:
                factor[i, k] = formula(
                    program, "where(pivot > 0, rest/pivot, 0)", rest=rest, pivot=factor[i, i]
                )
    return factor


def given_factors(program: Program, log_density: int, columns: Sequence[Column]) -> list[LikelihoodFactor]:
    """The terms of a sum that share no state are integrated apart, which is quicker and more accurate."""
    constant = reduce(
        lambda total, column: formula(
            program, f"total + {_LOG_ROOT_2PI}*(1 - isnan(y))", total=total, y=column.y
        ),
        columns,
        ZERO,
    )
    groups: list[tuple[set[int], int]] = []
    for term in _terms(program, log_density, ONE):
        states = program.states_of(term)
        if not states:
            constant = program.apply("add", constant, term)
            continue
        for other in [group for group in groups if group[0] & states]:
            groups.remove(other)
            states, term = states | other[0], program.apply("add", other[1], term)
        groups.append((states, term))
    first, *others = [node for _, node in groups] or [ZERO]
    nodes = [program.apply("add", first, constant), *others]
    return [LikelihoodFactor(JOINT, "given", False, node, parameters=(log_density,)) for node in nodes]


def _terms(program: Program, node: int, sign: int) -> list[int]:
    found, waiting = [], [(node, sign)]
    while waiting:
        node, sign = waiting.pop()
        operation, operands, _ = program.nodes[node]
        if operation in ("add", "sub") and program.degree[node]:
            opposite = program.apply("sub", ZERO, sign)
            waiting += [(operands[1], sign if operation == "add" else opposite), (operands[0], sign)]
        else:
            found.append(program.apply("mul", sign, node))
    return found


def linear_predictors(program: Program, factor: LikelihoodFactor) -> list[int]:
    """As few nodes as can be found, affine in the states, through which alone it depends on them."""
    cores: dict[int, None] = {}
    visited, waiting = set(), [factor.log_density]
    while waiting:
        if (node := waiting.pop()) in visited or not program.degree[node]:
            continue
        visited.add(node)
        varying = [operand for operand in program.nodes[node].operands if program.degree[operand]]
        if program.degree[node] > 1 or len(varying) == 1:
            waiting += varying
        else:
            cores[node] = None
    states = sorted(program.states_of(factor.log_density))
    return list(cores) if len(cores) < len(states) else [program.state(state) for state in states]
