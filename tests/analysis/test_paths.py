import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import gmmf
from gmmf.analysis import paths as module
from tests.models import EXAMPLES, NO_MERGING, example, plain, random_covariance, random_fields, run
from tests.oracles import dense, enumeration


def assert_mean(values, expected):
    """Of draws along the first axis, within five standard errors."""
    error = values.std(axis=0) / np.sqrt(len(values))
    assert (np.abs(values.mean(axis=0) - expected) <= 5 * error + 1e-7).all()


def assert_drawn_from(paths, mixture):
    """The means, the covariances at every lag, and a value of the characteristic function."""
    draws = paths.transpose("sample", ...).values.reshape(paths.sizes["sample"], -1)
    mean, cov = dense.moments(mixture)
    assert_mean(draws, mean)
    assert_mean((draws - mean)[:, None] * (draws - mean)[..., None], cov)
    k = np.linspace(-0.4, 0.7, len(mean))
    assert_mean(
        np.exp(1j * draws @ k), sum(c["w"] * np.exp(1j * c["m"] @ k - k @ c["P"] @ k / 2) for c in mixture)
    )


def scores(result, count=4000):
    """The error of the draws' means, and their widths, both in the smoother's standard deviations."""
    paths, table = result.gmmf.sample_paths(count), result.gmmf.to_dataframe()
    mean, sd = (table[name].to_numpy() for name in ("mean", "sd"))
    return (paths.mean("sample").values.ravel() - mean) / sd, paths.std("sample").values.ravel() / sd


@pytest.mark.parametrize("kind", ["kalman", "mixture", "switching", "singular", "exact"])
def test_paths_follow_the_enumerated_joint_posterior(kind):
    random = np.random.default_rng(7)
    fields = random_fields(random, 2, 2, (1, 1, 1) if kind == "kalman" else (2, 2, 2), kind == "switching")
    if kind in ("singular", "exact"):
        for term in fields["process"]:
            term["cov"] = random_covariance(random, 2, rank=1) * (kind == "singular")
        fields["prior"][0]["cov"] = np.zeros((2, 2))
    y = 2 * random.normal(size=(4, 2))
    y[1], y[2, 1] = np.nan, np.nan
    result = run(gmmf.Model(**fields, reduction=NO_MERGING, output={"store": "moments"}), y)
    assert_drawn_from(result.gmmf.sample_paths(40_000), enumeration.whole_paths(fields, y))


def test_a_merge_is_undone_by_the_densities_of_its_members():
    """The two components of the prior merge at the first step, and the last row says which it was."""
    fields = {
        "prior": [
            {"weight": w, "mean": np.array([m]), "cov": np.array([[v]])}
            for w, m, v in ((0.7, -2, 0.5), (0.3, 3, 2))
        ],
        "process": [{"weight": 1, "matrix": np.eye(1), "offset": np.zeros(1), "cov": np.eye(1)}],
        "measurement": [{"weight": 1, "matrix": np.eye(1), "offset": np.zeros(1), "cov": 1e-6 * np.eye(1)}],
    }
    y = np.array([[np.nan], [0.4]])
    result = run(plain(**fields, reduction={"predicted": {"max_components": 1}}), y)
    assert result["predicted_count"].values.tolist() == [2, 1]
    assert_drawn_from(result.gmmf.sample_paths(40_000), enumeration.whole_paths(fields, y))


@pytest.mark.parametrize("name", ["manoeuvre", "heavy-tails", "counts", "censored", "terrain"])
def test_with_merging_paths_agree_with_the_smoother(name):
    model = example(name)
    data = gmmf.open_tracks(EXAMPLES / f"{name}.csv", model).isel(trajectory=[0], step=slice(40))
    result = gmmf.smooth(data, model)
    assert result["filtered_merge_cost"].sum() + result["predicted_merge_cost"].sum() > 0
    shift, width = scores(result)
    assert np.abs(shift).max() < 0.1
    assert np.abs(width - 1).max() < 0.12


def test_inputs_own_parameters_added_rows_and_rows_at_one_instant():
    model = plain(
        inputs=["u"],
        parameters={"q": {"value": 0.1, "per": "trajectory", "values": {"1": 5}}},
        process={"offset": "u*dt", "cov": "q*dt"},
        output={"every": 0.5, "forecast": 2},
    )
    y = np.array([[0, 1, 3, 2], [1, -4, 0, 6]])[..., None]
    result = run(model, y, [0, 1, 1, 2.2], smooth=True, u=[1, -2, 3, 1])
    shift, width = scores(result, 20_000)
    assert np.abs(shift).max() < 0.04 and np.abs(width - 1).max() < 0.03
    twins = result.gmmf.track(1).gmmf.sample_paths(9).sel(time=1).values
    np.testing.assert_allclose(twins[0], twins[1], atol=1e-14)


