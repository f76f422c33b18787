import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import special, stats

import gmmf
from tests.models import plain, run

Q = np.array([0.05, 0.95])
POISSON = "y0*x0 - exp(x0) - lgamma(y0 + 1)"


def first_row(measurement, mean=0.0, sd=0.0, p=1, **fields):
    """The mean and 90% interval of the first observation, when the state is N(mean, sd**2)."""
    parts = [measurement] if isinstance(measurement, dict) else measurement
    model = gmmf.Model(
        states=[f"x{i}" for i in range(np.size(mean))],
        observations=[f"y{i}" for i in range(p)],
        prior=[{"mean": mean, "sqrt_cov": sd}],
        process=[{"matrix": 1, "cov": 1}],
        measurement=parts,
        **fields,
    )
    found = run(model, np.full((1, p), np.nan)).gmmf.predict_observations(0.9).isel(step=0, observation=-1)
    return found["mean"].item(), found["interval"].values


def averaged(function, mean, sd):
    """Over N(mean, sd**2), on a fine grid."""
    z = np.linspace(-9, 9, 4001)
    return np.asarray(function(mean + sd * z)) @ (stats.norm.pdf(z) * (z[1] - z[0]))


def test_a_linear_model_has_the_kalman_filters_innovations_on_data_and_forecast():
    C, U = np.array([[1, 2], [0, -1.0]]), np.array([[1, 0.5], [0, 2], [0.3, 0]])
    model = plain(2, 2, measurement={"matrix": C, "offset": [3, "t"], "sqrt_cov": U}, output={"forecast": 2})
    result = run(model, [[1, 2], [np.nan, 0], [4, 4]], smooth=True)
    for stage in ("predicted", "smoothed"):
        found = result.gmmf.predict_observations(0.9, stage=stage)
        mean = result[f"{stage}_mean"].values @ C.T + np.c_[np.full(5, 3), result["time"]]
        sd = np.sqrt(np.einsum("tii->ti", C @ result[f"{stage}_cov"].values @ C.T + U.T @ U))
        np.testing.assert_allclose(found["mean"], mean, rtol=1e-12)
        np.testing.assert_allclose(
            found["interval"], stats.norm.ppf(Q, mean[..., None], sd[..., None]), rtol=1e-12
        )
    xr.testing.assert_identical(
        result.gmmf.predict_observations(), result.gmmf.predict_observations(stage="predicted")
    )


def test_outliers_and_heavy_tails_widen_the_interval():
    parts = [{"weight": 0.8, "matrix": 1, "cov": 1}, {"weight": 0.2, "matrix": 1, "offset": 5, "cov": 97}]
    mean, ends = first_row(parts, 2, 3**0.5)
    assert mean == pytest.approx(3)
    np.testing.assert_allclose(
        0.8 * stats.norm.cdf(ends, 2, 2) + 0.2 * stats.norm.cdf(ends, 7, 10), Q, rtol=1e-11
    )
    _, ends = first_row({"distribution": "student-t", "dof": 3, "matrix": 1, "sqrt_cov": 2}, 1)
    np.testing.assert_allclose(ends, stats.t.ppf(Q, 3, 1, 2), rtol=5e-3)


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({"distribution": "poisson"}, lambda x: stats.poisson(np.exp(x))),
        (
            {"distribution": "negative-binomial", "dispersion": 3},
            lambda x: stats.nbinom(3, 3 / (3 + np.exp(x))),
        ),
        ({"distribution": "binomial", "trials": 40}, lambda x: stats.binom(40, special.expit(x))),
        ({"distribution": "bernoulli"}, lambda x: stats.bernoulli(special.expit(x))),
        ({"log_density": POISSON}, lambda x: stats.poisson(np.exp(x))),
    ],
)
def test_counts_have_whole_bounds(keys, law):
    mean, ends = first_row(keys | ({} if "log_density" in keys else {"matrix": 1}), 2, 0.6)
    below = averaged(lambda x: law(x).cdf(np.arange(50)[:, None]), 2, 0.6)
    assert ends.tolist() == np.searchsorted(below, Q).tolist()
    assert mean == pytest.approx(averaged(lambda x: law(x).mean(), 2, 0.6), rel=1e-3)


def test_a_count_under_a_vague_state_is_lognormal():
    mean, ends = first_row({"distribution": "poisson", "matrix": 1}, 0, 10)
    assert mean == pytest.approx(np.exp(50)) and ends[0] == 0
    assert np.log(ends[1]) == pytest.approx(16.449, abs=0.1)


def test_censored_values_pile_up_at_their_limits():
    mean, ends = first_row({"matrix": 1, "cov": 9, "censored": {"lower": -1, "upper": 20}}, 1, 4)
    assert ends.tolist() == [-1, pytest.approx(stats.norm.ppf(0.95, 1, 5))]
    assert mean == pytest.approx(averaged(lambda y: y.clip(-1, 20), 1, 5), rel=1e-5)


