import numpy as np
import pytest

import gmmf
from gmmf.kernels.filter.split_table import split_table
from tests.models import assert_agrees, example, plain, run
from tests.oracles import dense, grid

LINEARISATIONS = ["taylor", "sigma-point"]
MOMENTS = ("filtered_mean", "filtered_cov", "smoothed_mean", "smoothed_cov", "log_likelihood")
UNMERGED = {"max_components": 1024, "threshold": 0}


@pytest.mark.parametrize("linearisation", LINEARISATIONS)
@pytest.mark.parametrize("disguise", ["", " + where(x0 > 1e9, x0**2, 0)"])
def test_a_linear_model_written_as_a_function_is_the_kalman_filter(linearisation, disguise):
    y = np.random.default_rng(0).normal(size=10)
    model = plain(
        2,
        process={"function": ["x0 + x1/2 + t" + disguise, "0.9*x1"]},
        measurement={"function": ["2*(x0 - 1)" + disguise]},
        nonlinear={"linearisation": linearisation, "split": "adaptive" if disguise else 5},
    )
    matrices = plain(
        2,
        process={"matrix": [[1, 0.5], [0, 0.9]], "offset": ["t", 0]},
        measurement={"matrix": [2, 0], "offset": -2},
    )
    result, kalman = run(model, y, smooth=True), run(matrices, y, smooth=True)
    assert_agrees(result, {name: kalman[name] for name in MOMENTS} | {"filtered_count": 1}, 1e-11)


def test_taylor_equals_a_bank_of_extended_kalman_filters():
    def swing(m):
        A = np.array([[1, 0.1], [-0.1 * np.cos(m[0]), 1]])
        return A, np.array([m[0] + 0.1 * m[1], m[1] - 0.1 * np.sin(m[0])]) - A @ m

    def distance(m):
        r = np.hypot(m[0] - 3, m[1])
        C = np.array([[m[0] - 3, m[1]]]) / r
        return C, r - C @ m

    prior = [{"weight": 0.5, "mean": np.array(mean), "cov": np.eye(2)} for mean in ([1.0, 0], [-1.0, 0.5])]
    process = [{"weight": 1, "cov": 0.1 * np.eye(2)}]
    sensor = [{"weight": w, "cov": np.array([[r]])} for w, r in ((0.8, 0.1), (0.2, 4))]
    y = np.random.default_rng(1).normal(3, 1, size=(10, 1))
    model = plain(
        2,
        prior=prior,
        process=[c | {"function": ["x0 + 0.1*x1", "x1 - 0.1*sin(x0)"]} for c in process],
        measurement=[c | {"function": "hypot(x0 - 3, x1)"} for c in sensor],
    )
    fields = {
        "prior": prior,
        "process": [c | {"tangent": swing} for c in process],
        "measurement": [c | {"tangent": distance} for c in sensor],
    }
    assert_agrees(run(model, y), dense.filter(fields, y))


def test_sigma_points_give_the_exact_moments_of_a_square():
    model = plain(
        prior={"mean": 1, "cov": 2}, process={"function": "x0**2"}, nonlinear={"linearisation": "sigma-point"}
    )
    expected = {"predicted_mean": 1 + 2, "predicted_cov": 4 * 2 + 2 * 2**2 + 1}
    assert_agrees(run(model, [np.nan] * 2).isel(step=1), expected, 1e-13)


def test_every_split_keeps_weight_mean_and_variance():
    table, narrowing = split_table(255)
    weights, means = table[1:, 0], table[1:, 1]
    np.testing.assert_allclose(weights.sum(axis=1), 1, atol=1e-14)
    np.testing.assert_allclose((weights * means).sum(axis=1), 0, atol=1e-14)
    np.testing.assert_allclose((weights * means**2).sum(axis=1) + narrowing[1:] ** 2, 1, atol=1e-14)


