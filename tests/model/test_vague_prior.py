"""The blocks' default prior, against generalised least squares, which has no prior at all."""

import numpy as np
import pandas as pd
import pytest
import scipy

import gmmf

pytestmark = pytest.mark.filterwarnings("ignore:No time column")

ROWS = 60
TIME = np.arange(ROWS, dtype=float)
STEP = 1.0 * (TIME >= 40)
OUTLIERS = [{"sqrt_cov": "noise"}, {"weight": 0.05, "sqrt_cov": "20*noise"}]


def series(seed=0):
    rng = np.random.default_rng(seed)
    walk = np.cumsum(rng.normal(0, 0.3, ROWS))
    return 500 + 2 * TIME + 80 * np.sin(np.pi * TIME / 6) + 40 * STEP + walk + rng.normal(size=ROWS)


def structural(unit=1.0, noise=1.0, measurement=OUTLIERS[:1], period=12.0, **more):
    return gmmf.Model(
        observations=["y"],
        parameters={"noise": {"value": noise * unit, "fit": True, "min": 0}},
        block=[
            {"kind": "trend", "sd": 0.3 * unit * (12 / period) ** 0.5, "slope_sd": 0},
            {"kind": "season", "period": period, "harmonics": 1},
            {"kind": "regression", "inputs": ["x"]},
        ],
        measurement=measurement,
        **more,
    )


def least_squares(y, x, noise=1.0):
    """Return the slope and the effect, their sds, and the log-likelihood at the best starting values."""
    design = np.column_stack([TIME, x, TIME**0, np.sin(np.pi * TIME / 6), np.cos(np.pi * TIME / 6)])
    cov = 0.09 * np.minimum.outer(TIME, TIME) + noise**2 * np.eye(ROWS)
    error = np.linalg.inv(design.T @ np.linalg.solve(cov, design))
    best = error @ design.T @ np.linalg.solve(cov, y)
    return (
        best[:2],
        np.sqrt(np.diag(error))[:2],
        scipy.stats.multivariate_normal(design @ best, cov).logpdf(y),
    )


def moments(result, stage="smoothed"):
    cov = result[f"{stage}_cov"].values[0]
    return result[f"{stage}_mean"].values[0], np.sqrt(np.diagonal(cov, axis1=1, axis2=2))


@pytest.mark.parametrize(
    ("unit", "x_unit", "x_shift", "hour"),
    [
        (1, 1, 0, 1),
        (1e-9, 1, 0, 1),
        (1e12, 1, 0, 1),
        (1e12, 1e12, 0, 3600),
        (1e-9, 1e-9, 0, 1e-7),
        (1, 1e9, 0, 1e9),
        (1e6, 1, 2000, 1),
        (1, 1 / 365, 2000, 1),
        (1, 60, 1.7e9, 1),
    ],
)
def test_the_estimates_are_those_of_least_squares_in_any_units(unit, x_unit, x_shift, hour):
    y = series()
    data = pd.DataFrame({"time": TIME * hour, "y": y * unit, "x": STEP * x_unit + x_shift})
    mean, sd = moments(gmmf.smooth(data, structural(unit, period=12 * hour)))
    wanted, wanted_sd, _ = least_squares(y, STEP)
    units = unit / np.array([hour, x_unit])
    assert abs((mean[:, [1, 4]] / units - wanted) / wanted_sd).max() < 1e-3
    assert abs(sd[:, [1, 4]] / units / wanted_sd - 1).max() < 1e-3


