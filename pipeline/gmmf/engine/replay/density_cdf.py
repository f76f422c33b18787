"""The predictive cdf of an observation whose model gives only its `log_density`.

It is P(Y <= y | x), which `tabulation` gives at any state x, averaged over the predicted mixture. The average
is taken along one line of states. That is exact where the density depends on one combination of the states.

Otherwise the line runs the way that the observation's median moves, through a state that is drawn from the
filtered mixture. That state and y are a draw from their joint distribution given the earlier rows, so the cdf
given the line is uniform too.
"""

from typing import NamedTuple

import numpy as np
import scipy

from gmmf.array_types import Floats, Integers
from gmmf.engine.replay.paths import filter_with_history
from gmmf.engine.replay.prediction import predicted_mixtures
from gmmf.engine.replay.stored_rows import measurement_arguments
from gmmf.engine.replay.tabulation import TabulatedDistribution
from gmmf.errors import ModelError
from gmmf.kernels.structures import Tracks
from gmmf.model import Model
from gmmf.model.derivative import derivatives
from gmmf.model.factors import linear_predictors
from gmmf.model.program import ZERO

_FIRST_NODES = np.sinh(np.linspace(-3, 3, 11))
"""In standard deviations along the line."""
_BISECTIONS, _SUBINTERVALS, _ROWS_AT_ONCE = 14, 16, 200
_MAX_SCORE = 7.0
"""A tabulated cdf is resolved to about this normal score."""


class _Mixtures(NamedTuple):
    """A mixture for each row. Each array starts with the axes (row, component)."""

    weight: Floats
    mean: Floats
    factor: Floats
    """A factor of the covariance, or on a line the standard deviation."""


def log_density_cdf(model: Model, log_density: int, tracks: Tracks, uniform: Floats) -> Floats:
    """Return the predictive cdf of the one observation, of shape (row, 1), with NaN where it is missing.

    The 2 + N columns of `uniform` choose a component, the point within a count's jump, and a state.
    """
    if len(model.measurement.members) > 1:
        raise ModelError("a log_density has residuals only as the one measurement component. Write it so.")
    predicted, n = _Mixtures(*predicted_mixtures(model, tracks)[:3]), len(model.states)
    rows = np.flatnonzero(predicted.weight.any(axis=1) & ~np.isnan(tracks.observed).all(axis=1))
    states = _draw_filtered_states(model, tracks, rows, uniform[rows])
    whole = model.measurement.members[0].component.factors[0]._replace(log_density=log_density)
    predictors = linear_predictors(model.program, whole) or [ZERO]
    gradient_nodes = [node for m in range(n) for node in derivatives(model.program, predictors, m)]
    periods = np.array([model.spec.angles.get(name, 0) for name in model.states])
    cdf = np.full(tracks.observed.shape, np.nan)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        some, origin = rows[start : start + _ROWS_AT_ONCE], states[start : start + _ROWS_AT_ONCE]
        arguments = measurement_arguments(model, tracks, some)
        distribution = TabulatedDistribution(model, log_density, arguments, origin.T)
        distribution.check_totals(distribution.tabulate().cumulative[:, -1])
        values = model.program.evaluate_at(gradient_nodes, arguments, None)
        gradients = np.stack(np.broadcast_arrays(some, *values)[1:], axis=1).reshape(len(some), n, -1)
        mixtures = _relative_to(_Mixtures(*(array[some] for array in predicted)), origin, periods)
        direction = _steepest_direction(distribution, mixtures, gradients)
        line = _restrict_to_line(mixtures, gradients, direction)
        cdf[some, 0] = _average_cdf(distribution, direction, line, tracks.observed[some, 0], uniform[some, 1])
    return cdf


def _draw_filtered_states(model: Model, tracks: Tracks, rows: Integers, uniform: Floats) -> Floats:
    """Draw a state from the filtered mixture of each of the `rows`. The shape is (row, state)."""
    history, _ = filter_with_history(model, tracks)
    components = history.states.components
    is_used = np.arange(len(components.weight))[:, None] < history.states.size[rows]
    cumulative = np.where(is_used, components.weight[:, rows], 0).cumsum(axis=0)
    chosen = (cumulative < uniform[:, 0] * cumulative[-1]).sum(axis=0)
    offsets = np.einsum("ri,rik->rk", scipy.special.ndtri(uniform[:, 2:]), components.sqrt_cov[chosen, rows])
    return components.mean[chosen, rows] + offsets


def _relative_to(mixtures: _Mixtures, origin: Floats, periods: Floats) -> _Mixtures:
    """Return the mixtures with their means measured from `origin`, and with zeros in the unused slots."""
    is_used = mixtures.weight[..., None] > 0
    mean = np.where(is_used, mixtures.mean, origin[:, None]) - origin[:, None]
    mean -= periods * np.round(mean / np.where(periods, periods, np.inf))
    return _Mixtures(mixtures.weight, mean, np.where(is_used[..., None], mixtures.factor, 0))


