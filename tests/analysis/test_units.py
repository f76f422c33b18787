"""Every answer about a result follows the units of the data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import gmmf
from gmmf.analysis import accuracy
from gmmf.analysis.export.writing import write_export
from gmmf.analysis.plots.figures import new_figure
from gmmf.read.sources import open_source
from gmmf.study.summary import _format_interval
from tests.analysis.built import one

SCALES = pytest.mark.parametrize("k", [1e-9, 1e12])
MEASUREMENTS = {
    "outliers": [
        {"weight": 0.8, "matrix": [1, 0], "sqrt_cov": "k"},
        {"matrix": [1, 0], "offset": "2 * k", "sqrt_cov": "5 * k"},
    ],
    "function": [{"function": ["x + 0.3 * k * sin(x / k)"], "sqrt_cov": "k"}],
    "censored": [{"matrix": [1, 0], "sqrt_cov": "k", "censored": {"lower": "-k"}}],
    "log_density": [{"log_density": "(x - y) / k - exp((x - y) / k) - log(k)"}],
}
TRUTH = np.random.default_rng(0).normal(size=(8, 2))


def data(k):
    return pd.DataFrame({"time": np.arange(6.0), "y": k * np.array([0.3, -1, 4, 1.5, -0.4, 2.2])})


def model(k, kind="outliers", **output):
    return gmmf.Model(
        states=["x", "v"],
        observations=["y"],
        parameters={"k": k},
        prior=[{"mean": 0, "sqrt_cov": ["3 * k", "k"]}],
        process=[{"matrix": [[1, 1], [0, 0.8]], "sqrt_cov": ["0.5 * k", "0.2 * k"]}],
        measurement=MEASUREMENTS[kind],
        output={"forecast": 2, **output},
    )


def answers(k, kind, precision):
    """Return each answer, converted back to the units in which k is 1."""
    result = gmmf.smooth(data(k), model(k, kind, precision=precision))
    ask, grid = result.gmmf, k * np.linspace(-3, 3, 5)
    truth = xr.DataArray(k * TRUTH[None], dims=("trajectory", "step", "state"), coords={"state": ["x", "v"]})
    scores, modes, predicted = ask.metrics(truth), ask.modes("x"), ask.predict_observations()
    found = {
        "quantile": ask.quantile([1e-6, 0.3, 0.99]) / k,
        "cdf": ask.cdf("x", grid),
        "density": ask.density({"x": grid, "v": grid / 3}) * k**2,
        "mode": modes["location"][..., 0] / k,
        "peak": modes["density"][..., 0] * k,
        "sample": ask.sample(3) / k,
        "predicted": predicted["mean"] / k,
        "interval": predicted["interval"] / k,
        "rmse": scores["rmse"] / k,
        "nees": scores["nees"],
        "coverage": scores["coverage"],
        "log_score": scores["log_score"] + 2 * np.log(k),
    }
    if kind in ("outliers", "function"):  # The others' residuals are drawn at random.
        found["residuals"] = ask.residuals()
    return found


@pytest.mark.parametrize("kind, precision", [*((k, "double") for k in MEASUREMENTS), ("outliers", "single")])
def test_the_accessors_answers_follow_the_units(kind, precision):
    expected = answers(1.0, kind, precision)
    for k in (1e-9, 1e12):
        for name, found in answers(k, kind, precision).items():
            np.testing.assert_allclose(found, expected[name], rtol=1e-3, atol=1e-3, err_msg=f"{name}, {k}")


@pytest.mark.parametrize("k", [1e-18, 1e-9, 1e12, 1e18])
def test_one_states_units_do_not_make_another_certain(k):
    """A regression's coefficient, an angle or a log stays as it is when the level is rescaled."""
    factor, mean, point = np.array([[1, 0.005], [0, 0.01]]), np.array([2, 0.1]), np.array([2.5, 0.12])
    result = one([(1, mean * [k, 1], factor * [k, 1])], ("x", "b"))
    normal = stats.multivariate_normal(mean, factor.T @ factor)
    assert result.gmmf.density({"x": [k * point[0]], "b": [point[1]]}).item() * k == pytest.approx(
        normal.pdf(point)
    )
    scores = result.gmmf.metrics(xr.DataArray(point * [k, 1], coords={"state": ["x", "b"]}))
    assert scores["nees"].item() == pytest.approx((np.linalg.solve(factor.T, point - mean) ** 2).sum())
    assert scores["log_score"].item() + np.log(k) == pytest.approx(normal.logpdf(point))