def test_noise_that_depends_on_the_state_is_averaged_over_it():
    _, ends = first_row({"matrix": 0, "cov": "exp(x0)"}, 0, 1.5)
    np.testing.assert_allclose(
        averaged(lambda x: special.ndtr(ends[:, None] / np.exp(x / 2)), 0, 1.5), Q, rtol=1e-6
    )
    # The second of two correlated values has its own marginal, and is not conditioned on the first.
    joint = {"matrix": [[1], [1]], "cov": [["4 + 0*exp(x0)", 3], [3, 5]]}
    np.testing.assert_allclose(first_row(joint, 1, 2, p=2)[1], stats.norm.ppf(Q, 1, 3), rtol=1e-6)


def test_a_function_is_not_linearised():
    mean, ends = first_row({"function": "exp(x0 - 2*x1)", "sqrt_cov": 1e-6}, [1, 0], [0.6, 0.4])
    assert mean == pytest.approx(np.exp(1.5), rel=1e-4)
    np.testing.assert_allclose(np.log(ends), stats.norm.ppf(Q, 1), atol=0.01)
    mean, ends = first_row({"function": "hypot(x0, x1)", "sqrt_cov": 0.01}, [2, 1], 1)
    assert mean == pytest.approx(stats.rice(5**0.5).mean(), rel=3e-3)
    np.testing.assert_allclose(ends, stats.rice(5**0.5).ppf(Q), atol=0.04)


def test_only_a_far_tail_may_leave_a_functions_domain():
    root = {"function": "sqrt(x0)", "sqrt_cov": 1e-3}
    np.testing.assert_allclose(first_row(root, 20, 5)[1] ** 2, stats.norm.ppf(Q, 20, 5), atol=0.05)
    assert np.isnan(np.hstack(first_row(root, 5, 5))).all()


@pytest.mark.parametrize("sd", [0.01, 1, 30])
def test_a_log_density_is_integrated(sd):
    mean, ends = first_row({"log_density": "x0 - y0 - exp(x0 - y0)"}, 3, sd)
    assert mean == pytest.approx(3 + np.euler_gamma, abs=0.003 * (1 + sd))
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(
            averaged(lambda x: stats.gumbel_r.cdf(ends[:, None], x), 3, sd), Q, atol=1e-3
        )


def test_a_log_density_far_narrower_than_the_state_keeps_the_states_tails():
    mean, ends = first_row({"log_density": "x0 - y0 - exp(x0 - y0)"}, 0, 1e6)
    assert mean == pytest.approx(np.euler_gamma, abs=1e-3)
    np.testing.assert_allclose(ends, stats.norm.ppf(Q, 0, 1e6), atol=3e4)


@pytest.mark.parametrize(
    ("log_density", "x", "law"),
    [
        (POISSON, 9, stats.poisson(np.exp(9))),
        ("y0*x0 - (y0 + 1)*log1p(exp(x0))", 5, stats.geom(special.expit(-5), -1)),
        ("where(abs(y0 - x0) < 1, -log(2), log(0))", 0.3, stats.uniform(-0.7, 2)),
        ("where(abs(y0 - x0) < 0.1, log(5), log(0))", 5, stats.uniform(4.9, 0.2)),
        ("where(abs(2*y0 + x0 - 30) < 1, 0, log(0))", 4000, stats.uniform(-1985.5, 1)),
        ("where(x0 < y0 < x0 + 0.01, log(100), log(0))", -700, stats.uniform(-700, 0.01)),
        ("where(abs((y0 - x0)/1e11 - 30) < 1, -log(2e11), log(0))", 1e17, stats.uniform(1e17 + 29e11, 2e11)),
        ("log(max(1 - abs(y0 - x0), 0))", 1e5, stats.triang(0.5, 1e5 - 1, 2)),
        ("where(y0 < 0, log(0), -x0 - y0*exp(-x0))", 0, stats.expon()),
        ("-0.7*log(y0) - y0 - lgamma(x0)", 0.3, stats.gamma(0.3)),
    ],
)
def test_a_log_density_may_be_of_large_counts_or_end_abruptly(log_density, x, law):
    mean, ends = first_row({"log_density": log_density}, x)
    assert mean == pytest.approx(law.mean(), rel=0.01)
    np.testing.assert_allclose(law.cdf(ends), law.cdf(law.ppf(Q)), atol=2e-3)
    assert x > 2**53 or (ends % 1 == 0).all() == hasattr(law.dist, "pmf")


def test_small_and_large_counts_of_a_log_density_are_drawn_together():
    model = gmmf.Model(
        states=["x0"],
        observations=["y0"],
        prior={"mean": 0, "cov": 0},
        process={"matrix": 1, "offset": 0.25, "cov": 0},
        measurement={"log_density": POISSON},
    )
    counts = gmmf.simulate(model, trajectories=1, steps=50, seed=0)["y0"].values.ravel()
    mean = np.exp(np.arange(50) / 4)
    assert (counts % 1 == 0).all()
    assert stats.kstest((counts - mean) / np.sqrt(mean), "norm").pvalue > 0.01


