"""The distribution of one observation under one measurement component, when the state is a mixture.

On each row it is a weighted sum of terms, which are held in arrays of shape (rows, terms). A linear normal
component has one term for each component of the state, and is exact. Any other has one term for each cubature
point. The weights include the measurement component's, so they may sum to less than 1.

The three classes have the same methods. Their argument `rows` selects rows, and `y` has a value for each.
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
from gmmf.distributions import normal
from gmmf.distributions.records import LinkDistribution
from gmmf.engine.replay.tabulation import MAX_UNDEFINED_MASS, tabulate_marginals
from gmmf.model import Model
from gmmf.model.components import Component
from gmmf.model.expression import evaluate_formula
from gmmf.model.factors import cdf_formula, linear_predictors
from gmmf.model.program import ZERO


@dataclass
class NormalTerms:
    """A weighted sum of normals, of which a value past `lower` or `upper` is recorded as that limit."""

    weight: Floats
    centre: Floats
    sd: Floats
    lower: Floats
    upper: Floats
    is_discrete = False

    def mean(self) -> Floats:
        """Return each row's weighted sum of the terms' means."""
        return _weighted_sum(self.weight, normal.censored_mean(self.centre, self.sd, self.lower, self.upper))

    def cdf(self, y: Floats, rows: Index) -> Floats:
        """Return the weighted sum of the terms' P(Y <= y)."""
        parameters = self.centre[rows], self.sd[rows], self.lower[rows], self.upper[rows]
        return _weighted_sum(self.weight[rows], normal.censored_cdf(y[:, None], *parameters))

    def bracket(self, q: float) -> tuple[Floats, Floats]:
        """Return bounds on each row's quantile `q`: the least and the greatest of the terms' quantiles."""
        z = scipy.special.ndtri(q)
        quantiles = normal.censored_value(z, self.centre, self.sd, self.lower, self.upper)
        return _min_and_max(self.weight, quantiles)

    def jumps(self) -> Floats:
        """Return the values, other than counts, at which each row's cdf may jump: the censoring limits."""
        return np.c_[self.lower[:, 0], self.upper[:, 0]]


@dataclass
class LinkTerms:
    """A weighted sum of link distributions of one family, such as Poissons with different means."""

    distribution: LinkDistribution
    weight: Floats
    parameters: dict[str, Floats]
    """The values of `eta` and of the distribution's arguments."""
    exact_mean: Floats | None
    """Each row's mean, if a closed form gives it more accurately than the terms do."""

    @property
    def is_discrete(self) -> bool:
        """Whether the observation is a count."""
        return self.distribution.support.is_count

    def mean(self) -> Floats:
        """Return each row's weighted sum of the terms' means."""
        if self.exact_mean is not None:
            return self.exact_mean
        return _weighted_sum(self.weight, evaluate_formula(self.distribution.mean, **self.parameters))

    def cdf(self, y: Floats, rows: Index) -> Floats:
        """Return the weighted sum of the terms' P(Y <= y)."""
        y = np.floor(y) if self.is_discrete else y
        parameters = {name: values[rows] for name, values in self.parameters.items()}
        probabilities = evaluate_formula(cdf_formula(self.distribution), y=y[:, None], **parameters)
        return _weighted_sum(self.weight[rows], probabilities)

    def bracket(self, q: float) -> tuple[Floats, Floats]:
        """Return bounds on each row's quantile `q`, from the terms' moments by Cantelli's inequality."""
        mean = evaluate_formula(self.distribution.mean, **self.parameters)
        variance = evaluate_formula(self.distribution.variance, mean=mean, **self.parameters)
        low, _ = _min_and_max(self.weight, mean - np.sqrt(variance * (1 - q) / q))
        _, high = _min_and_max(self.weight, mean + np.sqrt(variance * q / (1 - q)))
        low = np.maximum(low, self.distribution.support.lower)
        return (np.floor(low), np.ceil(high)) if self.is_discrete else (low, high)

    def jumps(self) -> Floats:
        """Return the values, other than counts, at which each row's cdf may jump. There are none."""
        return np.empty((len(self.weight), 0))


