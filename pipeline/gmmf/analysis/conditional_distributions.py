"""The law of one observation under one measurement component, when the state is a mixture.

Each is a weighted sum of terms, on (rows, terms). A linear normal component has one term for each component
of the state, and is exact. Any other has one for each node of `cubature`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from gmmf.analysis import cubature
from gmmf.analysis.mixture import RowMixtures
from gmmf.analysis.roots import Index
from gmmf.array_types import Floats
from gmmf.engine.replay.tabulation import MAX_UNDEFINED_MASS, averaged_tables
from gmmf.model import Model
from gmmf.model.components import Component, Entry
from gmmf.model.factors import LikelihoodFactor, linear_predictors
from gmmf.model.program import ZERO


@dataclass
class NormalTerms:
    """A value past `lower` or `upper` is recorded as that limit."""

    weight: Floats
    centre: Floats
    sd: Floats
    lower: Floats
    upper: Floats
    is_discrete = False

    def mean(self) -> Floats:
        found = self.centre.copy()
        for limit, sign in ((self.lower, 1), (self.upper, -1)):
            beyond = sign * (limit - self.centre)
            z = beyond / self.sd
            gain = beyond * scipy.special.ndtr(z) + self.sd * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
            found += sign * np.where(np.isfinite(z), gain, np.maximum(beyond, 0))
        return _weighted(self.weight, found)

    def cdf(self, y: Floats, at: Index) -> Floats:
        y, centre, sd = y[:, None], self.centre[at], self.sd[at]
        each = np.where(sd > 0, scipy.special.ndtr((y - centre) / sd), y >= centre)
        return _weighted(self.weight[at], np.where(y >= self.upper[at], 1.0, each * (y >= self.lower[at])))

    def bracket(self, q: float) -> tuple[Floats, Floats]:
        """Values between which the quantile lies."""
        each = np.clip(self.centre + self.sd * scipy.special.ndtri(q), self.lower, self.upper)
        return _range(self.weight, each)

    def jumps(self) -> Floats:
        """(rows, any): places where the cdf may jump."""
        return np.c_[self.lower[:, 0], self.upper[:, 0]]


@dataclass
class CountTerms:
    law: str
    weight: Floats
    eta: Floats
    """The log mean, or the log odds."""
    n: Floats
    """The dispersion, or the trials."""
    exact_mean: Floats | None
    is_discrete = True

    def mean(self) -> Floats:
        return _weighted(self.weight, self._moments()[0]) if self.exact_mean is None else self.exact_mean

    def cdf(self, y: Floats, at: Index) -> Floats:
        k, eta, n = np.floor(y)[:, None], self.eta[at], self.n[at]
        if self.law == "poisson":
            each = scipy.special.gammaincc(k + 1, np.exp(eta))
        elif self.law == "negative-binomial":
            each = scipy.special.betainc(n, k + 1, scipy.special.expit(np.log(n) - eta))
        else:
            each = np.where(k >= n, 1.0, scipy.special.betainc(n - k, k + 1, scipy.special.expit(-eta)))
        return _weighted(self.weight[at], np.where(k < 0, 0.0, each))

    def bracket(self, q: float) -> tuple[Floats, Floats]:
        """By Cantelli's inequality."""
        mean, variance = self._moments()
        low = _range(self.weight, mean - np.sqrt(variance * (1 - q) / q))[0]
        high = _range(self.weight, mean + np.sqrt(variance * q / (1 - q)))[1]
        return np.maximum(np.floor(low), 0), np.ceil(high)

    def jumps(self) -> Floats:
        return np.empty((len(self.weight), 0))

    def _moments(self) -> tuple[Floats, Floats]:
        if self.law in ("poisson", "negative-binomial"):
            mean = np.exp(np.minimum(self.eta, 300))
            return mean, mean if self.law == "poisson" else mean + mean * mean / self.n
        mean = self.n * scipy.special.expit(self.eta)
        return mean, mean * scipy.special.expit(-self.eta)


@dataclass
class CdfTable:
    """Of a `log_density`: rising values `y`, and the weight up to each."""

    weight: Floats
    y: Floats
    below: Floats
    centre: Floats
    """Each row's mean."""
    is_discrete: NDArray[np.bool_]
    """The rows that are of counts."""

    def mean(self) -> Floats:
        return _weighted(self.weight, self.centre[:, None])

    def cdf(self, y: Floats, at: Index) -> Floats:
        y = np.where(self.is_discrete[at], np.floor(y), y)
        right = (self.y[at] <= y[:, None]).sum(axis=1).clip(1, self.y.shape[1] - 1)
        (a, b), (low, high) = ((each[at, right - 1], each[at, right]) for each in (self.y, self.below))
        share = np.where(y >= b, 1.0, (y - a) / (b - a))
        return np.where((y < a) | (self.weight[at, 0] == 0), 0.0, low + share * (high - low))

    def bracket(self, q: float) -> tuple[Floats, Floats]:
        right = (self.below < q * self.below[:, -1:]).sum(axis=1, keepdims=True).clip(1, self.y.shape[1] - 1)
        low, high = _range(self.weight, np.take_along_axis(self.y, right + [-1, 0], 1))
        return np.where(self.is_discrete, low.clip(0), low), high

    def jumps(self) -> Floats:
        return np.empty((len(self.weight), 0))


ConditionalDistribution = NormalTerms | CountTerms | CdfTable
OfState = Callable[[Any], Any]
"""It takes (states, rows, components, points)."""


