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


def dated(dates, unit, zone=None, *, process=None, **output):
    """Return a model that counts its steps, and rows at these local dates."""
    data = {"time_unit": unit} | ({"time_zone": zone} if zone else {})
    process = process or {"offset": 1, "cov": 0}
    model = plain(prior={"cov": 0}, process=process, measurement={"cov": 1e6}, data=data, output=output)
    return model, pd.DataFrame({"time": dates.astype(str), "y0": 0.0})


def local_times(result, zone):
    return pd.DatetimeIndex(result.time[0].values, tz="UTC").tz_convert(zone).tz_localize(None).tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("with_grid", [False, True])
@pytest.mark.parametrize(
    ("start", "freq", "unit", "step", "zone"),
    [
        ("2024-01-01", "7D", "d", 7, None),
        ("2024-01-01", "7D", "week", 1, "America/New_York"),
        ("2024-03-01", "D", "d", 1, "Europe/Berlin"),
        ("2024-10-15 09:30", "D", "h", 24, "Europe/Berlin"),
        ("2022-01-01", "MS", "month", 1, "Europe/Berlin"),
        ("2022-01-31 20:00", "ME", "month", 1, "America/Los_Angeles"),
        ("2022-01-01", "QS", "quarter", 1, "Australia/Sydney"),
    ],
)
def test_aligned_rows_continue_the_local_calendar(start, freq, unit, step, zone, with_grid):
    dates = pd.date_range(start, periods=36, freq=freq)
    model, frame = dated(
        dates[:30], unit, zone, align="data", forecast=6 * step, every=step if with_grid else None
    )
    result = gmmf.filter(frame.drop([7, 12, 13]) if with_grid else frame, model)
    assert local_times(result, zone or "UTC") == dates.tolist()
    assert result.predicted_mean[0, :, 0].values.tolist() == list(range(36))


@pytest.mark.parametrize("in_utc", [False, True])
def test_months_are_whole_in_a_zone_and_for_dates_that_were_not_read_in_it(in_utc):
    dates, zone = pd.date_range("2022-01-01", periods=24, freq="MS"), "America/New_York"
    model, frame = dated(dates[:12], "month", zone, process={"offset": "dt", "cov": 0}, every=1, forecast=12)
    result = gmmf.filter(frame.assign(time=frame.time + "T00:00" + "Z" * in_utc), model)
    assert local_times(result, "UTC" if in_utc else zone) == dates.tolist()
    assert result.predicted_mean[0, :, 0].values.tolist() == list(range(24))


@pytest.mark.parametrize(
    ("start", "every", "hours"),
    [
        ("2024-10-27 00:30", 1, [0, 1, 2, 2, 3]),
        ("2024-03-31 00:30", 1, [0, 1, 3, 4, 5]),
        ("2024-10-25 02:30", 24, [2, 2, 2, 2, 2]),
        ("2024-03-29 02:30", 24, [2, 2, 3, 2, 2]),
    ],
)
def test_a_grid_has_no_hole_or_twin_where_the_clocks_change(start, every, hours):
    model, frame = dated(
        pd.DatetimeIndex([start]), "h", "Europe/Berlin", align="data", every=every, forecast=4 * every
    )
    assert [time.hour for time in local_times(gmmf.filter(frame, model), "Europe/Berlin")] == hours


@pytest.mark.parametrize(
    ("time", "cov", "output", "warns"),
    [
        ([1, 3, 7], 1, {}, True),
        ([1, 3, 7], "dt", {}, True),
        ([0.5, 1.5, 2.5], 1, {}, True),
        ([0.5, 1.5, 2.5], "dt", {}, False),
        ([1, 2, 3], 1, {}, False),
        ([1, 3.3, 7], "dt", {}, False),
        ([1], "dt", {}, False),
        ([1, 3, 7], 1, {"align": "epoch"}, False),
    ],
)
def test_a_grid_that_falls_between_regular_rows_names_align(tmp_path, time, cov, output, warns):
    model = plain(process={"cov": cov}, output={"every": 2} | output)
    frame = pd.DataFrame({"time": time, "y0": 0.0})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gmmf.filter(frame, model)
    assert any("output.align" in str(each.message) for each in caught) == warns
    summary = runs.run(model, runs.csv(frame, tmp_path / "in.csv"), tmp_path / "out.nc")
    assert ("output.align" in str(summary.notes)) == warns