def _steepest_direction(
    distribution: TabulatedDistribution, mixtures: _Mixtures, gradients: Floats
) -> Floats:
    """Return the step of one predicted standard deviation that moves the observation's median the most.

    The shape is (row, state), and that of the predictors' `gradients` is (row, state, predictor). It must not
    depend on the observed value, so it is found at the predicted mean.
    """
    weight, mean, factor = mixtures
    centre = np.einsum("rc,rck->rk", weight, mean)
    stack = np.sqrt(weight)[..., None, None] * np.concatenate(
        [factor, (mean - centre[:, None])[:, :, None]], 2
    )
    _, root = np.linalg.qr(stack.reshape(len(stack), -1, stack.shape[-1]))
    slopes = np.einsum("rik,rk->ri", root, gradients[..., 0])
    if gradients.shape[-1] > 1:
        tables = distribution.moved(centre[:, None] + np.concatenate([root, -root], axis=1)).tabulate()
        medians = [
            np.interp(total[-1] / 2, total, y) for y, total in zip(tables.y, tables.cumulative, strict=True)
        ]
        above, below = np.reshape(medians, (len(root), 2, -1)).swapaxes(0, 1)
        slopes = np.nan_to_num(above - below)
    length = np.linalg.norm(slopes, axis=1, keepdims=True)
    return np.einsum("ri,rik->rk", slopes / np.where(length, length, 1), root)


def _restrict_to_line(mixtures: _Mixtures, gradients: Floats, direction: Floats) -> _Mixtures:
    """Return the mixture of s, given that the predictors are those of the state s `direction`."""
    mean, factor = mixtures.mean @ gradients, mixtures.factor @ gradients[:, None]
    step, cov = direction[:, None] @ gradients, factor.swapaxes(2, 3) @ factor
    # A tiny variance lets a predictor be known exactly, or depend on the others.
    variance = np.einsum("rc,rckk->rk", mixtures.weight, cov)[:, None] + step**2
    cov += np.eye(step.shape[-1]) * np.where(variance, 1e-13 * variance, 1)[..., None]
    root = np.linalg.cholesky(cov)
    mean, step = (np.linalg.solve(root, vector[..., None])[..., 0] for vector in (mean, step))
    precision = np.maximum((step**2).sum(axis=-1), 1e-100)
    centre = (mean * step).sum(axis=-1) / precision
    log_weight = -((mean - centre[..., None] * step) ** 2).sum(axis=-1) / 2 - np.log(precision) / 2
    with np.errstate(divide="ignore"):
        log_weight += np.log(mixtures.weight) - np.log(np.einsum("rckk->rck", root)).sum(axis=-1)
    return _Mixtures(scipy.special.softmax(log_weight, axis=1), centre, precision**-0.5)


def _average_cdf(
    distribution: TabulatedDistribution, direction: Floats, line: _Mixtures, observed: Floats, uniform: Floats
) -> Floats:
    """Average each row's cdf at `observed` over the states s `direction`, where s has the mixture `line`.

    The cdf is a sharp step in s if the noise is narrow. So the interval with the most probability times
    change in the cdf is bisected repeatedly. The cdf's normal score is then interpolated linearly, which is
    exact for normal noise.
    """

    def cdf_at(s: Floats) -> Floats:
        """Return the cdf at the points `s`, of shape (row, point), or NaN where the density is undefined."""
        moved = distribution.moved(s[..., None] * direction[:, None])
        return moved.cdf(observed.repeat(s.shape[1]), uniform.repeat(s.shape[1])).reshape(s.shape)

    def mass_between(s: Floats) -> Floats:
        """Return the probability between each two consecutive points `s`."""
        scores = (s[:, None] - line.mean[..., None]) / line.factor[..., None]
        return np.diff(np.einsum("rc,rcp->rp", line.weight, scipy.special.ndtr(scores)))

    centre = (line.weight * line.mean).sum(axis=1, keepdims=True)
    variance = (line.weight * (line.factor**2 + (line.mean - centre) ** 2)).sum(axis=1, keepdims=True)
    s = centre + np.sqrt(variance) * _FIRST_NODES
    cdf = cdf_at(s)
    for _ in range(_BISECTIONS):
        change = np.where(np.diff(np.isnan(cdf)), 1, np.nan_to_num(np.abs(np.diff(cdf))))
        worst = (mass_between(s) * change).argmax(axis=1, keepdims=True)
        middle = np.take_along_axis(s[:, :-1] + s[:, 1:], worst, 1) / 2
        s, cdf = np.c_[s, middle], np.c_[cdf, cdf_at(middle)]
        s, cdf = np.take_along_axis(np.array([s, cdf]), s.argsort(axis=1)[None], 2)
    score, fractions = scipy.special.ndtri(cdf).clip(-_MAX_SCORE, _MAX_SCORE), np.arange(_SUBINTERVALS)
    edges = s[:, :-1, None] + np.diff(s)[..., None] * fractions / _SUBINTERVALS
    score = score[:, :-1, None] + np.diff(score)[..., None] * (fractions + 0.5) / _SUBINTERVALS
    score = score.reshape(len(s), -1)
    mass = mass_between(np.c_[edges.reshape(len(s), -1), s[:, -1]]) * ~np.isnan(score)
    with np.errstate(invalid="ignore"):
        return np.nansum(mass * scipy.special.ndtr(score), axis=1) / mass.sum(axis=1)