def test_a_state_without_noise_stays_put_through_merges():
    model = plain(
        2,
        process={"cov": [1, 0]},
        measurement=[{"weight": w, "matrix": [[1, 1]], "cov": r} for w, r in ((0.8, 0.1), (0.2, 30))],
        reduction={"max_components": 2},
    )
    constant = run(model, [0, 4, 1, -5, 0, 1, 2]).gmmf.sample_paths(500).sel(state="x1")
    assert constant.std("sample").min() > 0.5
    assert np.abs(constant.diff("step")).max() < 1e-12


def test_a_transient_that_decays_below_rounding_keeps_its_spread():
    result = run(plain(process={"matrix": 0.5, "offset": 1, "cov": 0}), np.full(90, 2.0), smooth=True)
    first = result.gmmf.sample_paths(4000).isel(step=0)
    assert first.std().item() == pytest.approx(result["smoothed_cov"][0].item() ** 0.5, rel=0.05)


def test_an_angle_turns_at_its_rate_however_vague_it_gets():
    model = plain(
        2,
        angles={"x0": 360, "y0": 360},
        prior={"mean": [170, 8], "sqrt_cov": [5, 60]},
        process={"matrix": [[1, 1], [0, 1]], "cov": 0},
    )
    result = run(model, [179] + [np.nan] * 9)
    paths = result.gmmf.sample_paths(2000)
    heading, rate = paths.sel(state="x0").values, paths.sel(state="x1").values
    assert np.abs((np.diff(heading, axis=0) - rate[1:] + 180) % 360 - 180).max() < 1e-8
    assert np.abs(heading - result["filtered_mean"].values[:, :1]).max() <= 180
    assert heading[0].std() == pytest.approx((25 / 26) ** 0.5, rel=0.08)


@pytest.fixture(scope="module")
def fleet():
    model = plain(inputs=["r"], measurement=[{"weight": 0.8, "cov": "r"}, {"weight": 0.2, "cov": 9}])
    given = {"a": [0, 1, 5, 2], "twin": [0, 1, 5, 2], "short": [3], "broken": [0, 1, 2]}
    frame = pd.concat(
        pd.DataFrame({"id": k, "time": range(len(y)), "y0": y, "r": 1.0}) for k, y in given.items()
    )
    frame.loc[(frame["id"] == "broken") & (frame["time"] == 2), "r"] = -1
    with pytest.warns(gmmf.GmmfWarning, match="failed"):
        return gmmf.filter(frame, model)


def test_a_track_has_its_own_draws_whatever_is_beside_it(fleet, monkeypatch):
    paths = fleet.gmmf.sample_paths(5, seed=3)
    assert paths.dims == ("trajectory", "step", "sample", "state")
    assert paths.notnull().all(["sample", "state"]).sum("step").values.tolist() == [4, 4, 1, 0]
    assert paths.count() == 9 * 5
    assert (paths.sel(trajectory="a") != paths.sel(trajectory="twin")).all()
    assert not (paths == fleet.gmmf.sample_paths(5, seed=4)).any()
    np.testing.assert_array_equal(fleet.gmmf.track("short").gmmf.sample_paths(5, 3), paths[2, :1])
    lazy = fleet.isel(trajectory=[3, 1, 2]).chunk(trajectory=2, step=3).gmmf.sample_paths(5, 3)
    assert lazy.chunks
    xr.testing.assert_identical(lazy.compute(), paths.isel(trajectory=[3, 1, 2]))
    monkeypatch.setattr(module, "_BLOCK_BYTES", 1)
    xr.testing.assert_identical(fleet.gmmf.sample_paths(5, 3), paths)


def test_bad_calls_are_told_why(fleet, small_memory):
    for result, count, words in [
        (fleet, 0, "count: 0 will not do"),
        (fleet, 10**8, "count: 100,000,000 paths of 4 × 4 rows would need .* GB"),
        (fleet.isel(step=slice(1, None)), 1, "paths need every row"),
    ]:
        with pytest.raises(gmmf.GmmfError, match=words):
            result.gmmf.sample_paths(count)


def test_geographic_paths_have_their_longitude_and_latitude():
    result = gmmf.filter(EXAMPLES / "vessel.csv", example("vessel"))
    paths = result.chunk(trajectory=1).gmmf.sample_paths(3).compute()
    for i, text in enumerate(result["projection"].values):
        east, north = pyproj.Proj(text)(paths["longitude"][i].values, paths["latitude"][i].values)
        np.testing.assert_allclose(
            [east, north], [paths[i].sel(state=s) for s in ("east", "north")], atol=1e-4
        )
    with pytest.raises(gmmf.GmmfError, match="projection: gmmf did not make"):
        result.assign(projection=result["projection"].str.replace("stere", "merc")).gmmf.sample_paths(1)
