"""Noise that is not normal, against scipy's densities on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gmmf
from tests.models import plain, run, tracks
from tests.oracles import line

STEP = {"matrix": 0.95, "cov": 0.09}
LAPLACE = "-abs(y0 - x0)/0.7 - log(1.4)"
GUMBEL = "x0 - y0 - exp(x0 - y0)"
POISSON = "y0*(x0 + 1) - exp(x0 + 1) - lgamma(y0 + 1)"


def censored(y, x):
    inside = stats.norm.pdf(y, x, 0.5)
    return np.where(
        y <= -0.3, stats.norm.cdf(-0.3, x, 0.5), np.where(y >= 1, stats.norm.sf(1, x, 0.5), inside)
    )


def exp(x):
    return np.exp(np.clip(x, -300, 300))


MEASUREMENTS = {
    "student-t": (
        {"distribution": "student-t", "dof": 3, "cov": 0.25},
        lambda y, x: stats.t.pdf(y, 3, x, 0.5),
    ),
    "cauchy": ({"distribution": "cauchy", "sqrt_cov": 0.3}, lambda y, x: stats.cauchy.pdf(y, x, 0.3)),
    "laplace": ({"distribution": "laplace", "sqrt_cov": 0.5}, lambda y, x: stats.laplace.pdf(y, x, 0.5)),
    "poisson": ({"distribution": "poisson"}, lambda y, x: stats.poisson.pmf(y, exp(x))),
    "large counts": ({"distribution": "poisson", "offset": 4}, lambda y, x: stats.poisson.pmf(y, exp(x + 4))),
    "negative-binomial": (
        {"distribution": "negative-binomial", "dispersion": 2.5, "offset": 1},
        lambda y, x: stats.nbinom.pmf(y, 2.5, 2.5 / (2.5 + exp(x + 1))),
    ),
    "bernoulli": ({"distribution": "bernoulli"}, lambda y, x: special.expit(np.where(y, x, -x))),
    "binomial": (
        {"distribution": "binomial", "trials": 7},
        lambda y, x: stats.binom.pmf(y, 7, special.expit(x)),
    ),
    "censored": ({"cov": 0.25, "censored": {"lower": -0.3, "upper": 1}}, censored),
    "volatility": ({"matrix": 0, "cov": "exp(x0)"}, lambda y, x: stats.norm.pdf(y, 0, exp(x / 2))),
    "noise that grows": (
        {"cov": "0.1 + 0.3*x0**2"},
        lambda y, x: stats.norm.pdf(y, x, np.sqrt(0.1 + 0.3 * x**2)),
    ),
    "given": ({"log_density": GUMBEL}, lambda y, x: exp(x - y - exp(x - y))),
    "given, with a kink": ({"log_density": LAPLACE}, lambda y, x: stats.laplace.pdf(y, x, 0.7)),
    "given, for counts": ({"log_density": POISSON}, lambda y, x: stats.poisson.pmf(y, exp(x + 1))),
    "two peaks": (
        {"distribution": "poisson", "function": "1 + x0**2/2 + x0/4"},
        lambda y, x: stats.poisson.pmf(y, exp(1 + x**2 / 2 + x / 4)),
    ),
}


def model_of(measurement, variance=1.0, process=STEP, **fields):
    usual = {} if {"log_density", "function"} & set(measurement) else {"matrix": 1}
    return gmmf.Model(
        states=["x0"],
        observations=["y0"],
        prior={"mean": 0, "cov": variance},
        process=process,
        measurement=usual | measurement,
        **fields,
    )


def errors(model, y, x, transition, likelihood):
    """Of the log-likelihood, and the smoothed means' RMS in posterior standard deviations."""
    prior = stats.norm.pdf(x, model.spec.prior[0].mean, np.sqrt(model.spec.prior[0].cov))
    total, mean, deviation = line.smooth(x, prior, transition, likelihood(y[:, None], x))
    result = run(model, y, smooth=True)
    assert result.status == 0, result.message.item()
    assert result.warning == ""
    apart = (result.smoothed_mean.values[:, 0] - mean) / deviation
    return abs(float(result.log_likelihood.sum()) - total), np.sqrt(np.mean(apart**2))


def drawn(model, steps=300, seed=0):
    return gmmf.simulate(model, trajectories=1, steps=steps, seed=seed).y0.values[0]


@pytest.mark.parametrize("variance", [1, 1e4], ids=["", "vague"])
@pytest.mark.parametrize("name", MEASUREMENTS)
def test_a_measurement_against_a_grid(name, variance, record_property):
    measurement, likelihood = MEASUREMENTS[name]
    outer = np.arange(7.0, 40 if name != "cauchy" else 150, 0.25)
    x = np.r_[-outer[::-1], np.linspace(-6.9, 6.9, 461), outer]
    transition = stats.norm.pdf(x, 0.95 * x[:, None], 0.3)
    nats, rms = errors(
        model_of(measurement, variance), drawn(model_of(measurement)), x, transition, likelihood
    )
    record_property("errors", f"{nats:.3f} nats, {rms:.3f} sd")
    assert nats < 0.5 and rms < 0.1


