"""A `log_density` that rules out nearly every state, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import gmmf
from tests.models import plain, run


def first_row(log_density, n=1, y=3.3, sd=10):
    model = gmmf.Model(
        **plain(n, prior={"sqrt_cov": sd}).fields | {"measurement": {"log_density": log_density}}
    )
    result = run(model, [y])
    assert result.status == 0, result.message.item()
    assert result.warning == ""
    return result.log_likelihood.item(), result.filtered_mean.values[0], result.filtered_cov.values[0]


@pytest.mark.parametrize("width", [1, 1e-2, 1e-7])
@pytest.mark.parametrize(
    ("text", "variance"),
    [
        ("where(abs(y0 - x0) < w, -log(2*w), log(0))", 1 / 3),
        ("where(y0 < x0 - w | y0 > x0 + w, log(0), -log(2*w))", 1 / 3),
        ("where(isnan(y0), 0, where(not (y0 - x0)^2 >= w^2, -log(2*w), log(0)))", 1 / 3),
        ("log((y0 > x0 - w)*(y0 < x0 + w)/(2*w))", 1 / 3),
        ("log(max(1 - abs(y0 - x0)/w, 0)/w)", 1 / 6),
        ("log(0.75/w) + log(1 - ((y0 - x0)/w)^2)", 1 / 5),
    ],
)
def test_a_narrow_noise_is_found_under_a_wide_prior(text, variance, width):
    log_likelihood, mean, cov = first_row(
        text.replace("where", "W").replace("w", str(width)).replace("W", "where"), sd=1000
    )
    assert log_likelihood == pytest.approx(stats.norm.logpdf(3.3, 0, 1000), abs=0.01)
    assert mean[0] == pytest.approx(3.3, abs=0.005 * width)
    assert cov[0, 0] == pytest.approx(variance * width**2, rel=0.02)


@pytest.mark.parametrize("y", [0.05, 7])
def test_both_pieces_of_a_support_are_found(y):
    log_likelihood, mean, cov = first_row("where(abs(y0 - abs(x0)) < 0.001, log(500), log(0))", y=y)
    assert log_likelihood == pytest.approx(np.log(2) + stats.norm.logpdf(y, 0, 10), abs=0.01)
    assert (mean[0] / y, cov[0, 0] / y**2) == pytest.approx((0, 1), abs=0.01)


@pytest.mark.parametrize("width", [1, 1e-4])
@pytest.mark.parametrize("normal", [(0, 1), (1, 0), (0.6, 0.8), (0, 0, 1), (0.5, 0.5, 0.5, 0.5)])
def test_a_corridor_leaves_a_truncated_normal(normal, width):
    n, across = len(normal), " + ".join(f"{a}*x{k}" for k, a in enumerate(normal))
    squares = " + ".join(f"(y0 - x{k})^2" for k in range(n))
    text = f"where(abs({across} - 7) < {width}, -({squares})/200 - {n / 2}*log(200*pi), log(0))"
    log_likelihood, mean, cov = first_row(text, n)
    free = stats.norm(1.65 * sum(normal), 50**0.5)
    ends = (np.array([7 - width, 7 + width]) - free.mean()) / free.std()
    cut, normal = stats.truncnorm(*ends, free.mean(), free.std()), np.array(normal)
    expected = n * stats.norm.logpdf(3.3, 0, 200**0.5) + np.log(np.diff(stats.norm.cdf(ends))[0])
    assert log_likelihood == pytest.approx(expected, abs=0.06)
    np.testing.assert_allclose(mean, 1.65 + normal * (cut.mean() - free.mean()), atol=0.4)
    assert normal @ mean == pytest.approx(cut.mean(), abs=0.05 * width)
    assert normal @ cov @ normal == pytest.approx(width**2 / 3, rel=0.12)
    assert np.trace(cov) - normal @ cov @ normal == pytest.approx(50 * (n - 1), rel=0.1)


@pytest.mark.parametrize(
    ("inside", "area", "variance"),
    [("hypot(x0 - y0, x1 + 7) < 0.01", np.pi, 1 / 4), ("abs(x0 - y0) < 0.01 & -7.01 < x1 < -6.99", 4, 1 / 3)],
)
def test_a_small_disc_or_box_is_found(inside, area, variance):
    log_likelihood, mean, cov = first_row(f"where({inside}, -log({area}e-4), log(0))", 2)
    assert log_likelihood == pytest.approx(stats.norm.logpdf([3.3, -7], 0, 10).sum(), abs=0.06)
    np.testing.assert_allclose(mean, [3.3, -7], atol=4e-4)
    np.testing.assert_allclose(cov * 1e4 / variance, np.eye(2), atol=0.1)


def test_a_track_with_narrow_uniform_noise_is_followed():
    measurement = {"log_density": "where(abs(y0 - x0) < 0.001, log(500), log(0))"}
    model = gmmf.Model(**plain().fields | {"measurement": measurement})
    y = gmmf.simulate(model, trajectories=1, steps=100, seed=0).y0.values[0]
    result = run(model, y, smooth=True)
    np.testing.assert_allclose(result.smoothed_mean[:, 0], y, atol=2e-5)
    np.testing.assert_allclose(result.log_likelihood, stats.norm.logpdf(np.diff(y, prepend=0)), atol=0.01)


@pytest.mark.parametrize("n", [1, 2])
def test_an_empty_support_fails_its_row(n):
    measurement = {"log_density": f"where(x0^2 + x{n - 1}^2 < y0, 0, log(0))"}
    assert (
        "no chance" in run(gmmf.Model(**plain(n).fields | {"measurement": measurement}), [-1]).message.item()
    )