@SCALES
@pytest.mark.parametrize("states", [["x", "v"], ["v", "x"]])
def test_a_state_that_is_measured_exactly_is_certain_even_at_zero(k, states):
    order = slice(None, None, 1 if states[0] == "x" else -1)
    process = {"matrix": [[1, 0.7], [0, 0.9]], "cov": k**2 * np.array([[0.37, 0.1], [0.1, 0.21]])}
    exact = gmmf.Model(
        states=states,
        observations=["x"],
        prior=[{"mean": 0, "cov": k**2}],
        process=[{key: np.array(value)[order, order] for key, value in process.items()}],
        measurement=[{"matrix": [1, 0][order], "cov": 0}],
    )
    x = k * np.array([0, 1, 0, 0, 3, 0, 0, 2, 0]) / 3
    result = gmmf.smooth(pd.DataFrame({"time": np.arange(9), "x": x}), exact)
    truth = xr.DataArray(
        [np.c_[x, 0 * x]], dims=("trajectory", "step", "state"), coords={"state": ["x", "v"]}
    )
    both, alone = result.gmmf.metrics(truth), result.gmmf.metrics(truth.sel(state=["v"]))
    for name in ("nees", "log_score"):
        assert both[name].item() == pytest.approx(alone[name].item())


@SCALES
@pytest.mark.parametrize("plot", ["state", "density", "observation", "track", "mixture"])
def test_a_plots_limits_follow_the_units(k, plot):
    def limits(k):
        draw = getattr(gmmf.smooth(data(k), model(k)).gmmf, f"plot_{plot}")
        ax = draw(ax=new_figure(8, 4).subplots())
        return np.array(ax.get_xlim() if plot == "mixture" else ax.get_ylim()) / k

    np.testing.assert_allclose(limits(k), limits(1.0), rtol=1e-5)


@SCALES
def test_the_plot_of_a_point_mass_follows_the_units(k):
    ax = one([(1, 5 * k, 0)]).gmmf.plot_mixture(ax=new_figure(8, 4).subplots())
    np.testing.assert_allclose(ax.get_xlim(), [4.5 * k, 5.5 * k])


@SCALES
def test_an_export_keeps_its_digits(k, tmp_path):
    def exported(k):
        gmmf.save(gmmf.smooth(data(k), model(k)), tmp_path / "result.nc")
        write_export(tmp_path / "result.nc", tmp_path / "result.csv")
        return pd.read_csv(tmp_path / "result.csv").filter(regex="^[xvy]_") / k

    pd.testing.assert_frame_equal(exported(k), exported(1.0), rtol=1e-7)


@SCALES
@pytest.mark.parametrize("kind", ["outliers", "function"])
def test_the_accuracy_check_is_the_same_in_any_units(k, kind):
    def measured(k):
        found = accuracy.measure(open_source(data(k), model(k, kind)), model(k, kind))
        return [(each.nats_off, each.rms_shift, each.max_shift) for each in found.refinements]

    np.testing.assert_allclose(measured(k), measured(1.0), atol=1e-4)


def test_a_studys_mean_keeps_the_digits_of_its_interval():
    assert _format_interval(1.23456, 1.23456 + 0.0012, "") == "1.2346 ± 0.0012"
    assert _format_interval(1.23456e-9, (1.23456 + 0.0012) * 1e-9, "") == "1.2346e-09 ± 1.2e-12"
    assert _format_interval(1.23456e12, (1.23456 + 0.0012) * 1e12, "") == "1.2346e+12 ± 1.2e+09"