@pytest.mark.parametrize("split", [2, 7, "adaptive"])
def test_a_split_keeps_the_moments_of_a_correlated_component(split):
    # The first two states pass through unchanged, so their prediction shows the pieces themselves.
    cov = np.array([[4, 1.5, 1, 0], [1.5, 2, 0, 0.3], [1, 0, 3, 0], [0, 0.3, 0, 1]])
    process = {"function": ["x0", "x1", "x0*x2", "sin(x3)"], "cov": [0, 0, 1, 1]}
    model = plain(
        4,
        prior={"mean": [1, 2, 3, 4], "cov": cov},
        process=process,
        nonlinear={"split": split},
        reduction=UNMERGED,
    )
    result = run(model, [np.nan] * 2).isel(step=1)
    assert result.predicted_count == split if split != "adaptive" else result.predicted_count > 7
    assert float(result.predicted_weight.sum()) == pytest.approx(1, abs=1e-13)
    np.testing.assert_allclose(result.predicted_mean[:2], [1, 2], atol=1e-12)
    np.testing.assert_allclose(result.predicted_cov[:2, :2], cov[:2, :2], atol=1e-12)


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
def test_the_direction_follows_the_nonlinearity_whatever_the_units(scale):
    def split(scale):
        sensor = {"function": f"x0/{scale}/1000 + x1**2"}
        model = plain(
            2, prior={"sqrt_cov": [100 * scale, 1]}, measurement=sensor, nonlinear={"split": "adaptive"}
        )
        return run(model, [3.3]).isel(step=0)

    result = split(scale)
    assert result.filtered_count > 1
    assert float(result.filtered_cov[0, 0]) == pytest.approx((100 * scale) ** 2, rel=0.02)
    assert float(result.filtered_cov[1, 1]) == pytest.approx(float(split(1).filtered_cov[1, 1]), rel=1e-8)


@pytest.mark.parametrize("linearisation", LINEARISATIONS)
def test_a_bearing_across_the_seam(linearisation):
    def result(side):
        return run(
            plain(
                2,
                prior={"mean": [10 * side, 0], "cov": 4},
                measurement={"function": "degrees(atan2(x1, x0))"},
                angles={"y0": 360},
                nonlinear={"linearisation": linearisation, "split": "adaptive"},
            ),
            np.array([2, -1, 0.5]) + 180 * (side < 0),
        )

    west, east = result(-1), result(1)
    assert_agrees(west, {"filtered_mean": -east.filtered_mean, "log_likelihood": east.log_likelihood}, 1e-3)


@pytest.mark.parametrize("linearisation", LINEARISATIONS)
def test_an_unknown_heading_is_not_folded(linearisation):
    model = plain(
        2,
        angles={"x1": 360, "y0": 360},
        prior={"sqrt_cov": [1, 180]},
        process={"function": ["x0 + sin(radians(x1))", "x1"]},
        measurement={"function": "x1 + 1e-9*x0**2"},
        nonlinear={"linearisation": linearisation},
    )
    result = run(model, [np.nan, 20], smooth=True)
    assert result.predicted_cov[1, 1, 1].item() == pytest.approx(180**2 + 1)
    np.testing.assert_allclose(result.smoothed_mean[:, 1], 20, atol=0.01)


def test_a_function_that_is_not_finite_fails_its_track_alone():
    model = plain(inputs=["u"], prior={"mean": 5, "cov": 0.01}, measurement={"function": "log(x0 - u)"})
    result = run(model, np.full((3, 4, 1), 1.6), u=[[0, 0, 0, 0], [0, 0, 90, 0], [0, np.nan, 0, 0]])
    assert (result.status != 0).values.tolist() == [False, True, True]
    assert "row 3 " in result.message[1].item() and "function[0] = 'log(x0 - u)'" in result.message[1].item()
    assert "row 2 " in result.message[2].item() and "'u', which is missing" in result.message[2].item()


@pytest.fixture(scope="module")
def growth():
    tracks = gmmf.simulate(example("paper-4"), trajectories=50, steps=100, seed=0)
    x, filtered = grid.example_4(tracks.y.values, points=801)
    return tracks, filtered @ x, grid.example_4(tracks.y.values, smooth=True, points=801)[1] @ x


def distance(means, exact):
    return np.sqrt(np.mean((means.values[..., 0] - exact) ** 2))


def test_example_4_is_close_to_a_grid_filter_and_smoother(growth):
    tracks, filtered, smoothed = growth
    result = gmmf.smooth(tracks, example("paper-4"))
    assert distance(result.filtered_mean, filtered) < 0.25
    assert distance(result.smoothed_mean, smoothed) < 0.5


def test_example_4_improves_as_the_tolerance_tightens(growth):
    tracks, filtered, _ = growth
    model = example("paper-4", **{"reduction.max_components": 16, "reduction.threshold": 1e-4})
    results = (gmmf.filter(tracks, model.updated({"nonlinear.tolerance": t})) for t in (3, 1, 0.3, 0.1, 0.03))
    distances = [distance(result.filtered_mean, filtered) for result in results]
    assert distances == sorted(distances, reverse=True) and distances[-1] < 0.08


def test_example_3_is_close_to_a_grid_filter():
    model = example("paper-3")
    tracks = gmmf.simulate(model, trajectories=8, steps=100, seed=0)
    result = gmmf.filter(tracks, model)
    assert result.filtered_count.max() <= 35
    assert grid.total_variation(result, "filtered", *grid.example_3(tracks.y.values)).mean() < 0.03