@pytest.mark.parametrize(
    ("process", "distribution"),
    [
        ({"distribution": "student-t", "dof": 3, "sqrt_cov": 0.2}, lambda x: stats.t(3, 0.8 * x, 0.2)),
        ({"distribution": "cauchy", "sqrt_cov": 0.1}, lambda x: stats.cauchy(0.8 * x, 0.1)),
        ({"distribution": "laplace", "sqrt_cov": 0.2}, lambda x: stats.laplace(0.8 * x, 0.2)),
        ({"cov": "0.1 + 0.15*x0**2"}, lambda x: stats.norm(0.8 * x, np.sqrt(0.1 + 0.15 * x**2))),
    ],
    ids=["student-t", "cauchy", "laplace", "noise that grows"],
)
def test_a_process_against_a_grid(process, distribution, record_property):
    model = model_of({"cov": 0.25}, process={"matrix": 0.8} | process)
    y = drawn(model, seed=1)
    x = np.arange(y.min() - 3, y.max() + 3, 0.03)
    edges = distribution(x[:, None]).cdf(np.r_[x - 0.015, x[-1] + 0.015])
    nats, rms = errors(model, y, x, np.diff(edges) / 0.03, lambda y, x: stats.norm.pdf(y, x, 0.5))
    record_property("errors", f"{nats:.3f} nats, {rms:.3f} sd")
    assert nats < 0.5 and rms < 0.1


@pytest.mark.parametrize(
    ("noise", "distribution", "reach"),
    [
        ({"distribution": "cauchy"}, stats.cauchy, 1000),
        ({"distribution": "student-t", "dof": 4}, stats.t(4), 100),
        ({"distribution": "student-t", "dof": 30}, stats.t(30), 10),
        ({"distribution": "laplace"}, stats.laplace, 30),
    ],
)
def test_the_tails_hold_as_far_as_the_manual_says(noise, distribution, reach):
    y = np.geomspace(0.01, reach, 200)
    result = run(model_of({"cov": 1} | noise, 0.0), y[:, None, None])
    np.testing.assert_allclose(result.log_likelihood[:, 0], distribution.logpdf(y), atol=0.1)


def test_a_t_of_several_values_shares_one_scale():
    cov, y = np.array([[2, 0.5], [0.5, 1]]), np.array([7.0, -3])
    model = plain(2, 2, prior={"cov": 0}, measurement={"distribution": "student-t", "dof": 5, "cov": cov})
    expected = stats.multivariate_t(shape=cov, df=5).logpdf(y)
    assert run(model, [y]).log_likelihood.item() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("name", ["student-t", "cauchy", "laplace"])
def test_a_fix_a_thousand_scales_away_is_an_ordinary_outlier(name):
    model, y = model_of(MEASUREMENTS[name][0]), np.zeros(21)
    y[10] = 500
    result = gmmf.smooth(tracks(y), model).isel(trajectory=0)
    assert result.warning == "" and abs(result.smoothed_mean).max() < 0.5
    assert np.flatnonzero(result.gmmf.outliers()).tolist() == [10]
    assert (result.smoothed_measurement_probability.round(9) == 1).all() and result.sizes[
        "measurement_component"
    ] == 1


@pytest.mark.parametrize("name", [name for name in MEASUREMENTS if name != "two peaks"])
def test_residuals_of_simulated_data_are_uniform_and_raise_no_warning(name):
    model = model_of(MEASUREMENTS[name][0], output={"store": "moments"})
    result = gmmf.filter(gmmf.simulate(model, trajectories=12, steps=80, seed=2), model)
    assert stats.kstest(result.gmmf.residuals().values.ravel(), "uniform").pvalue > 0.003
    assert abs(result.gmmf.residual_autocorrelation(1).mean()) < 0.12 and (result.warning == "").all()


def test_counts_that_vary_far_more_than_poisson_are_doubted():
    y = drawn(model_of({"distribution": "negative-binomial", "dispersion": 0.7, "offset": 4}), 60)
    model = model_of({"distribution": "poisson", "offset": 4}, process={"matrix": 0.95, "cov": 0.001})
    assert "innovations are far larger" in run(model, y).warning.item()


