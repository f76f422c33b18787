import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmmf
from tests.models import EXAMPLES, example, plain, tracks


def test_steps_and_errors_follow_their_mixtures():
    data = gmmf.simulate(example("level"), trajectories=200, steps=100, seed=0)
    level = data.truth.values[..., 0]
    for draws, rate, usual, wide in ((np.diff(level), 0.02, 0.1, 5), (data.y.values - level, 0.05, 1, 10)):
        uniform = (1 - rate) * stats.norm.cdf(draws / usual) + rate * stats.norm.cdf(draws / wide)
        assert stats.kstest(uniform.ravel(), "uniform").pvalue > 0.01
    assert stats.kstest(level[:, 0] / np.sqrt(10), "norm").pvalue > 0.01


def test_correlated_noise_and_functions():
    cov = [[2, 1], [1, 3]]
    model = plain(
        2,
        process={"function": ["sin(x1) + t", "x0/2"], "cov": cov},
        measurement={"function": "x0*x1", "cov": 0},
    )
    data = gmmf.simulate(model, trajectories=400, steps=50, seed=1)
    x0, x1 = data.truth.values.transpose(2, 0, 1)
    noise = x0[:, 1:] - np.sin(x1[:, :-1]) - np.arange(1, 50), x1[:, 1:] - x0[:, :-1] / 2
    np.testing.assert_allclose(np.cov(np.reshape(noise, (2, -1))), cov, atol=0.1)
    np.testing.assert_allclose(data.y0, x0 * x1, rtol=1e-14)


def test_a_markov_chain_persists():
    model = plain(
        measurement=[{"matrix": 0, "offset": k, "cov": 0, "weight": k} for k in (0, 1)],
        switching={"measurement": [[0.9, 0.1], [0.3, 0.7]]},
    )
    mode = gmmf.simulate(model, trajectories=100, steps=200, seed=2).y0.values
    assert (mode[:, 0] == 1).all()
    assert [mode[:, 1:][mode[:, :-1] == k].mean() for k in (0, 1)] == pytest.approx([0.1, 0.7], abs=0.02)


def test_a_trajectory_depends_on_the_seed_and_its_place_alone():
    few, many, other = (
        gmmf.simulate(example("level"), trajectories=n, steps=9, seed=s) for n, s in ((2, 0), (5, 0), (2, 1))
    )
    np.testing.assert_array_equal(few.y, many.y[:2])
    assert not np.isin(other.y, many.y).any()


def test_like_gives_times_inputs_and_gaps():
    model = plain(inputs=["u"], prior={"cov": 0}, process={"offset": "u*dt", "cov": 0})
    data = gmmf.simulate(
        model, trajectories=3, like=tracks([0, np.nan, 0, 0], [0.0, 1, 1, 4], u=[2, 9, 5, 0])
    )
    assert data.truth[:, :, 0].values.tolist() == [[0, 2, 2, 17]] * 3
    assert data.y0.isnull().values.tolist() == [[False, True, False, False]] * 3
    with pytest.raises(gmmf.ModelError, match="--like"):
        gmmf.simulate(model, trajectories=1, steps=1)


def test_geographic_tracks_stay_on_their_map():
    near_the_first_fix = {"mean": ["first(east)", 0, "first(north)", 0], "cov": [1e8, 100, 1e8, 100]}
    model = gmmf.Model(**example("vessel").fields | {"prior": [near_the_first_fix]})
    like = gmmf.open_tracks(EXAMPLES / "vessel.csv", model)
    data = gmmf.simulate(model, like=like, steps=5)
    result = gmmf.filter(data, model)
    assert result.projection.equals(like.projection)
    np.testing.assert_allclose(result.filtered_latitude[:, 0], like.latitude[:, 0], atol=0.5)
    np.testing.assert_array_equal(result.observed_longitude, data.longitude)
    assert (gmmf.simulate(model, trajectories=2, steps=3).grid_scale == 1).all()


def test_a_model_that_breaks_says_where():
    with pytest.raises(gmmf.ModelError, match=r"row 4 .*'3 - t'"):
        gmmf.simulate(plain(measurement={"cov": "3 - t"}), trajectories=1, steps=5)


@pytest.mark.parametrize("like", [None, {"y0": [1.0] * 1000}])
def test_a_simulation_that_no_memory_holds_is_refused_by_its_size(like):
    with pytest.raises(gmmf.GmmfError, match="fewer steps or fewer trajectories"):
        gmmf.simulate(plain(), trajectories=10**10, steps=2 * 10**9, like=like and pd.DataFrame(like))
