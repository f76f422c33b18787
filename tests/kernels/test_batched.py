"""A track in each lane gives what each track gives alone, to the bit."""

import numpy as np
import pytest
import xarray as xr

import gmmf
from gmmf.engine.filtering import passes
from gmmf.kernels import loader
from gmmf.kernels.catalogue import BATCHED, FILTER, SHARED_COVARIANCE
from tests.models import plain, random_fields, tracks

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
COUNT, STEPS = 10, 24
TWO = [{"cov": 0.1, "weight": 0.8}, {"cov": 9}]


def mixed(counts, n=3, p=2, **reduction):
    return gmmf.Model(**random_fields(np.random.default_rng(sum(counts)), n, p, counts), reduction=reduction)


def per_track(*values):
    return {
        "value": 1,
        "per": "trajectory",
        "values": {str(i): values[i % len(values)] for i in range(COUNT)},
    }


MIXTURES = {
    "cap 1": mixed((2, 2, 2), max_components=1),
    "cap 2": mixed((1, 2, 2), 4, max_components=2),
    "long rings": mixed((3, 4, 5), 2, 3, max_components=3, threshold=0),
    "a high threshold": mixed((2, 3, 2), max_components=8, min_components=2, threshold=0.05),
    "a prior above the cap": mixed((6, 1, 2), max_components=2),
    "a cap for each stage": mixed((1, 2, 1), max_components=5, predicted={"max_components": 2}),
    "exact ties": plain(2, 1, process=[{"offset": x} for x in (-1, 0, 1)], reduction={"max_components": 4}),
    "a state known exactly": plain(2, prior={"cov": [1, 0]}, process=[{"cov": [q, 0]} for q in (1, 9)]),
    "ill conditioned at first": plain(
        2, prior={"cov": 1e9}, process={"matrix": [[1, 1], [0, 1]], "cov": 1e-3}, measurement=TWO
    ),
    "weights of zero": plain(
        inputs=["u"],
        process=[{"weight": "u > 0"}, {"weight": "u <= 0", "cov": 4}],
        measurement=[{"weight": "0.3*(u > 1)", "cov": 1e-4}, {"weight": "1 - 0.3*(u > 1)"}],
    ),
    "rates and added rows": plain(
        3,
        parameters={"damping": per_track(0, 0.4, 30)},
        process=[
            {"drift": [[0, 1, 0], [0, 0, 1], [0, 0, "-damping"]], "diffusion": [0, 0, q]} for q in (1, 9)
        ],
        measurement=TWO,
        output={"every": 1.5, "forecast": 2},
    ),
    "faults": plain(
        parameters={"r": per_track(1, 1, 0, -1), "a": per_track(1, 1e60, 1)},
        prior={"cov": "r"},
        process=[{"matrix": "a", "cov": "r**2"}, {"cov": "4*r**2"}],
        measurement={"cov": "r*where(t > 9, 1, 2)"},
    ),
}
GAUSSIANS = {
    "rates": plain(
        3,
        parameters={"damping": per_track(0, 0.4, 30), "q": per_track(0, 1)},
        process={"drift": [[0, 1, 0], [0, 0, 1], [0, 0, "-damping"]], "diffusion": ["q", 0, 1], "offset": 1},
    ),
    "a series that ends only on some gaps": plain(
        2, process={"drift": [[1, -1], [1, -1]], "diffusion": [[0.3, 0.1], [0.1, 0.7]], "offset": [0.1, 0.7]}
    ),
    "zeros in some lanes": plain(
        7,
        parameters={"a": per_track(0, 0.5), "q": per_track(0, 0, 1)},
        process={
            "matrix": np.where(np.eye(7, k=1), "a", np.eye(7).astype(str)).tolist(),
            "cov": [1] + ["q"] * 6,
        },
    ),
    "faults": plain(
        parameters={"r": per_track(1, -1, 1), "a": per_track(1, 1e60)},
        process={"matrix": "a"},
        measurement={"cov": "r"},
    ),
}


def ragged(model):
    """Return tracks with missing values, rows of one instant, and unequal lengths."""
    random = np.random.default_rng(0)
    y = 3 * random.normal(size=(COUNT, STEPS, len(model.observations)))
    y[random.random(y.shape) < 0.15], y[0] = np.nan, 0
    time = random.choice([0, 0.3, 1, 2.7, 2], (COUNT, STEPS)).cumsum(axis=1)
    for track, length in enumerate([STEPS, 1, 17, STEPS, 2, 20, 9]):
        y[track, length:], time[track, length:] = np.nan, np.nan
    inputs = {name: np.where(np.isnan(time), np.nan, random.normal(size=time.shape)) for name in model.inputs}
    return tracks(y, time, **inputs).assign_coords(trajectory=np.arange(COUNT))


@pytest.fixture
def called(monkeypatch):
    kernels, run = [], loader.run
    monkeypatch.setattr(loader, "run", lambda kernel, *args: kernels.append(kernel) or run(kernel, *args))
    return kernels


