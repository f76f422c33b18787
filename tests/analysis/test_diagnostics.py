import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import gmmf
from tests.analysis.built import walk

STICKY = {"switching": {"measurement": [[0.95, 0.05], [0.3, 0.7]]}}
CURVED = {
    "process": [{"function": ["0.8*x + sin(x)"], "cov": 0.3}],
    "measurement": [{"function": ["x + 0.05*x**3"], "cov": 0.5}],
    "nonlinear": {"linearisation": "sigma-point", "split": 7},
}


@pytest.fixture(scope="module")
def tracks():
    return gmmf.simulate(walk(), trajectories=40, steps=100, seed=0)


@pytest.fixture(scope="module")
def result(tracks):
    return gmmf.filter(tracks, walk())


def uniformity(residuals):
    values = residuals.values.ravel()
    return stats.kstest(values[~np.isnan(values)], "uniform").pvalue


@pytest.mark.parametrize("fields", [{}, STICKY, CURVED], ids=["mixture", "switching", "nonlinear"])
def test_residuals_are_uniform_and_uncorrelated_under_the_right_model(fields):
    model = walk(**fields)
    result = gmmf.filter(gmmf.simulate(model, trajectories=40, steps=100, seed=0), model)
    assert uniformity(result.gmmf.residuals()) > 0.01
    assert abs(result.gmmf.residual_autocorrelation(5).mean("trajectory")).max() < 3.5 / np.sqrt(4000)


def test_residuals_show_a_wrong_model(tracks):
    gaussian = gmmf.filter(tracks, walk(measurement=[{"matrix": 1, "cov": 40.9}]))
    assert uniformity(gaussian.gmmf.residuals()) < 1e-20
    stiff = gmmf.filter(tracks, walk(process=[{"matrix": 1, "cov": 0.01}]))
    assert stiff.gmmf.residual_autocorrelation(1).mean() > 0.4


def test_residuals_of_correlated_and_partly_missing_columns_are_independent():
    noise = np.array([[1, 0.9], [0.9, 1]])
    parts = [{"weight": 0.8, "matrix": 1, "cov": noise}, {"matrix": 1, "cov": 30 * noise}]
    model = walk("xy", measurement=parts, output={"store": "moments"})
    tracks = gmmf.simulate(model, trajectories=30, steps=100, seed=2)
    tracks["x"] = tracks["x"].where(np.random.default_rng(0).random((30, 100)) > 0.3)
    found = gmmf.filter(tracks, model).gmmf.residuals()
    x, y = found.sel(observation="x"), found.sel(observation="y")
    assert (x.isnull() == tracks["x"].isnull()).all()
    assert min(uniformity(x), uniformity(y)) > 0.01
    assert abs(xr.corr(x, y)) < 3.5 / np.sqrt(2100)


def test_residuals_use_inputs_and_dates_and_leave_out_added_rows(tmp_path):
    measurement = [{"matrix": 1, "offset": "u", "cov": 1}]
    process = [{"drift": 0, "diffusion": 1}]
    model = walk(
        inputs=["u"],
        process=process,
        measurement=measurement,
        output={"every": 1, "forecast": 2},
        data={"time": "time"},
    )
    time = pd.to_datetime(["2024-01-01 00:00:00", "2024-01-01 00:00:03"])
    gmmf.save(
        gmmf.filter(pd.DataFrame({"time": time, "x": [3.0, 0], "u": [2.0, 1]}), model), tmp_path / "r.nc"
    )
    with xr.open_dataset(tmp_path / "r.nc") as result:
        found = result.gmmf.residuals().values.ravel()
    first, second = stats.norm.cdf(3, 2, np.sqrt(2)), stats.norm.cdf(0, 1.5, np.sqrt(0.5 + 3 + 1))
    np.testing.assert_allclose(found, [first, np.nan, np.nan, second, np.nan, np.nan])


def test_residuals_of_lazy_and_sliced_results(result):
    whole = result.gmmf.residuals()
    lazy = result.chunk(trajectory=15, step=30).gmmf.residuals()
    assert lazy.chunks
    xr.testing.assert_identical(lazy.compute(), whole)
    xr.testing.assert_identical(result.isel(trajectory=3).gmmf.residuals(), whole.isel(trajectory=3))
    np.testing.assert_array_equal(result.gmmf.track(3).gmmf.residuals(), whole[3])
    for steps in (slice(5, None), slice(None, None, -1), 4):
        with pytest.raises(gmmf.GmmfError, match="afterwards|Take the residuals first"):
            result.isel(step=steps).gmmf.residuals()


def test_autocorrelation_closes_the_gaps_in_a_series(tracks):
    gappy = tracks.isel(trajectory=[0]).assign(x=tracks["x"][:1].where(tracks["time"][:1] % 3 > 0))
    result = gmmf.filter(gappy, walk())
    centred = result.gmmf.residuals().dropna("step").values.ravel() - 0.5
    expected = np.correlate(centred, centred, "full")[len(centred) :] / (centred @ centred)
    found = result.chunk().gmmf.residual_autocorrelation(70).values.ravel()
    np.testing.assert_allclose(found, [*expected, *[np.nan] * 4], atol=1e-12)


def test_planted_outliers_are_found():
    x = np.where(np.isin(np.arange(30), [7, 20]), 30.0, 0.1)
    x[12] = np.nan
    tracks = pd.DataFrame({"x": x})
    bad_first = [{"name": "bad", "weight": 0.1, "matrix": 1, "cov": 400}, {"matrix": 1, "cov": 1}]
    for model in (walk(), walk(measurement=bad_first)):
        assert np.flatnonzero(gmmf.filter(tracks, model).gmmf.outliers()).tolist() == [7, 20]
    assert gmmf.filter(tracks, walk()).gmmf.outliers(components="good").sum() == 27
    stiff = walk(process=[{"matrix": 1, "cov": 0}], measurement=[{"matrix": 1, "cov": 9}])
    assert np.flatnonzero(gmmf.filter(tracks, stiff).gmmf.outliers()).tolist() == [7, 20]


def test_costly_merges_are_where_the_cap_joined_distant_modes():
    prior = [{"mean": -10, "cov": 1}, {"mean": 10, "cov": 1}]
    tracks = pd.DataFrame({"x": [0.0, 0, 0]})
    model = walk(prior=prior, measurement=[{"matrix": 1, "cov": 1000}])
    capped = gmmf.filter(tracks, model.updated({"reduction.max_components": 1}))
    assert capped.gmmf.costly_merges().values.tolist() == [[True, False, False]]
    assert not capped.gmmf.costly_merges(stage="predicted").any()
    assert not capped.gmmf.costly_merges(above=50).any()
    assert not gmmf.filter(tracks, model).gmmf.costly_merges().any()
    chosen = gmmf.filter(tracks, model.updated({"reduction.max_components": 1, "reduction.threshold": 10}))
    assert not chosen.gmmf.costly_merges().any()
