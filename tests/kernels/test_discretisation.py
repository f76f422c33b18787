"""The exact step of a linear differential equation, against arithmetic of 120 digits."""

import mpmath
import numpy as np
import pytest

from tests.models import plain, run

DRIFTS = {
    "damped": [[0, 1], [0, -0.23]],
    "turning": [[0, 1, 0], [0, 0, 2], [0, -2, 0]],
    "stiff": [[-1e-4, 1, 0], [0, -1, 1], [0, 0, -8]],
    "a damped chain": np.eye(5, k=1) - np.diag([0, 0, 0, 0, 0.5]),
}


def exact_step(drift, gap):
    """By Van Loan's exponential, for noise on the last state alone."""
    n, drift = len(drift), np.array(drift, float)
    blocks = np.block([[-drift, np.diag(np.eye(n)[-1])], [0 * drift, drift.T]])
    with mpmath.workdps(120):
        whole = mpmath.expm(mpmath.matrix(blocks.tolist()) * gap)
        matrix = whole[n:, n:].T
        factor = mpmath.cholesky((matrix * whole[:n, n:] + (matrix * whole[:n, n:]).T) / 2).T
        return (np.array(each.tolist(), float) for each in (matrix, factor))


@pytest.mark.parametrize("gap", [1e-5, 0.2, 0.34, 7])
@pytest.mark.parametrize("name", DRIFTS)
def test_each_column_of_the_factor_is_accurate_however_small(name, gap):
    n = len(drift := DRIFTS[name])
    model = plain(n, prior={"mean": 1, "cov": 0}, process={"drift": drift, "diffusion": np.eye(n)[-1]})
    result = run(model, [np.nan] * 2, [0, gap]).isel(step=1, component=0)
    matrix, factor = exact_step(drift, gap)
    np.testing.assert_allclose(result.predicted_mean, matrix.sum(axis=1), rtol=1e-13, atol=1e-14)
    error = (result.predicted_component_sqrt_cov.values - factor) / np.linalg.norm(factor, axis=0)
    assert np.abs(error).max() < 1e-12