def assert_same_as_alone(together, data, model):
    for track in range(COUNT):
        alone = gmmf.smooth(data.isel(trajectory=[track]), model)
        xr.testing.assert_equal(together.isel(trajectory=[track], step=slice(alone.sizes["step"])), alone)


@pytest.mark.parametrize("name", MIXTURES)
def test_mixtures(name, called):
    model, data = MIXTURES[name], ragged(MIXTURES[name])
    together = gmmf.smooth(data, model, workers=1)
    assert called[0] == BATCHED and (together.status != 0).any() == (name == "faults")
    called.clear()
    assert_same_as_alone(together, data, model)
    assert FILTER in called and BATCHED not in called


@pytest.mark.parametrize("name", GAUSSIANS)
def test_gaussians(name):
    model, data = GAUSSIANS[name], ragged(GAUSSIANS[name])
    together = gmmf.smooth(data, model, workers=1)
    assert (together.status != 0).any() == (name == "faults")
    assert_same_as_alone(together, data, model)


@pytest.mark.parametrize("name", ["long rings", "weights of zero", "rates and added rows"])
def test_the_smoother_gives_the_same_when_it_must_repeat_the_reductions(name, monkeypatch):
    model, data = MIXTURES[name], ragged(MIXTURES[name])
    with_stored_reductions = gmmf.smooth(data, model)
    monkeypatch.setattr(passes, "_HISTORY_BYTES", 1)
    xr.testing.assert_identical(gmmf.smooth(data, model), with_stored_reductions)


def test_one_long_track_among_short_ones_keeps_the_lanes_for_its_components(called):
    data = ragged(MIXTURES["cap 2"]).isel(trajectory=[0, 1, 4, 6])
    gmmf.filter(data, MIXTURES["cap 2"])
    assert set(called) == {FILTER}


SEASON = np.vstack([-np.ones(6), np.eye(5, 6)])
SHARING = {
    "zeros": plain(6, 2, process={"matrix": SEASON, "cov": np.eye(6)[0], "offset": 1}),
    "rates, angles and added rows": plain(
        2,
        2,
        prior={"mean": ["first(y0)", 0]},
        process={"drift": [[0, 1], [0, -0.2]], "diffusion": [0, 1]},
        angles={"x0": 5},
        output={"every": 1.5, "forecast": 2},
    ),
    "inputs and time": plain(inputs=["u"], process={"offset": "u"}, measurement={"cov": "1 + t"}),
    "one stage": plain(output={"stages": ["smoothed"], "store": "moments"}),
}


def same_rows(model, count=18):
    random = np.random.default_rng(1)
    y = 3 * random.normal(size=(count, STEPS, len(model.observations)))
    y[:, random.random(y.shape[1:]) < 0.2] = np.nan
    inputs = {name: random.normal(size=STEPS) for name in model.inputs}
    return tracks(y, random.choice([0, 0.3, 1], STEPS).cumsum(), **inputs).copy(deep=True)


def unshared(data, model, monkeypatch, estimate=gmmf.smooth):
    with monkeypatch.context() as patch:
        patch.setattr(passes.shared_covariance, "can_share", lambda *_: False)
        return estimate(data, model)


@pytest.mark.parametrize("name", SHARING)
def test_tracks_with_the_same_rows_share_their_covariances(name, called, monkeypatch):
    model, data = SHARING[name], same_rows(SHARING[name])
    # These random rows contradict the prior, and the check of that would be the last call of a kernel.
    monkeypatch.setattr("gmmf.engine.health.prior_conflict.written_priors", lambda _: {})
    for estimate in [gmmf.smooth, gmmf.filter][: 1 + (name != "one stage")]:
        shared = estimate(data, model, workers=1)
        assert called[-1] == SHARED_COVARIANCE and not shared.status.any()
        xr.testing.assert_identical(shared, unshared(data, model, monkeypatch, estimate))


@pytest.mark.parametrize(
    ("name", "step", "value"),
    [("y0", 5, np.nan), ("y0", 5, 1e200), ("y0", 0, 0.0), ("u", 5, 7.0), ("time", -1, 99.0)],
    ids=["missing", "overflow", "prior", "input", "time"],
)
@pytest.mark.parametrize("track", [0, 1, 17])
def test_one_track_that_differs_takes_no_covariance_from_another(name, step, value, track, monkeypatch):
    noise = {
        "prior": {"cov": "1 + (first(y0) == 0)"},
        "process": {"cov": "dt"},
        "measurement": {"cov": "u**2"},
    }
    model = plain(inputs=["u"], **noise)
    data = same_rows(model).fillna(1.0)
    data[name].values[track, step] = value
    result = gmmf.smooth(data, model, workers=1)
    xr.testing.assert_identical(result, unshared(data, model, monkeypatch))
    assert not result.filtered_cov[track].equals(result.filtered_cov[2])
