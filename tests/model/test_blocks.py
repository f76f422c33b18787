"""Blocks, against the matrices that they stand for, and the calendar."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import gmmf
from gmmf.model import from_toml
from tests.models import assert_agrees, plain, run

RANDOM = np.random.default_rng(0)
TIME = np.cumsum(10 ** RANDOM.uniform(-4, 1, 15))
NAMES = ("filtered_mean", "filtered_cov", "log_likelihood")


def built(*blocks, p=1, measurement=None, **fields):
    return gmmf.Model(
        observations=[f"y{k}" for k in range(p)],
        block=list(blocks),
        measurement=measurement or {"cov": 1},
        **fields,
    )


@pytest.mark.parametrize(
    ("block", "drift", "diffusion", "matrix"),
    [
        ({"kind": "level", "sd": 2}, [[0]], [4], [[1]]),
        ({"kind": "trend", "sd": 2, "slope_sd": 3}, [[0, 1], [0, 0]], [4, 9], [[1, 0]]),
        (
            {"kind": "constant-velocity", "sd": 2},
            np.kron(np.eye(2), [[0, 1], [0, 0]]),
            [0, 4] * 2,
            np.eye(4)[::2],
        ),
        ({"kind": "correlated-walk", "speed": 3, "memory": 2}, [[0, 1], [0, -0.5]], [0, 9], [[1, 0]]),
    ],
    ids=lambda given: given["kind"] if isinstance(given, dict) else "",
)
def test_a_block_is_its_differential_equation_over_any_gap(block, drift, diffusion, matrix):
    p, n = np.shape(matrix)
    y = RANDOM.normal(size=(15, p))
    typed = plain(n, p, process={"drift": drift, "diffusion": diffusion}, measurement={"matrix": matrix})
    expected = run(typed, y, TIME)
    found = run(built(block | {"prior_mean": 0, "prior_sd": 1}, p=p), y, TIME)
    assert_agrees(found, {name: expected[name].values for name in NAMES})


@pytest.mark.parametrize("period", [4, 7])
def test_a_fixed_season_finds_the_least_squares_pattern_though_rows_are_absent(period):
    time = np.delete(np.arange(40.0), [3, 4, 17, 30])
    y = 100 + RANDOM.normal(size=period)[time.astype(int) % period] * 5 + RANDOM.normal(size=36)
    result = run(
        built({"kind": "level", "sd": 0}, {"kind": "season", "period": period}), y, time, smooth=True
    )
    means = pd.Series(y).groupby(time % period).mean()
    assert result.sizes["state"] == period
    np.testing.assert_allclose(
        result.smoothed_mean.sel(state="season"), (means - means.mean())[time % period], atol=1e-5
    )


def test_a_season_that_drifts_is_the_sum_of_its_harmonics():
    y, turn = RANDOM.normal(size=15), np.array([[0, 1], [-1, 0]]) * 2 * np.pi / 9.5
    drift = linalg.block_diag(turn, 2 * turn)
    typed = plain(
        4, prior={"cov": 0}, process={"drift": drift, "diffusion": 4}, measurement={"matrix": [1, 0, 1, 0]}
    )
    block = {"kind": "season", "period": 9.5, "harmonics": 2, "sd": 2, "prior_sd": 0}
    assert_agrees(run(built(block), y, TIME), {"log_likelihood": run(typed, y, TIME).log_likelihood})


def test_regression_is_least_squares():
    a, b, y = RANDOM.normal(size=(3, 30))
    result = run(built({"kind": "regression", "inputs": ["a", "b"]}), y, a=a, b=b)
    found = result.filtered_mean[-1].sel(state=["a_effect", "b_effect"])
    np.testing.assert_allclose(found, np.linalg.lstsq(np.c_[a, b], y)[0], 1e-8)


def test_an_autoregression_starts_stationary_and_minds_uneven_rows():
    model = built(
        {"kind": "autoregression", "coefficients": [0.5, -0.3, "phi"], "sd": 2}, parameters={"phi": 0.4}
    )
    companion = np.r_[[[0.5, -0.3, 0.4]], np.eye(2, 3)]
    expected = linalg.solve_discrete_lyapunov(companion, np.diag([4.0, 0, 0]))
    np.testing.assert_allclose(run(model, [np.nan] * 3).predicted_cov, [expected] * 3)
    with pytest.warns(gmmf.GmmfWarning, match="unevenly spaced"):
        gmmf.filter(
            pd.DataFrame({"time": [1, 2, 4], "y0": 0.0}),
            built(*model.fields["block"], {"kind": "level", "sd": 1}, parameters={"phi": 0}),
        )


def test_a_turn_goes_round_its_circle():
    block = {
        "kind": "coordinated-turn",
        "sd": 0,
        "turn_sd": 0,
        "prior_mean": [0, 2, 0, 0, 0.5],
        "prior_sd": 0,
    }
    time = np.r_[0, TIME]
    mean = run(built(block, p=2), np.full((16, 2), np.nan), time).filtered_mean
    np.testing.assert_allclose(
        mean.sel(state=["y0", "y1"]).T, [4 * np.sin(time / 2), 4 - 4 * np.cos(time / 2)], atol=1e-12
    )


def test_process_components_scale_the_blocks_noise():
    y = RANDOM.normal(size=15)
    model = built(
        {"kind": "level", "sd": 2, "prior_mean": 0, "prior_sd": 1}, process=[{}, {"weight": 0.1, "scale": 5}]
    )
    expected = run(plain(process=[{"cov": "4*dt"}, {"weight": 0.1, "cov": "100*dt"}]), y, TIME)
    assert_agrees(run(model, y, TIME), {name: expected[name].values for name in NAMES})
    assert gmmf.Model(**model.fields) == model and "matrix" not in model.to_toml()


@pytest.mark.parametrize(
    ("blocks", "fields", "words"),
    [
        ([{"kind": "levl", "sd": 1}], {}, "Did you mean 'level'"),
        ([{"kind": "level"}], {}, r"block\[0\].sd: it is missing"),
        ([{"kind": "level", "sd": 1, "period": 3}], {}, "period: a level block has no such key"),
        ([{"kind": "level", "sd": "qq"}], {}, "block0_sd = 'qq': 'qq' is unknown"),
        ([{"kind": "level", "sd": 1}] * 2, {}, "Give this one a name"),
        ([{"kind": "level", "sd": 1}], {"p": 2}, "observations: it is missing"),
        ([{"kind": "level", "sd": 1}], {"states": ["x"]}, "the blocks name them"),
        ([{"kind": "level", "sd": 1}], {"process": {"cov": 1}}, "give scale"),
        ([{"kind": "season", "period": 365.25}], {}, "harmonics"),
    ],
)
def test_a_bad_block_is_named(blocks, fields, words):
    with pytest.raises(gmmf.ModelError, match=words):
        built(*blocks, **fields)


@pytest.mark.parametrize(
    ("dates", "unit", "output", "added"),
    [
        (
            "2023-10-01 2023-11-01 2023-12-01",
            "month",
            {"forecast": 3, "every": 1},
            "2024-01-01 2024-02-01 2024-03-01",
        ),
        (
            "2023-09-30 2023-10-31 2023-11-30",
            "month",
            {"forecast": 3, "every": 1},
            "2023-12-31 2024-01-31 2024-02-29",
        ),
        ("2022-12-28 2023-01-28 2023-02-28", "month", {"forecast": 1}, "2023-03-28"),
        ("2023-02-15 2023-05-15 2023-08-15", "quarter", {"forecast": 2}, "2024-02-15"),
        ("2020-02-29 2021-02-28 2022-02-28", "year", {"forecast": 2, "every": 1}, "2023-02-28 2024-02-29"),
    ],
)
def test_calendar_steps_are_whole_and_forecasts_land_on_the_calendar(dates, unit, output, added):
    model = plain(
        prior={"cov": 0}, process={"offset": "dt", "cov": 0}, data={"time_unit": unit}, output=output
    )
    result = run(model, [0, 0, 0], np.array(dates.split(), "M8[ns]"))
    assert result.time[3:].dt.strftime("%Y-%m-%d").values.tolist() == added.split()
    assert result.predicted_mean[[1, 2, -1], 0].values.tolist() == [1, 2, 2 + output["forecast"]]


@pytest.mark.filterwarnings("error")
def test_monthly_rows_are_even_for_a_model_without_dt():
    frame = pd.DataFrame({"time": pd.date_range("2023-01-01", periods=12, freq="MS"), "y0": 0.0})
    result = gmmf.filter(frame, plain(data={"time_unit": "month"}, output={"forecast": 12}))
    np.testing.assert_array_equal(result.time[0], pd.date_range("2023-01-01", periods=24, freq="MS"))


def test_the_seat_belt_law_and_the_van_drivers(shared):
    blocks = (
        {"kind": "level", "sd": 0.0244},
        {"kind": "season", "period": 12},
        {"kind": "regression", "inputs": ["law"]},
    )
    data = pd.read_csv(shared / "data/series/seatbelts.csv")
    result = run(
        built(*blocks, measurement={"distribution": "poisson"}), data["van"], law=data["law"], smooth=True
    )
    last = result.isel(step=-1).sel(state="law_effect", state2="law_effect")
    assert last.smoothed_mean == pytest.approx(-0.276, abs=0.02)
    assert np.sqrt(last.smoothed_cov) == pytest.approx(0.148, abs=0.01)


DRIVERS = """\
observations = ["drivers"]
data = { time_unit = "month" }
block = [
  { kind = "trend", sd = "drift", slope_sd = 0 },
  { kind = "season", period = 12 },
]
measurement = [{ name = "usual", sqrt_cov = "noise" }, { name = "outlier", weight = "rate", sqrt_cov = 0.5 }]

