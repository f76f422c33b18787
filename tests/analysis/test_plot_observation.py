"""Observations are drawn on their own scale, beside what the states imply."""

import gc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import gmmf
from gmmf.analysis.plots.figures import new_figure, trajectory_figure
from tests.models import plain, run

TRIALS = np.array([4.0, 9, 6, 12])


def smoothed(measurement, y=(2, 5, np.nan, 3), **fields):
    model = gmmf.Model(
        states=["x"],
        observations=["y"],
        inputs=["n"],
        prior={"mean": 0, "cov": 1},
        process={"matrix": 1, "cov": 0.1},
        measurement=measurement,
        **fields,
    )
    return gmmf.smooth(pd.DataFrame({"time": [1.0, 2, 3, 4], "y": y, "n": TRIALS}), model)


def lines(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def drawn(result):
    return lines(result.gmmf.plot_observation(ax=new_figure(8, 3).subplots()))


@pytest.mark.parametrize("store", ["mixtures", "moments"])
@pytest.mark.parametrize(
    ("measurement", "link"),
    [
        ({"distribution": "poisson", "matrix": 1, "offset": "log(n)"}, lambda x: TRIALS * np.exp(x)),
        ({"distribution": "binomial", "matrix": 1, "trials": "n"}, lambda x: TRIALS * expit(x)),
        ({"matrix": "n", "offset": "t", "cov": 1}, lambda x: TRIALS * x + [1, 2, 3, 4]),
        ({"function": "3 * exp(x / 9)", "cov": 1}, lambda x: 3 * np.exp(x / 9)),
    ],
)
def test_the_line_is_the_measurement_at_the_median_state(measurement, link, store):
    result = smoothed(measurement, output={"store": store})
    found = drawn(result)
    np.testing.assert_array_equal(found["observed"], [2, 5, np.nan, 3])
    median = result.gmmf.quantile(0.5) if store == "mixtures" else result.smoothed_mean
    assert found["expected, smoothed"] == pytest.approx(link(median.values.ravel()), rel=0.02)


def test_with_dates_t_counts_from_the_trajectorys_first_row():
    dates = np.datetime64("2026-01-01", "ns") + np.arange(4) * np.timedelta64(1, "s")
    model = plain(measurement={"offset": "100 * t"}, output={"forecast": 2})
    result = run(model, [0, 100, 200, 300], dates)
    fan = result.gmmf.plot_observation(ax=new_figure(8, 3).subplots()).collections[0]
    assert fan.get_label() == "forecast 95%"
    assert set(fan.get_paths()[0].vertices[:, 1].round(-2)) == {400, 500}
    assert drawn(result.isel(step=slice(2)))["expected, filtered"] == pytest.approx([0, 100], abs=0.1)
    assert list(drawn(result.isel(step=slice(2, None)))) == ["observed"]


def test_dt_runs_from_the_last_row_of_data():
    known = {"prior": {"mean": 10, "cov": 0}, "process": {"cov": "0 * dt"}}
    result = run(plain(**known, measurement={"matrix": "dt"}, output={"every": 1}), [0, 30, 20], [0, 3, 5])
    np.testing.assert_allclose(drawn(result)["expected, filtered"], [0, 10, 20, 30, 10, 20])
    sliced = drawn(result.isel(step=slice(2, None)))["expected, filtered"]
    np.testing.assert_allclose(sliced, [np.nan, np.nan, 10, 20])


def test_noise_that_depends_on_the_state_is_drawn():
    result = smoothed({"matrix": 0, "sqrt_cov": "3 * exp(x / 9)"})
    sd = 3 * np.exp(result.smoothed_mean.values.ravel() / 9)
    assert drawn(result)["95% of the noise"] == pytest.approx(-1.96 * sd, rel=0.02)


def test_a_log_density_has_the_data_alone():
    assert list(drawn(smoothed({"log_density": "x - y - exp(x - y)"}))) == ["observed"]


def test_the_data_is_drawn_when_the_file_of_a_table_is_gone(tmp_path):
    xr.Dataset({"z": ("a", [0.0, 1, 9])}, {"a": [-9, 0, 9]}).to_netcdf(tmp_path / "map.nc")
    tables = {"ground": {"file": str(tmp_path / "map.nc"), "variable": "z"}}
    result = smoothed({"function": "ground(x)", "cov": 9}, tables=tables)
    (tmp_path / "map.nc").unlink()
    gc.collect()  # Or the table is still in memory.
    assert list(drawn(result)) == ["observed"]


def test_an_angle_is_drawn_on_one_turn():
    found = drawn(smoothed({"matrix": 1, "offset": 180, "cov": 4}, [179, -179, 178, -178], angles={"y": 360}))
    assert np.ptp([found["observed"], found["expected, smoothed"]]) == pytest.approx(4)


def test_the_overview_shows_counts_apart_from_their_log_mean():
    counts, state = trajectory_figure(smoothed({"distribution": "poisson", "matrix": 1}), None).axes[:2]
    assert (counts.get_ylabel(), state.get_ylabel()) == ("y", "x")
    assert "observed" in lines(counts) and "observed" not in lines(state)
