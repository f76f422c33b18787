import warnings

import numpy as np
import pandas as pd
import pytest

import gmmf
from gmmf.engine.jobs.run_summary import UNEVEN_TIMES_NOTE
from tests.engine import runs
from tests.models import assert_agrees, plain, run, tracks

WALK = {"drift": 0, "diffusion": 2, "offset": "u"}


@runs.on_untuned_engines
def test_added_rows_equal_empty_rows_and_change_no_other():
    model = plain(inputs=["u"], process=WALK, measurement={"cov": "1 + dt"})
    y, time, u = [1, 2, 4], [0.5, 2, 3.2], [1, -1, 3]
    result = run(model.updated({"output.every": 1, "output.forecast": 1.5}), y, time, u=u, smooth=True)
    assert result.time.values.tolist() == [0.5, 1, 2, 3, 3.2, 4, 4.7]
    assert result.added.values.tolist() == [0, 1, 0, 1, 0, 1, 1]
    without = run(model, y, time, u=u, smooth=True)
    assert_agrees(
        result.isel(step=[0, 2, 4]), {n: without[n] for n in ("smoothed_mean", "log_likelihood")}, 1e-12
    )
    last = without.isel(step=-1)
    forecast = {"smoothed_mean": last.filtered_mean + 3 * 1.5, "smoothed_cov": last.filtered_cov + 2 * 1.5}
    assert_agrees(result.isel(step=-1), forecast | {"log_likelihood": 0}, 1e-12)


def test_the_grid_of_dates_falls_on_round_times():
    model = plain(process={"cov": "dt"}, data={"time_unit": "h"}, output={"every": 6})
    time = np.array(["2020-01-01T05:10", "2020-01-01T12:00", "2020-01-01T19:00"], "datetime64[ns]")
    assert run(model, [0, 0, 0], time).time.dt.hour.values.tolist() == [5, 6, 12, 18, 19]


def test_rounding_adds_no_twin_of_a_row():
    model = plain(process={"cov": "dt"}, output={"every": 0.1})
    assert not run(model, np.zeros(30), np.round(0.1 * np.arange(30), 1)).added.any()


@pytest.mark.parametrize(("cov", "times"), [(1, [2, 4, 6, 8, 10]), ("dt/2", [2, 4, 10])])
def test_a_forecast_takes_the_models_own_steps(cov, times):
    result = run(plain(process={"cov": cov}, output={"forecast": 6}), [0, 0], [2.0, 4])
    assert result.time.values.tolist() == times
    assert result.filtered_cov[-1].item() == pytest.approx(0.6 + 3)


@pytest.mark.parametrize("time", [np.arange(100, dtype="f4") / 10, 1.7e9 + np.arange(100) / 10])
def test_coarsely_stored_times_get_no_extra_steps(time):
    assert not run(plain(output={"every": 0.1}), np.zeros(100), time).added.any()


@pytest.mark.parametrize(("time", "added"), [([1], [2, 3, 4]), ([1, 2, 3, 10], [11, 12, 13]), ([0, 7], [14])])
def test_a_forecast_without_dt_takes_steps_of_the_usual_length(time, added):
    result = run(plain(output={"forecast": 3}), np.zeros(len(time)), np.array(time, float))
    assert result.time.values.tolist() == time + added


@runs.on_untuned_engines
def test_added_rows_do_not_move_the_sensors_chain():
    fields = {
        "measurement": [{"cov": 1}, {"cov": 50}],
        "switching": {"measurement": [[0.9, 0.1], [0.4, 0.6]]},
    }
    model = plain(process={"drift": 0, "diffusion": 1}, **fields, reduction={"threshold": 0})
    result = run(model.updated({"output.every": 1}), [9, 1, 2], [0.0, 3, 5], smooth=True)
    expected = run(model, [9, 1, 2], [0.0, 3, 5], smooth=True).smoothed_measurement_probability
    np.testing.assert_allclose(result.smoothed_measurement_probability[[0, 3, 5]], expected, atol=1e-12)
    assert result.smoothed_measurement_probability[[1, 2, 4]].isnull().all()


def test_too_fine_a_grid_is_refused():
    with pytest.raises(gmmf.ModelError, match=r"output\.every"):
        run(plain(output={"every": 1e-9}), [0, 0])


@pytest.mark.usefixtures("small_memory")
@pytest.mark.parametrize("lazy", [False, True])
def test_rows_that_no_memory_holds_are_refused_by_their_cause(lazy):
    data = tracks([0, 0], [0, 10.0])
    model = plain(measurement=[{}, {}], output={"every": 1e-6})
    with pytest.raises(
        gmmf.ModelError, match=r"from 0.0 to 10.0, so output.every = 1e-06 would add 9,9.* GB"
    ):
        gmmf.filter(data.chunk() if lazy else data, model)


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize(("last_step", "uneven"), [(2, False), (3, True)])
def test_uneven_steps_are_those_within_a_trajectory_whatever_the_blocks(tmp_path, workers, last_step, uneven):
    steps = np.tile([[1], [2]], (8, 40))
    steps[-1, -1] = last_step
    frame = pd.DataFrame({"trajectory": np.arange(16).repeat(40), "time": steps.cumsum(1).ravel(), "y0": 0})
    model = plain(2, measurement=[{}, {}])
    summary = runs.run(model, runs.csv(frame, tmp_path / "in.csv"), tmp_path / "out.nc", workers=workers)
    assert (UNEVEN_TIMES_NOTE in summary.notes) == uneven
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gmmf.filter(frame, model, workers=workers)
    assert (UNEVEN_TIMES_NOTE in [str(warning.message) for warning in caught]) == uneven
