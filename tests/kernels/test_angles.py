"""Observed angles whose noise is a fair part of a turn, against sums over the turns."""

import numpy as np
import pytest
from scipy import stats

import gmmf
from tests.models import plain, run

TURNS = 360 * np.arange(-200, 201)
ANGLES = {"x0": 360, "y0": 360}


@pytest.mark.parametrize("sd", [10, 60, 107, 109, 300, 5000])
@pytest.mark.parametrize("form", ["kalman", "function", "quadrature"])
def test_an_update_is_that_of_the_wrapped_normal(sd, form):
    measurement = {
        "kalman": {"cov": sd**2},
        "function": {"function": "x0 + 1e-300*x0^2", "cov": sd**2},
        "quadrature": {"cov": f"{sd**2} + 1e-300*x0^2"},
    }[form]
    model = plain(angles=ANGLES, prior={"mean": 20, "cov": 100}, measurement=measurement)
    y = np.array([-170, -100, 15, 60, 170.0]) if sd > 10 else np.array([0, 30.0])
    result = run(model, y[:, None, None]).isel(step=0)
    errors, spread = y[:, None] + TURNS - 20, np.hypot(sd, 10)
    density, gain = stats.norm.pdf(errors, 0, spread), 100 / spread**2
    mean, square = (np.average(errors**k, 1, density) for k in (1, 2))
    np.testing.assert_allclose(result.log_likelihood, np.log(density.sum(axis=1)), atol=1e-4)
    np.testing.assert_allclose(result.filtered_mean[:, 0], 20 + gain * mean, atol=2e-3)
    np.testing.assert_allclose(
        result.filtered_cov[:, 0, 0], 100 * (1 - gain) + gain**2 * (square - mean**2), 1e-3
    )


@pytest.mark.parametrize(
    "measurement",
    [
        [{"sqrt_cov": 150}],
        [{"sqrt_cov": 10}, {"sqrt_cov": 300, "weight": 0.2}],
        [{"distribution": "cauchy", "sqrt_cov": 30}],
    ],
)
def test_residuals_are_uniform(measurement):
    model = plain(angles=ANGLES, prior={"cov": 25}, process={"cov": 4}, measurement=measurement)
    residuals = gmmf.filter(gmmf.simulate(model, trajectories=60, steps=60, seed=1), model).gmmf.residuals()
    assert stats.kstest(residuals.values.ravel(), "uniform").pvalue > 0.003
    assert abs((abs(residuals - 0.5) > 0.45).mean() - 0.1) < 0.015


@pytest.mark.parametrize("sd", [10, 107, 109, 300, 5000])
@pytest.mark.parametrize("of_state", ["", " + x0^2"])
def test_the_residual_at_a_known_angle_is_the_wrapped_cdf(sd, of_state):
    model = plain(angles=ANGLES, prior={"cov": 0}, measurement={"sqrt_cov": f"{sd}{of_state}"})
    y = np.array([-170, -100, 15, 60, 170.0])
    expected = (stats.norm.cdf(y[:, None] + TURNS, 0, sd) - stats.norm.cdf(TURNS - 180, 0, sd)).sum(axis=1)
    np.testing.assert_allclose(run(model, y[:, None, None]).gmmf.residuals()[:, 0, 0], expected, atol=1e-5)


def test_many_tracks_have_the_results_that_each_has_alone():
    model = plain(angles=ANGLES, prior={"cov": 900}, measurement={"sqrt_cov": 100})
    y = np.random.default_rng(0).uniform(-180, 180, (20, 6, 1))
    together = run(model, y, smooth=True).isel(trajectory=13)
    for name in ("log_likelihood", "smoothed_mean", "smoothed_cov"):
        np.testing.assert_array_equal(together[name], run(model, y[13], smooth=True)[name])


def test_an_unknown_angle_is_uniform_and_its_unknown_rate_is_learnt():
    model = plain(
        2, angles=ANGLES, prior={"sqrt_cov": 1e3}, process={"matrix": [[1, 1], [0, 1]], "cov": 0.01}
    )
    result = run(model, (100 + 30 * np.arange(8) + 180) % 360 - 180)
    assert result.log_likelihood[0].item() == pytest.approx(-np.log(360))
    assert result.filtered_mean[-1, 1].item() == pytest.approx(30, abs=0.01)


def test_two_compasses_agree_across_the_back_of_a_vague_prior():
    model = plain(1, 2, angles=ANGLES | {"y1": 360}, prior={"sqrt_cov": 1e3}, measurement={"matrix": [1, 1]})
    result = run(model, [[178, -179.0]])
    assert (result.filtered_mean.item(), result.filtered_cov.item()) == pytest.approx((179.5, 0.5), abs=0.01)
