"""A new distribution is one file: its record alone serves loading, filtering, simulating and the analyses."""

import sys

import numpy as np
import pytest
from scipy import special, stats

import gmmf
from gmmf import distributions
from tests.models import plain, run

GEOMETRIC = """
import scipy
from gmmf.distributions.records import LinkDistribution, Support

RECORD = LinkDistribution(
    name="geometric",
    support=Support(0, is_count=True),
    log_density="-y*softplus(-eta) - softplus(eta)",
    cdf="1 - exp(-(y + 1)*softplus(-eta))",
    mean="exp(eta)",
    variance="mean*(1 + mean)",
    draw=lambda uniform, eta: scipy.stats.geom.ppf(uniform, scipy.special.expit(-eta)) - 1,
    saturated_eta="log(y)",
)
"""
GAMMA = """
import numpy as np
import scipy
from gmmf.distributions.records import Argument, LinkDistribution, Support

RECORD = LinkDistribution(
    name="gamma",
    arguments=(Argument("shape", lambda shape: shape > 0, "positive"),),
    support=Support(0),
    log_density="-shape*(eta + y*exp(-eta)) + (shape*log(shape*y) - log(y) - lgamma(shape))",
    cdf="1 - gammaincc(shape, shape*y*exp(-eta))",
    mean="exp(eta)",
    variance="mean*mean/shape",
    draw=lambda uniform, eta, shape: scipy.stats.gamma.ppf(uniform, shape, scale=np.exp(eta)/shape),
    saturated_eta="log(y)",
)
"""
NEW = {
    "geometric": ("", lambda eta: stats.geom(special.expit(-eta), loc=-1)),
    "gamma": (", shape = 3", lambda eta: stats.gamma(3, scale=np.exp(eta) / 3)),
}
# The state is N(1, 0.25) afresh on every row, so each observation has the same marginal distribution.
MODEL = """
states = ["x0"]
observations = ["y0"]
prior = {{ mean = 1, cov = 0.25 }}
process = {{ matrix = 0, offset = 1, cov = 0.25 }}
measurement = {{ matrix = 1, distribution = "{}"{} }}
"""
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
STATES, WEIGHTS = 1 + 0.5 * _NODES, _WEIGHTS / _WEIGHTS.sum()


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Add the two files to the package, and give a function that loads a model file with a distribution."""
    (tmp_path / "geometric.py").write_text(GEOMETRIC)
    (tmp_path / "gamma.py").write_text(GAMMA)
    monkeypatch.setattr(distributions, "__path__", [*distributions.__path__, str(tmp_path)])
    for name, record in distributions.find_records().items():
        monkeypatch.setitem(distributions.DISTRIBUTIONS, name, record)

    def load(name, arguments):
        (tmp_path / "model.toml").write_text(MODEL.format(name, arguments))
        return gmmf.load_model(tmp_path / "model.toml")

    yield load
    for name in NEW:
        del sys.modules[f"gmmf.distributions.{name}"]


@pytest.mark.parametrize("name", NEW)
def test_it_is_simulated_filtered_predicted_and_checked(load, name):
    arguments, family = NEW[name]
    model, given_state, is_count = load(name, arguments), family(STATES), name == "geometric"

    def cdf(y):
        return given_state.cdf(np.asarray(y)[..., None]) @ WEIGHTS

    data = gmmf.simulate(model, trajectories=1, steps=2000, seed=0)
    y = data.y0.values[0]
    assert abs(cdf(y) - (y[:, None] >= y).mean(axis=1)).max() < 0.04 and (y % 1 == 0).all() == is_count

    y = y[:200]
    result = run(model, y)
    joint = (given_state.pmf if is_count else given_state.pdf)(y[:, None]) * WEIGHTS
    np.testing.assert_allclose(result.log_likelihood, np.log(joint.sum(axis=1)), atol=2e-3)
    np.testing.assert_allclose(result.filtered_mean[:, 0], joint @ STATES / joint.sum(axis=1), atol=2e-3)

    predicted = result.gmmf.predict_observations(0.9).isel(observation=0)
    np.testing.assert_allclose(predicted["mean"], given_state.mean() @ WEIGHTS, rtol=1e-3)
    bounds, levels = predicted["interval"].values, np.array([0.05, 0.95])
    assert (cdf(bounds - is_count) < levels + 1e-3).all() and (cdf(bounds) > levels - 1e-3).all()

    residuals = result.gmmf.residuals().values.ravel()
    assert (cdf(y - is_count) < residuals + 2e-3).all() and (cdf(y) > residuals - 2e-3).all()
    assert stats.kstest(residuals, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("gamma", "", "shape: it is missing"),
        ("gamma", ", shape = -1", "It must be positive"),
        ("gamma", ", shap = 1", "shap: this key is unknown. Did you mean 'shape'"),
        ("geometric", ", shape = 1", 'it goes with distribution = "gamma"'),
    ],
)
def test_its_arguments_are_checked(load, name, arguments, message):
    with pytest.raises(gmmf.ModelError, match=message):
        load(name, arguments)


def test_its_support_is_checked(load):
    with pytest.raises(gmmf.DataError, match="is not a count"):
        run(load("geometric", ""), [1, 2.5])
    assert "y0 = -1 no chance" in run(load("gamma", ", shape = 3"), [2.5, -1]).message.item()


def test_a_distribution_without_a_record_is_an_error():
    with pytest.raises(gmmf.ModelError, match="'geometric' will not do.*'poisson'.* write log_density"):
        plain(measurement={"distribution": "geometric"})
    with pytest.raises(gmmf.ModelError, match=r"process\[0\].distribution: 'poisson' will not do"):
        plain(process={"distribution": "poisson"})
