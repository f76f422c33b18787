"""Which kernel and code run, what the log says of that, and that no choice changes a number."""

import math

import numpy as np
import pytest
import xarray as xr

import gmmf
from gmmf.engine.filtering import dispatch
from gmmf.engine.filtering.dispatch import TUNING_THRESHOLD, choose_code, choose_kernel, ensure_compiled
from gmmf.kernels import loader
from gmmf.kernels.catalogue import BATCHED, FILTER, KALMAN, REDUCTION, RTS, SHARED_COVARIANCE, SMOOTHER
from gmmf.kernels.compiler.sizes import Shape
from tests.engine import kinds, runs
from tests.models import example

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")


def ragged_tracks(count):
    return runs.table([20 + track % 3 for track in range(count)])


def identical_tracks(count):
    frame = runs.table([20] * count)
    return frame.assign(time=np.tile(np.arange(20.0), count), y=frame.y.fillna(0))


CASES = {
    FILTER.name: (runs.model, lambda: ragged_tracks(3), SMOOTHER),
    BATCHED.name: (runs.model, lambda: ragged_tracks(9), SMOOTHER),
    KALMAN.name: (kinds.steady, lambda: ragged_tracks(17), RTS),
    SHARED_COVARIANCE.name: (kinds.steady, lambda: identical_tracks(17), RTS),
}


@pytest.mark.parametrize("code", ["default", "general", "tuned", "checked"])
@pytest.mark.parametrize("kernel", CASES)
def test_each_kernel_on_each_code_gives_the_numbers_of_a_track_alone(kernel, code, choices, monkeypatch):
    make_model, make_data, smoother = CASES[kernel]
    model, frame, ran, run = make_model(), make_data(), set(), loader.run
    alone = gmmf.smooth(frame[frame.trajectory == "002"], model)
    if code != "default":
        monkeypatch.setenv("GMMF_KERNELS", code)
    elif kernel == BATCHED.name:  # By default it runs only on tuned code, so it needs enough work.
        monkeypatch.setattr(dispatch, "TUNING_THRESHOLD", 500)
    code = {"default": "tuned" if kernel == BATCHED.name else "general"}.get(code, code)
    monkeypatch.setattr(loader, "run", lambda *call: ran.add((call[0].name, call[2])) or run(*call))
    together = gmmf.smooth(frame, model).sel(trajectory=["002"])
    assert {(kernel, code), (smoother.name, code)} <= ran <= {(each.kernel, each.code) for each in choices()}
    xr.testing.assert_allclose(together, alone, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "lengths", "kernel", "reason"),
    [
        (runs.model(), [10**5] * 6, BATCHED, "keep the lanes busy"),
        (runs.model(), [10**5] * 5, FILTER, "too few or too unequal"),
        (runs.model(), [10**6] + [10] * 100, FILTER, "too few or too unequal"),
        (runs.model(), [10] * 100, FILTER, "too little to be worth compiling"),
        (runs.model({"reduction.max_components": 17}), [10**5] * 8, FILTER, "too many components"),
        (example("paper-4"), [10**5] * 8, FILTER, "is nonlinear"),
        (kinds.steady(), [10] * 100, KALMAN, "linear, with one component"),
    ],
)
def test_the_log_says_why_a_kernel_was_chosen(model, lengths, kernel, reason, choices):
    assert choose_kernel(model, np.array(lengths)).kernel is kernel
    (logged,) = choices()
    assert logged.kernel == kernel.name and reason in logged.reason


def test_tuned_code_in_the_cache_is_used_however_little_the_work(choices, monkeypatch):
    monkeypatch.setattr(loader, "is_compiled", lambda *_: True)
    choose_kernel(runs.model(), np.full(100, 10))
    (logged,) = choices()
    assert (logged.kernel, logged.code, logged.code_reason) == (
        BATCHED.name,
        "tuned",
        "it is compiled already",
    )


@pytest.mark.parametrize(("states", "factor"), [(6, 1), (7, 8)])
def test_work_adds_up_until_tuning_is_worth_it(states, factor, choices, monkeypatch):
    monkeypatch.setattr(loader, "run", lambda *_: 0)
    for share in (0.6, 0.3, 0.2, 0):
        choose_code(REDUCTION, Shape(states, 1, False), share * factor * TUNING_THRESHOLD).run()
    assert [logged.code for logged in choices()] == ["general", "general", "tuned", "tuned"]


@pytest.mark.usefixtures("choices")
@pytest.mark.parametrize(
    ("model", "rows", "kernels", "code"),
    [
        (runs.model(), 0, {FILTER, SMOOTHER}, "general"),
        (runs.model(), math.inf, {FILTER, BATCHED, SMOOTHER}, "tuned"),
        (kinds.steady(), math.inf, {KALMAN, SHARED_COVARIANCE, RTS}, "tuned"),
    ],
)
def test_all_that_so_many_rows_may_need_is_compiled_ahead(model, rows, kernels, code, monkeypatch):
    loaded = set()
    monkeypatch.setattr(loader, "load", lambda kernel, _, code: loaded.add((kernel, code)))
    ensure_compiled(model, rows, smooth=True)
    assert loaded == {(kernel, code) for kernel in kernels}


def test_an_unknown_code_is_refused(monkeypatch):
    monkeypatch.setenv("GMMF_KERNELS", "fast")
    with pytest.raises(ValueError, match="GMMF_KERNELS is 'fast'"):
        gmmf.filter(ragged_tracks(1), runs.model())
