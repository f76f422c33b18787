"""The distribution of several states: densities, distances and samples, singular covariances included."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from gmmf.analysis.mixture import UNIFORM_SD, RowMixtures, count_turns, wrap
from gmmf.array_types import Floats


class Conditionals(NamedTuple):
    """Points under each component, factorised by the chain rule: each state given the states before it.

    The fields broadcast to (states, rows, components, points), with the states in the order of
    `_angles_last`.
    """

    error: Floats
    """The point's value minus the conditional mean."""
    sd: Floats
    """The conditional standard deviation, which is 0 where the earlier states determine this one."""
    impossible: NDArray[np.bool_]
    """True where the state is determined, and the point has another value."""


def _angles_last(periods: Floats) -> NDArray[np.intp]:
    """Order the states with the angles last, so that no other state is conditioned on an ambiguous turn."""
    return np.argsort(periods > 0, kind="stable")


def conditionals(mixture: RowMixtures, points: Floats) -> Conditionals:
    """Factorise each component into conditional normals, at `points` of shape (rows, points, states).

    This is modified Gram-Schmidt on the columns of the covariance's factor. Unlike a library's QR, it skips a
    column that depends on the earlier ones, so singular covariances work.
    """
    order = _angles_last(mixture.periods)
    columns = [mixture.factor[..., i] for i in order]
    errors = [points[:, None, :, i] - mixture.mean[:, :, None, i] for i in order]
    marginal_sd = np.sqrt((mixture.factor**2).sum(axis=2))
    # Rounding is judged against each state's own size, since the states may have unrelated units.
    scale = np.abs(mixture.mean) + marginal_sd
    # A state that is known to be about 0 has no size to judge by, so it borrows the widest state's.
    borrowed = np.where(marginal_sd == 0, marginal_sd.max(axis=-1, keepdims=True), 0.0)
    sizes = [(scale + borrowed)[..., i, None] for i in order]
    sds, impossible = [], []
    for position, i in enumerate(order):
        sd = np.sqrt((columns[position] ** 2).sum(axis=-1, keepdims=True))
        sd = np.where(
            sd > 1e-13 * scale[..., i, None] + 8 * mixture.epsilon * marginal_sd[..., i, None], sd, 0.0
        )
        errors[position] = wrap(errors[position], mixture.periods[i])
        tolerance = 1e-9 * sizes[position] + 1e-6 * marginal_sd[..., i, None]
        # In single precision, `semidefinite_cholesky` rounds far larger variances to zero.
        tolerance += (
            8 * mixture.epsilon * sizes[position] + 16 * mixture.epsilon**0.5 * marginal_sd[..., i, None]
        )
        sds.append(sd)
        impossible.append((sd == 0) & (np.abs(errors[position]) > tolerance))
        divisor = np.where(sd > 0, sd, np.inf)
        direction = columns[position] / divisor
        for later in range(position + 1, len(order)):
            slope = (direction * columns[later]).sum(axis=-1, keepdims=True)
            columns[later] = columns[later] - slope * direction
            errors[later] = errors[later] - slope * errors[position] / divisor
            sizes[later] = sizes[later] + np.abs(slope) * sizes[position] / divisor
    return Conditionals(np.stack(errors), np.stack(sds), np.stack(impossible))


def log_density(mixture: RowMixtures, points: Floats, ignored: NDArray[np.bool_] | None = None) -> Floats:
    """Compute each row's log density at `points`: from (rows, points, states) to (rows, points).

    Angles have wrapped normal densities. A singular component is infinite on its support, except that a
    determined state adds nothing where `ignored`, which is shaped like `Conditionals.sd`, is true.
    """
    error, sd, impossible = conditionals(mixture, points)
    safe_sd = np.where(sd > 0, sd, 1.0)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        terms = -((error / safe_sd) ** 2) / 2 - np.log(safe_sd)
        for position, period in enumerate(mixture.periods[_angles_last(mixture.periods)]):
            if period:
                turns, width = (
                    count_turns(sd[position], period).max(),
                    np.minimum(safe_sd[position], UNIFORM_SD * period),
                )
                z = (error[position][..., None] + period * np.arange(-turns, turns + 1)) / width[..., None]
                terms[position] = scipy.special.logsumexp(-z * z / 2, axis=-1) - np.log(width)
        degenerate = np.inf if ignored is None else np.where(ignored, 0.0, np.inf)
        by_component = np.where(sd > 0, terms - np.log(2 * np.pi) / 2, degenerate).sum(axis=0)
        excluded = impossible.any(axis=0) | (mixture.weight == 0)[..., None]
        by_component = np.where(excluded, -np.inf, by_component + np.log(mixture.weight)[..., None])
        total = np.logaddexp.reduce(by_component, axis=1)
    return np.where(np.isnan(points).any(axis=-1), np.nan, total)


def squared_mahalanobis(gaussian: RowMixtures, point: Floats) -> Floats:
    """Compute eᵀP⁻¹e for one point, and a mixture of one component, in each row.

    Directions with no variance add nothing, unless the point is off the Gaussian's support, which gives
    infinity.
    """
    nearest = gaussian.centre + wrap(point - gaussian.centre, gaussian.periods)
    error, sd, impossible = conditionals(gaussian._replace(periods=0 * gaussian.periods), nearest[:, None])
    squares = (error / np.where(sd > 0, sd, np.inf)) ** 2
    return np.where(impossible, np.inf, squares).sum(axis=0)[:, 0, 0]


def moment_match(mixture: RowMixtures) -> RowMixtures:
    """Return the single Gaussian with each row's mean and covariance. Its factor is tall, not square."""
    offsets = wrap(mixture.mean - mixture.centre[:, None], mixture.periods)
    stacked = np.concatenate([mixture.factor, offsets[:, :, None]], axis=2)
    factor = (np.sqrt(mixture.weight)[..., None, None] * stacked).reshape(
        len(stacked), 1, -1, stacked.shape[-1]
    )
    return mixture._replace(weight=np.ones((len(factor), 1)), mean=mixture.centre[:, None], factor=factor)


def draw(mixture: RowMixtures, row_numbers: NDArray[np.int64], count: int, seed: int) -> Floats:
    """Draw `count` samples from each row's mixture, as (rows, count, states).

    A row's draws depend only on the seed and its entry in `row_numbers`, so dask's chunks do not change them.
    Angles are within half a period of the mean.
    """
    rows, _, rank, _ = mixture.factor.shape
    uniform = np.stack([np.random.default_rng([seed, row]).random((count, rank + 1)) for row in row_numbers])
    component = (uniform[..., :1] >= np.cumsum(mixture.weight, axis=1)[:, None, :-1]).sum(axis=-1)
    slots = np.arange(rows)[:, None], component
    normal = scipy.special.ndtri(np.maximum(uniform[..., 1:], 1e-300))
    samples = mixture.mean[slots] + np.einsum("rsi,rsij->rsj", normal, mixture.factor[slots])
    offset = samples - mixture.centre[:, None]
    return samples + (wrap(offset, mixture.periods) - offset)