@dataclass
class CdfTable:
    """The distribution under a `log_density`, as one term whose cdf is interpolated in a table."""

    weight: Floats
    y: Floats
    """Increasing values of the observation, of shape (rows, values)."""
    cumulative: Floats
    """The cdf at each of those values, times the row's weight."""
    row_mean: Floats
    is_discrete: NDArray[np.bool_]
    """Whether each row's observation is a count."""

    def mean(self) -> Floats:
        """Return each row's mean, times its weight."""
        return _weighted_sum(self.weight, self.row_mean[:, None])

    def cdf(self, y: Floats, rows: Index) -> Floats:
        """Return P(Y <= y) by linear interpolation, times the row's weight."""
        y = np.where(self.is_discrete[rows], np.floor(y), y)
        right = (self.y[rows] <= y[:, None]).sum(axis=1).clip(1, self.y.shape[1] - 1)
        start, stop = self.y[rows, right - 1], self.y[rows, right]
        low, high = self.cumulative[rows, right - 1], self.cumulative[rows, right]
        fraction = np.where(y >= stop, 1.0, (y - start) / (stop - start))
        return np.where((y < start) | (self.weight[rows, 0] == 0), 0.0, low + fraction * (high - low))

    def bracket(self, q: float) -> tuple[Floats, Floats]:
        """Return bounds on each row's quantile `q`: the tabulated values on either side of it."""
        is_below = self.cumulative < q * self.cumulative[:, -1:]
        right = is_below.sum(axis=1, keepdims=True).clip(1, self.y.shape[1] - 1)
        low, high = _min_and_max(self.weight, np.take_along_axis(self.y, right + [-1, 0], 1))
        return np.where(self.is_discrete, low.clip(0), low), high

    def jumps(self) -> Floats:
        """Return the values, other than counts, at which each row's cdf may jump. There are none."""
        return np.empty((len(self.weight), 0))


ConditionalDistribution = NormalTerms | LinkTerms | CdfTable
StateFunction = Callable[[Any], Any]
"""A function of states that have the shape (states, rows, components, points)."""


def conditional_distribution(
    model: Model, component: Component, column: int, arguments: list[Any], mixture: RowMixtures
) -> ConditionalDistribution:
    """Return the distribution of observation `column` under `component`, if the state follows `mixture`.

    `arguments` are those of the model's program, with a value for each row of `mixture`. The mixture's
    weights are already multiplied by the component's.
    """
    if component.log_density:
        return _tabulate(model, component, component.log_density.node, arguments, mixture)
    arguments, record = _add_point_axes(arguments), component.distribution
    # The location is the first parameter: a normal's mean, or the `eta` of a link distribution.
    location, *others = _parameter_functions(model, component, column, arguments)
    means = np.moveaxis(mixture.mean, -1, 0)[..., None]

    def as_terms(point_weights: Any, *values: Any) -> list[Floats]:
        """Broadcast the weights and `values` together, and flatten components and points into terms."""
        arrays = np.broadcast_arrays(mixture.weight[..., None] * point_weights, *values)
        return [array.reshape(len(array), -1) for array in arrays]

    degree = 1 + bool(component.function)
    if component.factors:
        degree = model.program.degree[component.factors[column].parameters[0]]
    if component.factors or component.function:
        period = model.spec.angles.get(model.observations[column], 0.0) * (degree > 1)
        slope = cubature.central_differences(location, mixture, period)
    else:
        # A difference would lose a small spread beside a large mean, so the matrix acts on the factors.
        linear, factors = component._replace(offset=[]), np.moveaxis(mixture.factor, -1, 0)
        slope = _additive_mean(model, linear, column, arguments, factors) + 0 * factors[0]
    location_variance = (slope * slope).sum(axis=-1, keepdims=True)
    if is_exact(model, component):
        sd, lower, upper = (function(means) for function in others)
        total_sd = np.sqrt(sd * sd + location_variance)
        return NormalTerms(*as_terms(1.0, location(means), total_sd, lower, upper))

    # If the state does not move the location, it acts through the standard deviation.
    direction = slope if degree or not others else cubature.central_differences(others[0], mixture)
    states, point_weights = cubature.nodes(mixture, direction, cubature.POINTS)
    weight, *values = as_terms(point_weights, *(function(states) for function in (location, *others)))
    weight = _drop_undefined(weight, np.isnan(values).any(axis=0))
    if not isinstance(record, LinkDistribution):
        return NormalTerms(weight, *values)
    names, exact_mean = ["eta", *component.arguments], None
    if record.marginal_mean and degree <= 1:
        # Under a vague state, much of a lognormal's mean comes from beyond the cubature points.
        at_mean = {name: function(means) for name, function in zip(names, (location, *others), strict=True)}
        component_means = evaluate_formula(record.marginal_mean, eta_variance=location_variance, **at_mean)
        exact_mean = _weighted_sum(*as_terms(1.0, component_means))
    return LinkTerms(record, weight, dict(zip(names, values, strict=True)), exact_mean)


