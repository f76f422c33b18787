"""A prior that the user wrote stays as written, and is named if the first rows contradict it."""

import numpy as np
import pandas as pd
import pytest

import gmmf
from tests.engine import runs
from tests.models import plain, run
from tests.resume.delivering import deliver

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")

STEP = np.arange(100)
NOISE = np.random.default_rng(0).normal(size=100)
NOISES = {
    "normal": [{"cov": 1}],
    "outliers": [{"cov": 1}, {"weight": 0.05, "sqrt_cov": 300}],
    "student": [{"cov": 1, "distribution": "student-t", "dof": 4}],
}
LEVEL, NARROW = {"kind": "level", "sd": 0.1}, {"prior_mean": 0, "prior_sd": 0.01}


def built(*blocks, noise="normal"):
    return gmmf.Model(observations=["y0"], block=list(blocks), measurement=NOISES[noise])


def first_line(model, y, **inputs):
    return run(model, y, **inputs).warning.item().split("\n")[0]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
@runs.on_untuned_engines
def test_a_prior_that_one_row_contradicts_is_kept_and_named(unit):
    noise = {"sqrt_cov": unit}
    model = plain(prior={"sqrt_cov": 10 * unit}, process=noise, measurement=noise)
    result = run(model, (100 + NOISE) * unit)
    assert result.filtered_mean[0].item() == pytest.approx((100 + NOISE[0]) * unit * 100 / 101)
    assert "contradict the prior of x0 ([[prior]])" in result.warning.item()
    assert "widen its cov" in result.warning.item()
    assert first_line(model, (30 + NOISE) * unit) == ""


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("prior_sd", [0, 1])
def test_a_level_is_named_whatever_takes_the_first_rows(noise, prior_sd):
    model = built(LEVEL | {"prior_mean": 0, "prior_sd": prior_sd}, noise=noise)
    assert "prior of level (block[0].prior_mean and prior_sd)" in first_line(model, 200 + NOISE)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("slope", [0.15, 5, 1e3])
def test_a_slope_is_named_though_the_first_row_fits(noise, slope):
    trend = {"kind": "trend", "sd": 0, "slope_sd": 0, "prior_sd": [10, 1e-3]}
    assert "prior of slope (block[0].prior_sd)" in first_line(built(trend, noise=noise), slope * STEP + NOISE)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("onset", [1, 12, 70])
def test_an_effect_is_named_when_its_regressor_first_moves(noise, onset):
    model = built(LEVEL | {"prior_sd": 5}, {"kind": "regression", "inputs": ["u"]} | NARROW, noise=noise)
    line = first_line(model, 40 * (onset <= STEP) + NOISE, u=onset <= STEP)
    # After one row, a level of 40 with an outlier would do as well.
    assert ("prior of u_effect (" if onset > 1 else "u_effect (") in line
    assert "block[1].prior_mean and prior_sd)" in line


def test_counts_contradict_a_prior_too():
    model = gmmf.Model(observations=["y0"], block=LEVEL | NARROW, measurement={"distribution": "poisson"})
    assert "prior of level" in first_line(model, np.random.default_rng(0).poisson(500, 40))


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(
    "y", [NOISE + 500 * (STEP == 0), NOISE + 500 * (STEP == 3), NOISE + 500 * (STEP > 9), 6 * NOISE]
)
def test_other_faults_are_not_blamed_on_the_prior(noise, y):
    model = built(LEVEL | {"prior_mean": 0, "prior_sd": 3}, noise=noise)
    assert "contradict" not in run(model, y).warning.item()


def test_the_default_prior_is_never_named():
    model = built({"kind": "autoregression", "coefficients": 0.9, "sd": 1})
    assert "contradict" not in run(model, 100 * 0.9**STEP + NOISE).warning.item()


@pytest.mark.parametrize("form", ["file", "parts", "segments"])
@pytest.mark.parametrize(("effect", "onset"), [(0, 0), (40, 2), (40, 45)])
def test_the_warning_is_the_same_after_each_delivery(tmp_path, monkeypatch, form, effect, onset):
    monkeypatch.chdir(tmp_path)
    if form == "segments":
        monkeypatch.setattr("gmmf.engine.parallel.plan.MAX_BLOCK_ROWS", 6)
        monkeypatch.setattr("gmmf.engine.parallel.plan.LONG_TRACK_BLOCKS", 1)
    level = {"kind": "level", "sd": 1, "prior_mean": 0 if effect else 90, "prior_sd": 10}
    model = built(level, {"kind": "regression", "inputs": ["u"]} | NARROW).updated({"output.forecast": 2})
    frame = pd.DataFrame({"trajectory": "a", "time": STEP, "u": 1.0 * (onset <= STEP) * (STEP % 2)})
    frame["y0"] = (effect * frame.u + NOISE).round(3)
    for number, (first, last) in enumerate([(0, 1), (1, 9), (9, 25), (25, 50), (50, 99), (99, 100)]):
        summary = deliver(model, [frame[first:last]], first=number, parts=form != "file")
        runs.assert_as_one_run("out", frame[:last], model)
    assert "contradict the prior" in "".join(summary.lines)