def test_one_component_is_not_taken_for_the_mixture():
    result = run(plain(2, measurement=[{"cov": 1}, {"cov": 9}]), [0, 3]).isel(component=0)
    for call in (lambda: result.gmmf.predict_observations(stage="filtered"), result.gmmf.plot_observation):
        with pytest.raises(gmmf.GmmfError, match="one component was selected"):
            call()


def test_a_log_density_of_two_observations_is_refused():
    with pytest.raises(gmmf.ModelError, match="log_density of several observations"):
        first_row({"log_density": "-(y0 - x0)**2 - (y1 - x0)**2"}, 0, 1, p=2)


def test_an_angle_has_its_interval_about_its_mean():
    bearing = {"function": "atan2(x1, x0)", "sqrt_cov": 0.02}
    mean, ends = first_row(bearing, [-100, 1], 1, angles={"y0": 2 * np.pi})
    assert mean == pytest.approx(np.pi - 0.01, abs=1e-5)
    np.testing.assert_allclose(ends, stats.norm.ppf(Q, mean, np.hypot(0.02, 0.01)), atol=1e-4)


def test_under_a_chain_each_quantile_is_where_the_residual_says():
    chain = {"measurement": [[0.95, 0.05], [0.2, 0.8]], "process": [[0.9, 0.1], [0.3, 0.7]]}
    noises = [{"weight": 0.5, "cov": 0.1}, {"weight": 0.5, "cov": 50}]
    model = plain(process=noises, measurement=noises, switching=chain)
    y = [0.1, 0, 9, -8, np.nan]
    result = run(model, y)
    for end, q in zip(result.gmmf.predict_observations(0.9)["interval"].values[-1, 0], Q, strict=True):
        assert run(model, [*y[:-1], end]).gmmf.residuals()[-1].item() == pytest.approx(q, abs=1e-10)
    with pytest.raises(gmmf.GmmfError, match="switching.measurement"):
        result.gmmf.predict_observations(stage="filtered")


def test_simulated_observations_fall_inside_as_often_as_promised():
    model = plain(
        prior={"mean": 2},
        process={"matrix": 0.9, "offset": 0.2, "cov": 0.1},
        measurement=[{"weight": 0.9, "function": "x0**2", "cov": 0.2}, {"weight": 0.1, "cov": 25}],
        nonlinear={"split": "adaptive"},
        reduction={"max_components": 4},
    )
    result = gmmf.filter(gmmf.simulate(model, trajectories=100, steps=15, seed=1), model)
    found = result.gmmf.predict_observations(0.6)
    shares = (result["observed"] < found["interval"]).mean(["trajectory", "step", "observation"])
    np.testing.assert_allclose(shares, [0.2, 0.8], atol=0.035)


def test_own_parameters_gaps_missing_inputs_and_failures():
    model = plain(
        inputs=["r"],
        parameters={"k": {"value": 1, "per": "trajectory", "values": {"1": 3}}},
        prior={"cov": 0},
        process={"cov": "0*dt"},
        measurement={"cov": "k*r*(1 + dt)"},
        output={"every": 1, "forecast": 2},
    )
    y, r = np.zeros((3, 3, 1)), np.array([[1, np.nan, 2], [1, 1, 2], [1, -1, 1]])
    y[0, 1] = np.nan
    result = run(model, y, r=r)
    found = result.chunk(trajectory=2).gmmf.predict_observations(0.9)["interval"]
    assert found.chunks
    variance = (found.sel(bound="upper", observation="y0") / special.ndtri(0.95)) ** 2
    np.testing.assert_allclose(variance, [[1, np.nan, 4, 4, 6], [3, 6, 12, 12, 18], [1, *[np.nan] * 4]])


@pytest.mark.parametrize(("store", "start"), [("mixtures", 0), ("mixtures", 2), ("moments", 0)])
def test_the_fan_chart_is_the_forecast_with_its_noise(store, start):
    noises = [{"weight": 0.9, "cov": 1}, {"weight": 0.1, "cov": 30}]
    result = run(plain(measurement=noises, output={"forecast": 3, "store": store}), [0, 1, 0, 2])
    ax = result.isel(step=slice(start, None)).gmmf.plot_observation(ax=Figure().subplots())
    bands = {band.get_label(): band.get_paths()[0].vertices for band in ax.collections}
    for label, level in (("forecast 95%", 0.95), ("50%", 0.5)):
        ends = result.gmmf.predict_observations(level)["interval"].values[4:]
        np.testing.assert_allclose(np.unique(bands[label][:, 1]), np.sort(ends.ravel()), atol=2e-3)
        assert set(bands[label][:, 0]) == {5, 6, 7}