@pytest.mark.parametrize("variance", [1, 1e10])
@pytest.mark.parametrize("states", [2, 3, 5])
def test_a_normal_written_as_a_log_density_of_several_states_is_the_kalman_filter(states, variance):
    random = np.random.default_rng(states)
    matrix, y = np.eye(states) + 0.4 * random.normal(size=(states, states)), random.normal(size=(6, states))
    terms = (
        f"(y{i} - ({' + '.join(f'{c}*x{k}' for k, c in enumerate(row))}))**2" for i, row in enumerate(matrix)
    )
    usual = plain(states, states, prior={"cov": variance}, measurement={"matrix": matrix})
    given = gmmf.Model(
        **usual.fields | {"measurement": {"log_density": f"-({' + '.join(terms)} + {states}*log(2*pi))/2"}}
    )
    expected, found = run(usual, y, smooth=True), run(given, y, smooth=True)
    deviation = np.sqrt(np.einsum("tkk->tk", expected.smoothed_cov))
    assert abs((found.smoothed_mean - expected.smoothed_mean) / deviation).max() < 0.03
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, atol=0.03)


def test_correlated_noise_that_depends_on_a_known_state_is_the_kalman_filter():
    y = np.random.default_rng(0).normal(size=(8, 2))
    y[2, 0] = y[5, 1] = np.nan
    known = {"prior": {"mean": [0, 0, 2], "cov": [1, 1, 0]}, "process": {"cov": [1, 1, 0]}}
    expected = run(plain(3, 2, **known, measurement={"cov": [[2, 1], [1, 4]]}), y)
    found = run(plain(3, 2, **known, measurement={"cov": [["x2", "x2/2"], ["x2/2", "x2**2"]]}), y)
    for name in ("filtered_mean", "filtered_cov", "log_likelihood"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-3)
    np.testing.assert_allclose(found.gmmf.residuals(), expected.gmmf.residuals(), atol=5e-3)


def test_a_chain_switches_between_components_of_any_kind():
    components = [
        {"name": "t", "distribution": "student-t", "dof": 4, "cov": 1},
        {"name": "cut", "cov": 4, "censored": {"upper": 3}},
    ]
    model = plain(
        prior={"cov": 0},
        process={"cov": 0},
        measurement=components,
        switching={"measurement": [[0.9, 0.1], [0.3, 0.7]]},
    )
    y = np.array([0.1, 3, 3, -4, 0.2, 0.4])
    chances = np.c_[stats.t.pdf(y, 4), np.where(y >= 3, stats.norm.sf(1.5), stats.norm.pdf(y, 0, 2))]
    chain, forward, backward = np.array([[0.9, 0.1], [0.3, 0.7]]), [0.5 * chances[0]], [np.ones(2)]
    for t in range(1, 6):
        forward.append(forward[-1] @ chain * chances[t])
        backward.insert(0, chain @ (chances[-t] * backward[0]))
    result = run(model, y, smooth=True)
    assert float(result.log_likelihood.sum()) == pytest.approx(np.log(forward[-1].sum()), abs=0.01)
    np.testing.assert_allclose(
        result.smoothed_measurement_probability,
        np.multiply(forward, backward) / forward[-1].sum(),
        atol=0.005,
    )


@pytest.mark.parametrize(
    ("distribution", "cell"), [("poisson", "-1"), ("poisson", "2.5"), ("bernoulli", "2")]
)
def test_a_count_that_cannot_be_is_a_bad_cell(tmp_path, distribution, cell):
    (tmp_path / "in.csv").write_text(f"y0\n1\n{cell}\n")
    with pytest.raises(gmmf.DataError, match=f"line 3, column 'y0': '{cell}' is not"):
        gmmf.filter(tmp_path / "in.csv", model_of({"distribution": distribution}))


def test_a_row_that_the_measurement_rules_out_or_lacks_a_value_for_is_named():
    model = model_of({"distribution": "binomial", "trials": "n"}, inputs=["n"])
    assert "row 2 " in (message := run(model, [1, 4], n=3).message.item()) and "y0 = 4 no chance" in message
    assert "input 'n', which is missing" in run(model, [1, 1], n=[3, np.nan]).message.item()
    both = gmmf.Model(**plain(1, 2).fields | {"measurement": {"log_density": "-(y0 - x0)**2 - (y1 - x0)**2"}})
    assert "where(isnan(y1)" in run(both, [[1, np.nan]]).message.item()


def test_pound_dollar_volatility(shared):
    model = model_of(
        {"matrix": 0, "cov": "0.6338**2*exp(x0)"},
        0.1726**2 / (1 - 0.9731**2),
        {"matrix": 0.9731, "sqrt_cov": 0.1726},
    )
    y = pd.read_csv(shared / "data/series/pound-dollar.csv").iloc[:, -1].to_numpy()
    assert float(run(model, y).log_likelihood.sum()) == pytest.approx(-918.658, abs=0.3)