[parameters]
drift = { value = 0.05, fit = true, min = 0 }
noise = { value = 0.05, fit = true, min = 0 }
rate = 0.01
"""


def test_the_drivers_trend_season_and_outliers_take_few_lines_and_no_matrix(shared):
    assert len(DRIVERS.splitlines()) <= 15 and "matrix" not in DRIVERS
    model, data = from_toml(DRIVERS), pd.read_csv(shared / "data/series/seatbelts.csv")
    data["drivers"] = np.log(data["drivers"])
    fitted = gmmf.fit(data, model.updated({"rate": 0}), workers=1)
    variances = [fitted.parameters[name] ** 2 for name in ("noise", "drift")]
    assert variances == pytest.approx([0.003467, 0.001002], rel=0.01)  # From statsmodels.
    data.loc[100, "drivers"] += 0.7
    result = gmmf.smooth(data, model.updated(fitted.parameters))
    assert np.flatnonzero(result.gmmf.outliers()).tolist() == [100]


def test_a_vague_prior_changes_nothing_under_heavy_tails(shared):
    y = np.log(pd.read_csv(shared / "data/series/seatbelts.csv")["drivers"])
    blocks = [{"kind": "trend", "sd": 0.03, "slope_sd": 0}, {"kind": "season", "period": 12}]
    noise = {"distribution": "student-t", "dof": 5, "sqrt_cov": 0.05}
    vague, modest = (
        run(built(*[b | prior for b in blocks], measurement=noise), y, smooth=True)
        for prior in ({}, {"prior_sd": 10})
    )
    deviation = np.sqrt(np.einsum("tkk->tk", modest.smoothed_cov))
    assert abs((vague.smoothed_mean - modest.smoothed_mean) / deviation).max() < 0.15


def test_a_season_on_dates_needs_its_unit():
    model = gmmf.Model(observations=["y"], block={"kind": "season", "period": 12}, measurement={"cov": 1})
    frame = pd.DataFrame({"time": pd.date_range("2020", periods=9, freq="MS"), "y": 1.0})
    with pytest.raises(gmmf.ModelError, match="time_unit"):
        gmmf.filter(frame, model)


@pytest.mark.parametrize("period", [2, 4, 12])
@pytest.mark.parametrize(("start", "every"), [(0, 0.5), (0.5, 0.1), (1990.25, 0.37)])
def test_rows_between_whole_times_leave_an_even_season_as_it_was(period, start, every):
    time, pattern = start + np.arange(3.0 * period), np.random.default_rng(1).normal(0, 9, period)
    y = np.tile(pattern - pattern.mean(), 3)
    for sd in (0, 3):
        model = built({"kind": "season", "period": period, "sd": sd}, measurement={"cov": 1e-4})
        whole = run(model, y, time, smooth=True)
        split = run(model.updated({"output.every": every}), y, time, smooth=True)
        split = split.isel(step=split.added.values == 0)
        np.testing.assert_allclose(split.smoothed_mean.sel(state="season"), y, atol=1e-3)
        assert_agrees(split, {name: whole[name].values for name in ("smoothed_mean", "log_likelihood")}, 1e-5)


def test_tracks_with_the_same_gaps_keep_their_own_phase_of_an_even_season():
    model, y = (
        built({"kind": "season", "period": 4, "sd": 1}),
        np.random.default_rng(1).normal(size=(20, 9, 1)),
    )
    time = np.linspace(0, 0.95, 20)[:, None] + 0.75 * np.arange(9)
    together = run(model, y, time)
    for i in (5, 14):
        assert_agrees(together.isel(trajectory=i), {"filtered_mean": run(model, y[i], time[i]).filtered_mean})
