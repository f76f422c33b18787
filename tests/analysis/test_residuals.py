"""The residuals of counts and of a `log_density`."""

import numpy as np
import pytest
from scipy import stats

import gmmf
from tests.models import plain, run


def with_density(model, text):
    return gmmf.Model(**model.fields | {"measurement": {"log_density": text}})


def normal(mean, sd):
    return f"-0.5*((y0 - ({mean}))/{sd})^2 - log({sd}*sqrt(2*pi))"


@pytest.mark.parametrize("as_density", [False, True])
def test_equal_tracks_have_draws_of_their_own_which_other_tracks_do_not_change(as_density):
    model = plain(prior={"mean": -9, "cov": 0.1}, process={"cov": 0.01})
    poisson = (
        {"log_density": "y0*x0 - exp(x0) - lgamma(y0 + 1)"}
        if as_density
        else {"distribution": "poisson", "matrix": 1}
    )
    result = run(gmmf.Model(**model.fields | {"measurement": poisson}), np.zeros((150, 2, 1)))
    residuals = result.gmmf.residuals()
    assert stats.kstest(residuals.values.ravel(), "uniform").pvalue > 0.003
    np.testing.assert_allclose(result.isel(trajectory=7).gmmf.residuals(), residuals[7], 1e-12)


@pytest.mark.parametrize("sd", [1e-4, 0.1, 1, 30])
@pytest.mark.parametrize(
    "fields",
    [
        {"prior": {"cov": 4}},
        {"prior": {"cov": 0}, "process": {"cov": 0}},
        {"n": 3, "process": {"matrix": [[1, 1, 0], [0, 1, 0], [0, 0, 0.5]], "cov": 0.1}},
        {"prior": [{"mean": -20}, {"mean": 1}], "process": [{"cov": 0.1}, {"cov": 3, "weight": 0.1}]},
    ],
    ids=["level", "known", "trend", "mixture"],
)
def test_a_normal_log_density_has_the_residuals_of_the_matrix(fields, sd):
    matrix = [1, 0, 1][: fields.get("n", 1)]
    usual = plain(**fields, measurement={"matrix": [matrix], "sqrt_cov": sd})
    given = with_density(usual, normal("x0 + x2" if "n" in fields else "x0", sd))
    y = [0, 0.5, np.nan, 1, 0.2, 9, 9.3, 8.5]
    expected, found = run(usual, y).gmmf, run(given, y).gmmf
    np.testing.assert_allclose(found.residuals(), expected.residuals(), atol=3e-3)
    np.testing.assert_array_equal(found.outliers(), expected.outliers())


@pytest.mark.parametrize(
    ("text", "cdf"),
    [
        ("x0 - y0 - exp(x0 - y0)", lambda y, x: stats.gumbel_r.cdf(y, x)),
        ("-log(0.1*pi) - log1p(((y0 - x0)/0.1)^2)", lambda y, x: stats.cauchy.cdf(y, x, 0.1)),
        ("where(abs(y0 - x0) < 0.01, log(50), log(0))", lambda y, x: stats.uniform.cdf(y, x - 0.01, 0.02)),
        (normal("x0^2 - 3", 0.05), lambda y, x: stats.norm.cdf(y, x**2 - 3, 0.05)),
        (normal(0, "exp(x0)"), lambda y, x: stats.norm.cdf(y, 0, np.exp(x))),
    ],
)
def test_a_first_residual_is_the_cdf_averaged_over_the_prior(text, cdf):
    y, x = np.array([-2.5, -0.3, 0.4, 3.5]), np.linspace(-8, 8, 100_001)
    expected = np.average(cdf(y[:, None], x), 1, stats.norm.pdf(x))
    found = run(with_density(plain(), text), y[:, None, None]).gmmf.residuals().values.ravel()
    np.testing.assert_allclose(found, expected, atol=5e-3)
    np.testing.assert_allclose(stats.norm.ppf(found), stats.norm.ppf(expected), atol=0.05)


@pytest.mark.parametrize("text", [normal("x0", "exp(x1/2 - 2)"), normal("x0 + sin(x1)", 0.1)])
def test_a_log_density_of_two_combinations_has_uniform_residuals_and_marks_a_jump(text):
    model = with_density(plain(2, prior={"cov": [1, 0.2]}, process={"matrix": 0.5, "cov": [1, 0.15]}), text)
    y = gmmf.simulate(model, trajectories=1, steps=200, seed=0).y0.values[0]
    y[-1] = 5.5
    residuals = run(model, y).gmmf.residuals().values.ravel()
    assert stats.kstest(residuals, "uniform").pvalue > 0.003 and residuals[-1] > 0.9995
