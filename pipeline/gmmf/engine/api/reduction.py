"""`gmmf.reduce`: the filter's mixture reduction (the paper's Algorithm 1) on its own."""

import threading
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from gmmf.array_types import Floats
from gmmf.engine.filtering.dispatch import choose_code
from gmmf.errors import GmmfError
from gmmf.kernels.auxiliary_structures import Moments
from gmmf.kernels.catalogue import REDUCTION
from gmmf.kernels.compiler.packing import Packed
from gmmf.kernels.compiler.sizes import Shape
from gmmf.kernels.workspace import new_mixture, new_reducer
from gmmf.model import limits

_CACHED_COMPONENTS = 128
"""Mixtures of up to this many components reuse a workspace."""


def reduce(
    weights: ArrayLike,
    means: ArrayLike,
    covs: ArrayLike,
    *,
    min_components: int = 1,
    max_components: int = 8,
    threshold: float = 1e-4,
) -> tuple[Floats, Floats, Floats]:
    """Reduce a Gaussian mixture by Runnalls' merges, which keep its total weight, mean and covariance.

    The cheapest pair is merged while there are more than `max_components`, or while there are more than
    `min_components` and that merge costs less than `threshold`. Components of zero weight are dropped.

    Parameters
    ----------
    weights : array_like, shape (k,)
        The components' weights.
    means : array_like, shape (k, n)
        The components' means.
    covs : array_like, shape (k, n, n)
        The components' covariances.
    min_components : int, default 1
        The number of components at which merging stops.
    max_components : int, default 8
        The most components to keep.
    threshold : float, default 1e-4
        The cost below which a pair is merged. The cost is Runnalls' bound on the Kullback-Leibler
        divergence, in nats.

    Returns
    -------
    weights, means, covs : numpy.ndarray
        The reduced mixture, with the heaviest component first.

    Examples
    --------
    >>> weights, means, covs = gmmf.reduce(
    ...     [0.3, 0.3, 0.4], [[0.0], [0.2], [9.0]], [[[1.0]], [[1.0]], [[1.0]]], max_components=2
    ... )
    >>> weights, means.ravel(), covs.ravel()
    (array([0.6, 0.4]), array([0.1, 9. ]), array([1.01, 1.  ]))
    """
    try:
        w, m, cov = (np.asarray(array, np.float64) for array in (weights, means, covs))
    except (TypeError, ValueError) as error:
        raise GmmfError(f"weights, means and covs must be arrays of numbers: {error}") from None
    if m.ndim != 2 or w.shape != m.shape[:1] or cov.shape != (*m.shape, m.shape[1]):
        raise GmmfError(
            f"The shapes are {w.shape}, {m.shape} and {cov.shape}. Give (k,), (k, n) and (k, n, n)."
        )
    count, n = m.shape
    if not (1 <= n <= limits.STATES and 1 <= count <= limits.CANDIDATES):
        raise GmmfError(f"Give 1 to {limits.CANDIDATES} components of 1 to {limits.STATES} states.")
    if not (1 <= min_components <= max_components and threshold >= 0):
        raise GmmfError("Give 1 <= min_components <= max_components, and a threshold of 0 or more.")
    bounds = int(min(min_components, count)), int(min(max_components, count)), float(threshold)
    shape = Shape(n, 1, False)
    is_small = count <= _CACHED_COMPONENTS
    workspace = _cached_workspace(shape, threading.get_ident()) if is_small else _new_workspace(shape, count)
    moments = workspace.value
    moments.weights[:count], moments.means[:count], moments.covs[:count] = w, m, cov
    # The kernel returns the reduced size, or -1 - i if component i is not valid.
    size = choose_code(REDUCTION, shape, count).run(workspace, count, *bounds)
    if size < 0:
        raise GmmfError(
            f"Component {-1 - size} is not valid. Its mean must be finite, its weight finite and "
            f"not negative, and covs[{-1 - size}] a finite, symmetric, positive semidefinite matrix."
        )
    if size == 0:
        raise GmmfError("The weights are all zero. Give a mixture with some weight.")
    return moments.weights[:size].copy(), moments.means[:size].copy(), moments.covs[:size].copy()


def _new_workspace(shape: Shape, count: int) -> Packed:
    """Allocate the reduction kernel's argument, for a mixture of up to `count` components."""
    n = shape.states
    moments = np.empty(count), np.empty((count, n)), np.empty((count, n, n))
    return Packed(Moments(*moments, new_mixture(shape, count), new_reducer(shape, count, np.zeros(n))))


@lru_cache(maxsize=16)
def _cached_workspace(shape: Shape, thread: int) -> Packed:
    """Return this thread's workspace for small mixtures. Allocating one takes as long as reducing them."""
    return _new_workspace(shape, _CACHED_COMPONENTS)
