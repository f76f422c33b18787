import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats

import gmmf
from tests.analysis.built import ROW, built, one, random_row, walk


def truth_of(values, states, dims=ROW):
    return xr.DataArray(np.array(values, float), dims=(*dims, "state"), coords={"state": list(states)})


def by_hand(track, truth, pick):
    """The metrics of one trajectory, from dense covariances."""
    errors, nees, scores, covered = [], [], [], []
    for row, x in zip(track, truth, strict=False):
        parts = [(w, m[pick], (u.T @ u)[np.ix_(pick, pick)]) for w, m, u in row]
        mean = sum(w * m for w, m, _ in parts)
        cov = sum(w * (p + np.outer(m - mean, m - mean)) for w, m, p in parts)
        errors.append((x - mean) ** 2)
        nees.append((x - mean) @ np.linalg.solve(cov, x - mean))
        scores.append(np.log(sum(w * stats.multivariate_normal(m, p).pdf(x) for w, m, p in parts)))

        def excess(v, i, q, parts=parts):
            return sum(w * stats.norm.cdf(v, m[i], np.sqrt(p[i, i])) for w, m, p in parts) - q

        ends = [[optimize.brentq(excess, -99, 99, (i, q)) for q in (0.2, 0.8)] for i in range(len(pick))]
        covered.append([low <= v <= high for v, (low, high) in zip(x, ends, strict=True)])
    return {
        "rmse": np.sqrt(np.mean(errors, axis=0)),
        "nees": np.mean(nees),
        "log_score": np.mean(scores),
        "coverage": np.mean(covered, axis=0),
        "log_likelihood": -sum(range(len(track))),
        "components": np.mean([len(row) for row in track]),
    }


@pytest.mark.parametrize("pick", [[0, 1, 2], [2, 0], [1]])
def test_metrics_equal_dense_formulas(pick):
    random = np.random.default_rng(1)
    tracks = [[random_row(random, 3) for _ in range(length)] for length in (9, 4)]
    result = built(tracks, "abc")
    truth = truth_of(random.normal(0, 2, (2, 9, len(pick))), ["abc"[i] for i in pick])
    found = result.gmmf.metrics(truth, level=0.6)
    for i, track in enumerate(tracks):
        for name, expected in by_hand(track, truth.values[i], pick).items():
            np.testing.assert_allclose(found[name][i], expected, rtol=1e-9, err_msg=name)
    lazy = result.chunk(trajectory=1, step=5).gmmf.metrics(truth, level=0.6)
    assert lazy["nees"].chunks
    xr.testing.assert_allclose(lazy.compute(), found)


def test_rows_without_truth_and_failed_trajectories_are_passed_over():
    result = built([[[(1, 0, 1)]] * 3] * 3).assign(status=("trajectory", [0, 0, 2]))
    found = result.gmmf.metrics(truth_of([[[3], [np.nan], [1]], [[np.nan]] * 3, [[0]] * 3], "x"))
    np.testing.assert_allclose(found["nees"], [5, np.nan, np.nan])
    np.testing.assert_allclose(found["coverage"][:, 0], [0.5, np.nan, np.nan])


def test_the_error_of_an_angle_takes_the_short_way():
    found = one([(1, 179, 2)], angles={"x": 360}).gmmf.metrics(truth_of([-178], "x", ()))
    assert [found["rmse"].item(), found["nees"].item(), found["coverage"].item()] == pytest.approx(
        [3, 2.25, 1]
    )
    assert found["log_score"] == pytest.approx(stats.norm.logpdf(3, 0, 2))


@pytest.mark.parametrize("slope", [0, 2])
@pytest.mark.parametrize("store", ["mixtures", "moments"])
def test_a_direction_known_exactly_does_not_count_unless_it_is_wrong(slope, store):
    result = one([(1, [1, 5], [[3, 3 * slope], [0, 0]])], "xy", measurement=[{"matrix": 1, "cov": 1}])
    result = result if store == "mixtures" else result.drop_dims("component")
    right = result.gmmf.metrics(truth_of([2.5, 5 + 1.5 * slope], "xy", ()))
    assert right["nees"] == pytest.approx(0.25)
    assert right["log_score"] == pytest.approx(stats.norm.logpdf(2.5, 1, 3))
    assert right["coverage"].values.tolist() == [1, 1]
    wrong = result.gmmf.metrics(truth_of([2.5, 4], "xy", ()))
    assert (wrong["nees"], wrong["log_score"]) == (np.inf, -np.inf)


def test_moments_give_what_they_can_and_say_what_they_cannot():
    result = built([[[(0.5, -1, 1), (0.5, 1, 1)]]], output={"store": "moments"}).drop_dims("component")
    with pytest.warns(gmmf.GmmfWarning, match="log_score and coverage are left out"):
        found = result.gmmf.metrics(truth_of([[[3]]], "x"))
    assert set(found) == {"rmse", "nees", "log_likelihood", "components"}
    assert found["nees"].item() == pytest.approx(4.5)


def test_the_truth_is_matched_by_id_and_steps_over_added_rows():
    model = walk(process=[{"drift": 0, "diffusion": 1}], measurement=[{"matrix": 1, "cov": 1}])
    tracks = gmmf.simulate(model, trajectories=3, steps=8, seed=1)
    plain = gmmf.filter(tracks, model).gmmf.metrics(tracks)
    dense = gmmf.filter(tracks, model.updated({"output.every": 0.4, "output.forecast": 2}))
    np.testing.assert_allclose(dense.gmmf.metrics(tracks)["nees"], plain["nees"])
    np.testing.assert_allclose(
        dense.isel(trajectory=[2, 0]).gmmf.metrics(tracks)["nees"], plain["nees"][[2, 0]]
    )
    assert dense.gmmf.track(1).gmmf.metrics(tracks)["nees"] == pytest.approx(plain["nees"][1].item())
    with pytest.raises(gmmf.GmmfError, match="its times are not the result's"):
        dense.gmmf.metrics(tracks.assign_coords(time=tracks["time"] + 1))


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        (np.zeros((1, 2, 1)), "labelled state dimension"),
        (truth_of([[[0], [0]]], "z"), "none of its states"),
        (truth_of([[[0]]], "x"), "it has 1 step, and the result 2"),
        (truth_of([[[0], [0]]], "x").assign_coords(trajectory=["7"]), "no trajectory '000'"),
    ],
)
def test_truth_that_does_not_fit_is_refused(truth, words):
    with pytest.raises(gmmf.GmmfError, match=words):
        built([[[(1, 0, 1)]] * 2]).gmmf.metrics(truth)
