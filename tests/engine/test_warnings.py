"""A run says when not to trust it, and otherwise keeps quiet."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmmf
from gmmf.analysis import accuracy
from gmmf.engine.health.outlier_rates import OutlierRates
from gmmf.kernels import cusum
from gmmf.read.sources import open_source
from tests.engine import runs
from tests.models import example, plain, run

ROBUST = plain(
    process={"cov": 0.01}, measurement=[{"name": "good"}, {"name": "wild", "weight": 0.02, "cov": 1e4}]
)
TAYLOR = {"nonlinear.linearisation": "taylor", "nonlinear.split": "none"}
BEARINGS = plain(
    2,
    angles={"y0": 2 * np.pi},
    prior={"mean": [100, 100], "cov": 2500},
    process={"offset": [5, 0], "cov": 0.01},
    measurement={"function": "atan2(x1, x0)", "cov": 1e-4},
)


def warnings_of(model, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gmmf.GmmfWarning)
        return gmmf.filter(data, model)["warning"].values


def drawn(model, trajectories=30, steps=80):
    return gmmf.simulate(model, trajectories=trajectories, steps=steps, seed=3)


def noise(rows):
    return np.random.default_rng(0).normal(size=rows)


@pytest.mark.parametrize(
    "model",
    [plain(2, 2), ROBUST, *map(example, ("manoeuvre", "level", "paper-2", "paper-4", "vessel"))],
    ids=repr,
)
@runs.on_untuned_engines
def test_data_from_the_model_raises_no_warning(model):
    assert set(warnings_of(model, drawn(model))) == {""}


def test_outliers_that_persist_as_the_chain_says_raise_no_warning():
    model = gmmf.Model(**ROBUST.fields, switching={"measurement": [[0.98, 0.02], [0.05, 0.95]]})
    data = drawn(model)
    assert set(warnings_of(model, data)) == {""}
    assert any("lost" in text for text in warnings_of(ROBUST, data))


def test_the_chart_of_innovations_is_the_cusum_of_the_likelihood_ratio():
    from scipy.stats import norm

    y = 2.5 * noise(60)
    y[7] = np.nan
    for model in (plain(), plain(process=[{}, {}])):  # The Kalman kernel, and the mixture's.
        result = run(model, y)
        mean, deviation = result.predicted_mean[:, 0], np.sqrt(result.predicted_cov[:, 0, 0] + 1)
        total = worst = 0
        for ratio in np.nan_to_num(norm.logpdf(y, mean, 3 * deviation) - norm.logpdf(y, mean, deviation)):
            worst = max(worst, total := max(total + min(ratio, 8), 0))
        assert result.monitor[cusum.INNOVATIONS * cusum.CELLS + cusum.PEAK] == pytest.approx(worst)


@runs.on_untuned_engines
def test_a_lost_track_is_named_by_its_rows():
    y = noise(50) + 200 * (np.arange(50) >= 30)
    (text,) = run(ROBUST, y, 10.0 * np.arange(50)).warning.item().split("\n")
    assert text.startswith("rows 31 to 50 (time 300 to 490): the track seems lost: 20 of 20 rows")
    assert "'wild'" in text and "process noise" in text


@runs.on_untuned_engines
def test_too_many_outliers_are_counted():
    y = noise(200) + 100 * (np.arange(200) % 4 == 1)
    assert re.search("50 of 19. rows .* far more than the model allows", run(ROBUST, y).warning.item())


@runs.on_untuned_engines
def test_one_wild_row_raises_a_warning_only_where_the_model_has_no_outliers():
    y = noise(20) + 1e4 * (np.arange(20) == 19)
    assert run(plain(), y).warning.item().startswith("row 20 (time 20): the innovations are far larger")
    assert run(ROBUST, y).warning.item() == ""


def test_added_rows_count_in_the_rows_named():
    y = noise(10) + 1e4 * (np.arange(10) == 9)
    model = plain(process={"cov": "dt"}, output={"every": 0.5, "forecast": 3})
    assert run(model, y).warning.item().startswith("row 19 (time 10): ")


@pytest.mark.parametrize(
    ("model", "changes", "words"),
    [
        (example("paper-4"), TAYLOR, 'nonlinear.split = "adaptive"'),
        (example("paper-4"), {"nonlinear.tolerance": 30}, "Lower nonlinear.tolerance"),
        (BEARINGS, {}, "the linearisation is far off"),
        (example("paper-4"), {"reduction.max_components": 2}, "cap is too low"),
        (example("manoeuvre"), {"reduction.max_components": 1, "output.store": "moments"}, "cap is too low"),
    ],
)
@runs.on_untuned_engines
def test_settings_that_are_too_loose_are_named_on_most_tracks(model, changes, words):
    assert np.mean([words in text for text in warnings_of(model.updated(changes), drawn(model))]) > 0.5


def test_python_warns_once_with_the_trajectories_named():
    frame = pd.DataFrame({"trajectory": np.repeat(list("abc"), 3), "y0": [0, 0, 0, 0, 0, 1e3, 0, 0, 0]})
    with pytest.warns(gmmf.GmmfWarning, match=r"1 of 3 trajectories may be wrong.*\n  b, row 3 ") as caught:
        gmmf.smooth(frame, plain())
    assert sum("may be wrong" in str(each.message) for each in caught) == 1


@pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
@pytest.mark.parametrize("late", [False, True])
@runs.on_untuned_engines
def test_an_alarm_across_a_resumption_is_diagnosed_as_in_one_run(tmp_path, late):
    frame = pd.DataFrame(
        {"trajectory": "a", "time": np.arange(40.0), "y0": noise(40) + 200 * (np.arange(40) > 30)}
    )
    first = (frame.time < 35) & ((frame.time != 10) | (not late))
    model, output = ROBUST.updated({"output.forecast": 2}), tmp_path / "out.nc"
    assert not runs.run(model, runs.csv(frame[first], tmp_path / "a.csv"), output).warned
    summary = runs.run(model, runs.csv(frame[~first], tmp_path / "b.csv"), output, resume=output)
    assert summary.warned == 1 and "rows 32 to 40" in xr.load_dataset(output).warning.item()
    runs.assert_as_one_run(output, frame, model)


def test_the_well_log_is_told_that_its_cap_is_too_low_and_what_will_do(shared, monkeypatch):
    monkeypatch.setenv("GMMF_KERNELS", "tuned")  # So much work at high caps pays for it.
    model, data = gmmf.load_model(shared / "models/well-log.toml"), shared / "data/series/well-log.csv"
    assert "cap is too low" in warnings_of(model, data).item()
    found = accuracy.measure(open_source(data, model), model)
    assert -19 < found.refinements[0].nats_off < -17.5
    assert found.suggested.log_likelihood == pytest.approx(-37895.3, abs=1)
    assert "cap is too low" not in warnings_of(model.updated(found.suggested.changes), data).item()


def test_the_suggestion_for_a_nonlinear_model_brings_its_errors_to_what_it_claims():
    model = example("paper-4").updated(TAYLOR)
    data = drawn(model, 6, 40)
    found = accuracy.measure(open_source(data, model), model)
    assert found.suggested.changes["nonlinear.split"] == "adaptive" and found.refinements[0].nats_off < -500
    result = gmmf.filter(data, model.updated(found.suggested.changes))
    assert float(result.gmmf.metrics(data.truth)["nees"].mean()) == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize(("lengths", "expected"), [([9000], [5000]), ([10, 9000, 0, 9000], [10, 2495, 2495])])
def test_the_sample_shares_its_rows_among_the_tracks(lengths, expected):
    ids = np.repeat(np.arange(len(lengths)), lengths)
    source = open_source(pd.DataFrame({"trajectory": ids, "y0": 0.0}), plain())
    assert accuracy._sample_rows(source).lengths.tolist() == expected


def ship(longitude, latitude, step=10.0):
    return pd.DataFrame({"time": step * np.arange(len(longitude)), "lon": longitude, "lat": latitude})


@pytest.mark.parametrize(("wild", "is_lost"), [(6, False), (16, True)])
def test_a_run_of_wild_fixes_is_lost_once_the_chain_cannot_explain_it(wild, is_lost):
    longitude = np.r_[1e-4 * np.arange(60), 10 * noise(wild)]
    text = warnings_of(example("vessel"), ship(longitude, 0 * longitude)).item()
    assert (f"seems lost: {wild} of {wild} rows" in text) if is_lost else text == ""


def test_a_track_that_is_rejected_from_its_start_is_lost():
    assert "seems lost" in warnings_of(example("vessel"), ship(2.0 * np.arange(20), 0.0, 1)).item()


def test_the_chance_of_a_count_of_outliers_is_that_of_all_the_sequences():
    chain = np.array([[0.98, 0.02], [0.6, 0.4]])
    rates = OutlierRates(gmmf.Model(**ROBUST.fields, switching={"measurement": chain}), np.empty(0))
    sequences = [np.array(each) for each in itertools.product([0, 1], repeat=7) if sum(each) >= 3]
    expected = sum(chain[np.r_[0, each[:-1]], each].prod() for each in sequences)
    assert rates.chance_of_at_least(3, 7) == pytest.approx(expected)


def test_doubtful_rows_are_not_called_too_many_outliers():
    model = plain(prior={"cov": 0}, process={"cov": 0}, measurement=[{}, {"weight": 0.02, "cov": 16}])
    text = run(model, 2.9 * (-1) ** np.arange(300)).warning.item()
    assert "the usual noise explains these rows far less well" in text and "taken for" not in text


@pytest.mark.parametrize(("step", "turn"), [(1, 0), (5, 0.01), (10, 0), (60, 0.01)])
def test_an_aircraft_under_a_ships_model_is_first_told_to_change_the_model(step, turn):
    velocity = 250 * np.exp(1j * turn * step * np.arange(200))
    position = np.cumsum(velocity * step) + 10 * noise((200, 2)) @ [1, 1j]
    text = warnings_of(example("vessel"), ship(position.real / 111e3, position.imag / 111e3, step)).item()
    assert re.search("contradict the prior of v_east|process noise", text.split("\n")[0])