@pytest.mark.parametrize("unit", [1e-9, 1e12])
@pytest.mark.parametrize("y", [[7.0], [0.0], [7.0] * 9, [7, 7 + 1e-12, 7, 7], [np.nan, np.nan, 3.0]])
def test_a_track_that_gives_no_scale_has_the_noise_of_its_mean(unit, y):
    model = gmmf.Model(
        observations=["y"], block=[{"kind": "level", "sd": 0}], measurement=[{"sqrt_cov": unit}]
    )
    mean, sd = moments(gmmf.smooth(pd.DataFrame({"y": np.multiply(y, unit)}), model))
    assert np.allclose(mean / unit, np.nanmean(y), atol=1e-4)
    assert np.allclose(sd / unit, np.isfinite(y).sum() ** -0.5, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
@pytest.mark.parametrize("gain", [1e-6, 1, 1e3])
def test_the_users_own_matrix_has_a_vague_prior_too(unit, gain):
    y = 1e4 + np.random.default_rng(0).normal(size=9)
    measurement = [{"matrix": [[gain]], "sqrt_cov": unit}]
    model = gmmf.Model(observations=["y"], block=[{"kind": "level", "sd": 0}], measurement=measurement)
    mean, sd = moments(gmmf.smooth(pd.DataFrame({"y": y * unit}), model))
    assert np.allclose(mean * gain / unit, y.mean(), rtol=0, atol=3e-4) and np.allclose(
        sd * gain / unit, 1 / 3
    )


@pytest.mark.parametrize("slope", [2, 1e4, 1e6])
def test_outlier_components_give_what_a_wide_written_prior_does(slope):
    y = np.random.default_rng(0).normal(size=14)
    y[6] += 30

    def smoothed(y, **prior):
        block = {"kind": "trend", "sd": 0.3, "slope_sd": 0.01, **prior}
        model = gmmf.Model(observations=["y"], parameters={"noise": 1}, block=[block], measurement=OUTLIERS)
        return moments(gmmf.smooth(pd.DataFrame({"y": y}), model))

    line = slope * np.column_stack([np.arange(14), np.ones(14)])
    (mean, sd), (wanted, wanted_sd) = smoothed(y + line[:, 0]), smoothed(y, prior_mean=0, prior_sd=1e5)
    assert abs((mean - line - wanted) / wanted_sd).max() < 1e-3 and np.allclose(sd, wanted_sd, rtol=1e-3)


@pytest.mark.parametrize(("unit", "shift"), [(1, 2000), (1e-9, 0), (1e12, 0)])
def test_a_poisson_regression_follows_its_regressor(unit, shift):
    counts = np.random.default_rng(0).poisson(np.exp(2 + 0.05 * TIME))
    blocks = [{"kind": "level", "sd": 0}, {"kind": "regression", "inputs": ["x"]}]
    model = gmmf.Model(observations=["y"], block=blocks, measurement=[{"distribution": "poisson"}])
    (mean, sd), (wanted, wanted_sd) = (
        moments(gmmf.smooth(pd.DataFrame({"y": counts, "x": x}), model)) for x in (TIME * unit + shift, TIME)
    )
    assert abs((mean[:, 1] * unit - wanted[:, 1]) / wanted_sd[:, 1]).max() < 1e-3
    design = np.column_stack([TIME**0, TIME / 60])
    best = scipy.optimize.root(lambda b: design.T @ (counts - np.exp(design @ b)), [2, 3]).x[1] / 60
    assert abs(mean[-1, 1] * unit - best) < 0.1 * sd[-1, 1] * unit


def test_a_prior_that_the_user_wrote_stays_as_written():
    blocks = [
        {"kind": "level", "sd": 0, "prior_mean": 3, "prior_sd": 2},
        {"kind": "regression", "inputs": ["x"]},
    ]
    model = gmmf.Model(observations=["y"], block=blocks, measurement=[{"cov": 1}])
    first = gmmf.filter(pd.DataFrame({"y": [1.0, 2], "x": [5.0, 6]}), model).isel(trajectory=0, step=0)
    assert first.predicted_mean[0] == 3 and np.allclose(first.predicted_cov[0], [4, 0])


@pytest.mark.parametrize("measurement", [OUTLIERS[:1], OUTLIERS])
def test_only_the_rows_that_settle_the_prior_have_no_residual(measurement):
    late = 1.0 * (np.arange(200) >= 150)
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=200), "x": late})
    residuals = gmmf.filter(data, structural(measurement=measurement)).gmmf.residuals()
    assert np.flatnonzero(residuals.isnull()).tolist() == [0, 1, 2, 3, 150]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_aic_and_bic_count_the_starting_values_at_their_best(unit):
    data = pd.DataFrame({"y": series() * unit, "x": STEP})
    fitted = gmmf.fit(data, structural(unit, noise=2))
    profile = least_squares(series(), STEP, fitted.parameters["noise"] / unit)[2] - ROWS * np.log(unit)
    assert fitted.aic == pytest.approx(2 * 6 - 2 * profile, abs=1e-3)
    assert fitted.bic == pytest.approx(np.log(ROWS) * 6 - 2 * profile, abs=1e-3)
    assert fitted.log_likelihood == pytest.approx(float(gmmf.filter(data, fitted.model).log_likelihood.sum()))


def test_an_effect_that_the_data_leaves_vague_is_no_parameter():
    with_effect = gmmf.fit(pd.DataFrame({"y": series(), "x": 0.0}), structural())
    fields = structural().fields
    without = gmmf.fit(pd.DataFrame({"y": series()}), gmmf.Model(**fields | {"block": fields["block"][:2]}))
    assert with_effect.aic == pytest.approx(without.aic, abs=1e-3)


def test_a_measurement_without_noise_gains_nothing_from_its_first_row():
    y = pd.DataFrame({"y": np.cumsum(np.random.default_rng(0).normal(size=100))})

    def aic(noise):
        parameters = {"q": {"value": 1, "fit": True, "min": 0}}
        blocks, measurement = [{"kind": "level", "sd": "q"}], [{"sqrt_cov": noise}]
        return gmmf.fit(
            y, gmmf.Model(observations=["y"], parameters=parameters, block=blocks, measurement=measurement)
        ).aic

    assert aic(0) == pytest.approx(aic(1e-3), abs=0.01)
