"""Every distribution's record against scipy.stats."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from gmmf.distributions import DISTRIBUTIONS, normal
from gmmf.model.expression import evaluate_formula
from gmmf.model.factors import cdf_formula
from tests.models import plain

LINKED = {
    "poisson": ({}, lambda eta: stats.poisson(np.exp(eta))),
    "negative-binomial": ({"dispersion": 2.5}, lambda eta: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(eta)))),
    "bernoulli": ({}, lambda eta: stats.bernoulli(special.expit(eta))),
    "binomial": ({"trials": 7.0}, lambda eta: stats.binom(7, special.expit(eta))),
}
ADDITIVE = {
    "normal": ({}, stats.norm),
    "student-t": ({"dof": 6}, stats.t(6)),
    "cauchy": ({}, stats.cauchy),
    "laplace": ({}, stats.laplace),
}


def test_every_record_is_tested_here():
    assert {*LINKED, *ADDITIVE} == {*DISTRIBUTIONS}


@pytest.mark.parametrize("eta", [-6.0, -0.3, 2.0, 5.0])
@pytest.mark.parametrize("name", LINKED)
def test_a_link_distribution(name, eta):
    record, (arguments, family) = DISTRIBUTIONS[name], LINKED[name]
    expected = family(eta)

    def evaluate(text, **values):
        return evaluate_formula(text, **{"eta": eta} | arguments | values)

    lower, upper, is_count = record.support
    assert is_count and (lower, arguments.get(upper, upper)) == expected.support()
    y = np.arange(min(expected.support()[1], 200) + 1.0)
    np.testing.assert_allclose(evaluate(record.log_density, y=y), expected.logpmf(y), rtol=1e-9)
    y = np.arange(-2.0, 200)
    np.testing.assert_allclose(evaluate(cdf_formula(record), y=y), expected.cdf(y), rtol=1e-9)
    assert evaluate(record.mean) == pytest.approx(expected.mean())
    assert evaluate(record.variance, mean=expected.mean()) == pytest.approx(expected.var())
    uniform = np.linspace(0.001, 0.999, 50)
    np.testing.assert_array_equal(record.draw(uniform, eta, *arguments.values()), expected.ppf(uniform))
    if record.marginal_mean:
        averaged = stats.norm(eta, 0.7).expect(lambda eta: family(eta).mean(), lb=eta - 8, ub=eta + 8)
        assert evaluate(record.marginal_mean, eta_variance=0.49) == pytest.approx(averaged)


@pytest.mark.parametrize("y", [0.0, 1.0, 5.0])
@pytest.mark.parametrize("name", LINKED)
def test_the_likelihood_has_one_peak_at_the_saturated_predictor(name, y):
    record, (arguments, family) = DISTRIBUTIONS[name], LINKED[name]
    y, eta = min(y, family(0).support()[1]), np.linspace(-8, 8, 1601)
    likelihood = family(eta).logpmf(y)
    saturated = evaluate_formula(record.saturated_eta, y=y, **arguments)
    assert np.clip(saturated, -8, 8) == pytest.approx(eta[likelihood.argmax()], abs=0.01)
    assert record.is_unimodal and (np.diff(likelihood, 2) < 1e-12).all()


@pytest.mark.parametrize("name", ADDITIVE)
def test_a_scale_mixture(name):
    arguments, expected = ADDITIVE[name]
    model = plain(measurement={"distribution": name} | arguments)
    values = model.program.evaluate(model.arguments.without_row())
    weight, variance = np.array([values[[m.share, m.variance_ratio]] for m in model.measurement.members]).T
    y = np.linspace(-10, 10, 201)
    normals = stats.norm(0, np.sqrt(variance))
    np.testing.assert_allclose(np.log(normals.pdf(y[:, None]) @ weight), expected.logpdf(y), atol=0.1)
    np.testing.assert_allclose(normals.cdf(y[:, None]) @ weight, expected.cdf(y), atol=2e-3)
    assert name == "cauchy" or weight @ variance == pytest.approx(expected.var(), rel=0.02)


def test_the_formulas_of_the_normal_cdf_hold_far_into_the_tail():
    z = np.array([-1e3, -40, -29, -3, 0, 4])
    np.testing.assert_allclose(evaluate_formula(normal.CDF, z=z), stats.norm.cdf(z))
    np.testing.assert_allclose(evaluate_formula(normal.LOG_CDF, z=z), stats.norm.logcdf(z))


@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (0.5, np.inf), (-np.inf, 2), (0.5, 2)])
def test_a_censored_normal(limits):
    uncensored, y = stats.norm(1, 1.5), np.array([-1, 0.5, 1.2, 2, 3])
    cdf = np.where(y >= limits[1], 1, uncensored.cdf(y) * (y >= limits[0]))
    mean, _ = integrate.quad(lambda y: np.clip(y, *limits) * uncensored.pdf(y), -20, 20, points=[0.5, 2])
    np.testing.assert_allclose(normal.censored_cdf(y, 1, 1.5, *limits), cdf)
    with np.errstate(invalid="ignore"):
        assert normal.censored_mean(1, 1.5, *limits) == pytest.approx(mean)
    quantiles = np.clip(uncensored.ppf(stats.norm.cdf(y)), *limits)
    np.testing.assert_allclose(normal.censored_value(y, 1, 1.5, *limits), quantiles)