def conditional_distribution(
    model: Model, component: Component, column: int, arguments: list[Any], mixture: RowMixtures
) -> ConditionalDistribution:
    """`arguments` are on the rows of `mixture`, whose weights include the component's own."""
    if component.has_log_density:
        return _table(model, component.factors[0], arguments, mixture)
    law, degree, (first, *rest) = _parameters(model, component, column, arguments)
    means = np.moveaxis(mixture.mean, -1, 0)[..., None]

    def terms(weights: Any, *values: Any) -> list[Floats]:
        each = np.broadcast_arrays(mixture.weight[..., None] * weights, *values)
        return [array.reshape(len(array), -1) for array in each]

    if component.factors or component.function:
        period = model.spec.angles.get(model.observations[column], 0.0) * (degree > 1)
        slope = cubature.central_differences(first, mixture, period)
    else:
        without_offset = component._replace(offset=[])
        factors = np.moveaxis(mixture.factor, -1, 0)
        slope = measurement_mean(model, without_offset, column, _spread(arguments), factors) + 0 * factors[0]
    variance = (slope * slope).sum(axis=-1, keepdims=True)
    if is_exact(model, component):
        sd, lower, upper = (function(means) for function in rest)
        return NormalTerms(*terms(1.0, first(means), np.sqrt(sd * sd + variance), lower, upper))
    direction = slope if degree else cubature.central_differences(rest[0], mixture)
    states, weights = cubature.nodes(mixture, direction, cubature.POINTS)
    values = terms(weights, *(function(states) for function in (first, *rest)))
    values[0] = _where_defined(values[0], np.isnan(values[1:]).any(axis=0))
    if law == "normal":
        return NormalTerms(*values)
    mean = None
    if law in ("poisson", "negative-binomial") and degree <= 1:
        # Under a vague state, much of a lognormal's mean comes from beyond the nodes.
        mean = _weighted(*terms(1.0, np.exp(first(means) + variance / 2)))
    return CountTerms(law, values[0], values[1], values[2], mean)


def _where_defined(weight: Floats, undefined: Any) -> Floats:
    """A Gaussian's far tail may leave the domain of a log or a root. More than that leaves the row NaN."""
    kept = np.where(undefined, 0.0, weight)
    share = kept.sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    return np.where(share > 1 - MAX_UNDEFINED_MASS, kept / share, weight)


def _parameters(
    model: Model, component: Component, column: int, arguments: list[Any]
) -> tuple[str, int, list[OfState]]:
    """The law's name, its first parameter's degree in the states, and its parameters."""
    if component.factors:
        factor = next(factor for factor in component.factors if factor.column == column)
        functions = [_of_state(model, node, arguments) for node in factor.parameters]
        return factor.law, model.program.degree[factor.parameters[0]], functions
    noise = {
        i: _of_state(model, entry.node, arguments)(None)
        for (i, k), entry in component.noise.items()
        if k == column
    }
    sd = np.sqrt(sum(v * v for v in noise.values()) if component.noise_is_factor else noise.get(column, 0.0))
    mean = partial(measurement_mean, model, component, column, _spread(arguments))
    return "normal", 1 + bool(component.function), [mean, lambda _: sd, lambda _: -np.inf, lambda _: np.inf]


def _of_state(model: Model, node: int, arguments: list[Any]) -> OfState:
    return lambda states: model.program.evaluate_at([node], _spread(arguments), states)[0]


def _spread(arguments: list[Any]) -> list[Any]:
    return [value[:, None, None] if np.ndim(value) else value for value in arguments]


def is_exact(model: Model, component: Component) -> bool:
    """Whether it is normal about a line with a noise that the state does not change, censored or not."""
    degree = model.program.degree
    return not component.function and all(
        factor.law == "normal"
        and degree[factor.parameters[0]] <= 1
        and not any(degree[node] for node in factor.parameters[1:])
        for factor in component.factors
    )


def measurement_mean(
    model: Model, component: Component, column: int, arguments: list[Any], states: Floats
) -> Any:
    """Of an observation given the states, under a component that needs no quadrature."""

    def value(entry: Entry) -> Any:
        return model.program.evaluate_at([entry.node], arguments, states)[0]

    if component.function:
        return value(component.function[column])
    terms = [value(entry) * states[k] for (i, k), entry in component.matrix.items() if i == column]
    return sum(terms, value(component.offset[column]) if component.offset else 0.0)


def _table(model: Model, factor: LikelihoodFactor, arguments: list[Any], mixture: RowMixtures) -> CdfTable:
    along = linear_predictors(model.program, factor) or [ZERO]
    direction = cubature.central_differences(_of_state(model, along[0], arguments), mixture)
    states, weights = cubature.nodes(mixture, direction, cubature.POINTS // 4)
    weight = (mixture.weight[..., None] * weights).reshape(len(mixture.weight), -1)
    states = states.reshape(len(states), *weight.shape)
    y, below, mean, whole = averaged_tables(model, factor.parameters[0], arguments, states, weight)
    total = weight.sum(axis=1, keepdims=True)
    return CdfTable(total, y, np.where(total == 0, 0.0, below * total), mean, whole)


def _weighted(weight: Floats, values: Floats) -> Floats:
    """The sum over the terms. One of no weight may be undefined."""
    return np.where(weight == 0, 0.0, weight * values).sum(axis=1)


def _range(weight: Floats, values: Floats) -> tuple[Floats, Floats]:
    return np.where(weight == 0, np.inf, values).min(axis=1), np.where(weight == 0, -np.inf, values).max(
        axis=1
    )
