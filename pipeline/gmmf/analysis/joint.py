"""The distribution of several states: densities, distances and samples, singular covariances included."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from gmmf.analysis.mixture import WIDEST, RowMixtures, turns, wrap
from gmmf.array_types import Floats


class Conditionals(NamedTuple):
    """Points under each component, a state at a time given the states before it.

    All broadcast to (states, rows, components, points).
    """

    error: Floats
    sd: Floats
    """0 where the earlier states determine this one."""
    impossible: NDArray[np.bool_]
    """Where the state is determined, and the point has another value."""


def _order(periods: Floats) -> NDArray[np.intp]:
    """Angles come last, so that no other state is conditioned on an ambiguous turn."""
    return np.argsort(periods > 0, kind="stable")


def conditionals(mixture: RowMixtures, points: Floats) -> Conditionals:
    """Gram-Schmidt on the factor's columns, which unlike a library's QR passes over a dependent one."""
    order = _order(mixture.periods)
    columns = [mixture.factor[..., i] for i in order]
    errors = [points[:, None, :, i] - mixture.mean[:, :, None, i] for i in order]
    spread = np.sqrt((mixture.factor**2).sum(axis=2))
    scale = np.abs(mixture.mean) + spread.max(axis=-1, keepdims=True)
    sds, impossible = [], []
    for at, i in enumerate(order):
        sd = np.sqrt((columns[at] ** 2).sum(axis=-1, keepdims=True))
        sd = np.where(sd > 1e-13 * scale[..., i, None] + 8 * mixture.rounding * spread[..., i, None], sd, 0.0)
        errors[at] = wrap(errors[at], mixture.periods[i])
        rounding = 1e-9 * scale[..., i, None] + 1e-6 * spread[..., i, None]
        # In single precision, `factor_of` takes a far larger part of a variance for none.
        rounding += (
            8 * mixture.rounding * scale.max(axis=-1, keepdims=True)
            + 16 * mixture.rounding**0.5 * spread[..., i, None]
        )
        sds.append(sd)
        impossible.append((sd == 0) & (np.abs(errors[at]) > rounding))
        divisor = np.where(sd > 0, sd, np.inf)
        direction = columns[at] / divisor
        for later in range(at + 1, len(order)):
            slope = (direction * columns[later]).sum(axis=-1, keepdims=True)
            columns[later] = columns[later] - slope * direction
            errors[later] = errors[later] - slope * errors[at] / divisor
    return Conditionals(np.stack(errors), np.stack(sds), np.stack(impossible))


def log_density(mixture: RowMixtures, points: Floats, ignored: NDArray[np.bool_] | None = None) -> Floats:
    """(rows, points) from (rows, points, states). A singular component is infinite on its support.

    `ignored`, shaped like `Conditionals.sd`, marks states whose certainty does not count.
    """
    error, sd, impossible = conditionals(mixture, points)
    safe = np.where(sd > 0, sd, 1.0)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        terms = -((error / safe) ** 2) / 2 - np.log(safe)
        for at, period in enumerate(mixture.periods[_order(mixture.periods)]):
            if period:
                reach, width = turns(sd[at], period).max(), np.minimum(safe[at], WIDEST * period)
                z = (error[at][..., None] + period * np.arange(-reach, reach + 1)) / width[..., None]
                terms[at] = scipy.special.logsumexp(-z * z / 2, axis=-1) - np.log(width)
        certain = np.inf if ignored is None else np.where(ignored, 0.0, np.inf)
        each = np.where(sd > 0, terms - np.log(2 * np.pi) / 2, certain).sum(axis=0)
        excluded = impossible.any(axis=0) | (mixture.weight == 0)[..., None]
        each = np.where(excluded, -np.inf, each + np.log(mixture.weight)[..., None])
        total = np.logaddexp.reduce(each, axis=1)
    return np.where(np.isnan(points).any(axis=-1), np.nan, total)


def squared_distance(gaussian: RowMixtures, point: Floats) -> Floats:
    """Mahalanobis's, of one point a row, over the directions in which the Gaussian is uncertain."""
    nearest = gaussian.centre + wrap(point - gaussian.centre, gaussian.periods)
    error, sd, impossible = conditionals(gaussian._replace(periods=0 * gaussian.periods), nearest[:, None])
    squares = (error / np.where(sd > 0, sd, np.inf)) ** 2
    return np.where(impossible, np.inf, squares).sum(axis=0)[:, 0, 0]


def collapsed(mixture: RowMixtures) -> RowMixtures:
    """The Gaussian with the mixture's mean and covariance, as a tall factor."""
    offsets = wrap(mixture.mean - mixture.centre[:, None], mixture.periods)
    stacked = np.concatenate([mixture.factor, offsets[:, :, None]], axis=2)
    factor = (np.sqrt(mixture.weight)[..., None, None] * stacked).reshape(
        len(stacked), 1, -1, stacked.shape[-1]
    )
    return mixture._replace(weight=np.ones((len(factor), 1)), mean=mixture.centre[:, None], factor=factor)


def draw(mixture: RowMixtures, row_numbers: NDArray[np.int64], count: int, seed: int) -> Floats:
    """(rows, count, states). A row's draws depend on the seed and its number alone, not on the chunks."""
    rows, _, rank, _ = mixture.factor.shape
    uniform = np.stack([np.random.default_rng([seed, row]).random((count, rank + 1)) for row in row_numbers])
    picked = (uniform[..., :1] >= np.cumsum(mixture.weight, axis=1)[:, None, :-1]).sum(axis=-1)
    slots = np.arange(rows)[:, None], picked
    normal = scipy.special.ndtri(np.maximum(uniform[..., 1:], 1e-300))
    drawn = mixture.mean[slots] + np.einsum("rsi,rsij->rsj", normal, mixture.factor[slots])
    offset = drawn - mixture.centre[:, None]
    return drawn + (wrap(offset, mixture.periods) - offset)