def is_exact(model: Model, component: Component) -> bool:
    """Return whether a component's conditional distribution needs no cubature.

    That is so for a normal, censored or not, whose mean is affine in the states and whose noise is not a
    function of them.
    """
    degree = model.program.degree
    return not component.function and all(
        factor.distribution is normal.RECORD
        and degree[factor.parameters[0]] <= 1
        and not any(degree[node] for node in factor.parameters[1:])
        for factor in component.factors
    )


def mean_and_varying_sd(
    model: Model, component: Component, column: int, arguments: list[Any], states: Floats
) -> tuple[Any, Any]:
    """Return the mean of an observation given `states`, before any censoring, and its noise's sd.

    The sd is NaN unless the noise is normal and depends on the states. `component` has no `log_density`.
    """
    if not component.factors:
        return _additive_mean(model, component, column, arguments, states), np.nan
    nodes = component.factors[column].parameters
    location, *others = model.program.evaluate_at(nodes, arguments, states)
    if isinstance(component.distribution, LinkDistribution):
        named = dict(zip(component.arguments, others, strict=True))
        return evaluate_formula(component.distribution.mean, eta=location, **named), np.nan
    return location, others[0] if model.program.degree[nodes[1]] else np.nan


def _additive_mean(
    model: Model, component: Component, column: int, arguments: list[Any], states: Floats
) -> Any:
    """Evaluate one observation's function(x), or matrix x + offset, under a component without factors."""
    evaluate = partial(_evaluate, model, arguments, states=states)
    if component.function:
        return evaluate(component.function[column].node)
    terms = [evaluate(entry.node) * states[k] for (i, k), entry in component.matrix.items() if i == column]
    return sum(terms, evaluate(component.offset[column].node) if component.offset else 0.0)


def _parameter_functions(
    model: Model, component: Component, column: int, arguments: list[Any]
) -> list[StateFunction]:
    """Return an observation's parameters as functions, in the order of `LikelihoodFactor.parameters`."""
    if component.factors:
        return [partial(_evaluate, model, arguments, node) for node in component.factors[column].parameters]
    nodes = {i: entry.node for (i, k), entry in component.noise.items() if k == column}
    noise = {i: _evaluate(model, arguments, node, None) for i, node in nodes.items()}
    sd = np.sqrt(sum(v * v for v in noise.values()) if component.noise_is_factor else noise.get(column, 0.0))
    mean = partial(_additive_mean, model, component, column, arguments)
    return [mean, lambda _: sd, lambda _: -np.inf, lambda _: np.inf]


def _tabulate(
    model: Model, component: Component, log_density: int, arguments: list[Any], mixture: RowMixtures
) -> CdfTable:
    """Tabulate the cdf under a component's `log_density`, averaged over cubature points of `mixture`."""
    predictor, *_ = linear_predictors(model.program, component.factors[0]) or [ZERO]
    function = partial(_evaluate, model, _add_point_axes(arguments), predictor)
    direction = cubature.central_differences(function, mixture)
    states, point_weights = cubature.nodes(mixture, direction, cubature.POINTS // 4)
    weight = (mixture.weight[..., None] * point_weights).reshape(len(mixture.weight), -1)
    tables = tabulate_marginals(model, log_density, arguments, states.reshape(-1, *weight.shape), weight)
    total = weight.sum(axis=1, keepdims=True)
    cumulative = np.where(total == 0, 0.0, tables.cumulative * total)
    return CdfTable(total, tables.y, cumulative, tables.mean, tables.is_count)


def _evaluate(model: Model, arguments: list[Any], node: int, states: Floats | None) -> Any:
    """Evaluate one node of the model's program on arrays of arguments and states."""
    return model.program.evaluate_at([node], arguments, states)[0]


def _add_point_axes(arguments: list[Any]) -> list[Any]:
    """Reshape each argument that is an array over rows, so that it broadcasts over components and points."""
    return [value[:, None, None] if np.ndim(value) else value for value in arguments]


def _drop_undefined(weight: Floats, is_undefined: Any) -> Floats:
    """Give the undefined terms of a row no weight, if they have very little, and rescale the other terms.

    A Gaussian's far tail may leave the domain of a log or a root. More than that makes the row NaN.
    """
    kept = np.where(is_undefined, 0.0, weight)
    share = kept.sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    return np.where(share > 1 - MAX_UNDEFINED_MASS, kept / share, weight)


def _weighted_sum(weight: Floats, values: Floats) -> Floats:
    """Return each row's weighted sum over its terms. A term of no weight counts as 0, even if it is NaN."""
    return np.where(weight == 0, 0.0, weight * values).sum(axis=1)


def _min_and_max(weight: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return each row's least and greatest value among the terms that have weight."""
    is_unused = weight == 0
    return np.where(is_unused, np.inf, values).min(axis=1), np.where(is_unused, -np.inf, values).max(axis=1)
