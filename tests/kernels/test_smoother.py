import numpy as np
import pytest

import gmmf
from tests.models import NO_MERGING, assert_agrees, example, plain, random_covariance, random_fields, run
from tests.oracles import enumeration, grid


def check_against_enumeration(fields, y):
    exact, _, mixtures = enumeration.smooth(fields, y)
    result = run(gmmf.Model(**fields, reduction=NO_MERGING), y, smooth=True)
    assert_agrees(result, exact, 1e-8)
    # Moments alone would pass a collapsed Gaussian; the characteristic function would not.
    k = np.linspace(0.5, 1, len(fields["states"]))
    for step, mixture in enumerate(mixtures):
        row = result.isel(step=step).dropna("component", subset=["smoothed_weight"])
        spread = ((row.smoothed_component_sqrt_cov.values @ k) ** 2).sum(axis=1)
        ours = row.smoothed_weight.values @ np.exp(1j * row.smoothed_component_mean.values @ k - spread / 2)
        assert ours == pytest.approx(
            sum(c["w"] * np.exp(1j * c["m"] @ k - k @ c["P"] @ k / 2) for c in mixture), abs=1e-8
        )


@pytest.mark.parametrize("switching", [False, True])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 2), (4, 2), (13, 2), (32, 3)])
def test_merging_off_equals_enumeration(n, p, switching):
    random = np.random.default_rng([n, p])
    y = 2 * random.normal(size=(4, p))
    y[1], y[2, 1:] = np.nan, np.nan
    check_against_enumeration(random_fields(random, n, p, switching=switching), y)


@pytest.mark.parametrize("singular", ["Q", "no Q", "A", "A and Q", "prior", "R"])
def test_singular_models_equal_enumeration(singular):
    random = np.random.default_rng(3)
    fields = random_fields(random, 4, 2, (1, 2, 2))
    for term in fields["process"]:
        if "Q" in singular or singular == "prior":
            term["cov"] = random_covariance(random, 4, rank=1) * (singular != "no Q")
        if "A" in singular:
            term["matrix"] = random.normal(size=(4, 2)) @ random.normal(size=(2, 4)) / 3
    if singular == "prior":
        fields["prior"][0]["cov"] = np.zeros((4, 4))
    if singular == "R":
        fields["measurement"][0]["cov"] = np.zeros((2, 2))
    check_against_enumeration(fields, 2 * random.normal(size=(4, 2)))


def test_the_usual_singular_acceleration_noise():
    fields = random_fields(np.random.default_rng(4), 2, 1, (1, 2, 2))
    for scale, term in zip((1, 9), fields["process"], strict=True):
        term |= {"matrix": np.array([[1.0, 1], [0, 1]]), "cov": scale * np.array([[0.25, 0.5], [0.5, 1]])}
    y = np.array([[0.5], [1], [4], [3]])
    check_against_enumeration(fields, y)
    merging = run(gmmf.Model(**fields, reduction={"max_components": 32}), y, smooth=True)
    assert merging.filtered_merge_cost.sum() > 0
    np.testing.assert_allclose(
        merging.smoothed_mean, enumeration.smooth(fields, y)[0]["smoothed_mean"], atol=0.05
    )


def test_inputs_come_from_the_row_that_a_step_leaves():
    a, u, y = np.random.default_rng(5).normal(size=(3, 5))
    model = plain(2, inputs=["a", "u"], process={"matrix": [[1, "a"], [0, 0.9]], "offset": ["u", "t"]})
    steps = [
        {"matrix": np.array([[1, a[t]], [0, 0.9]]), "offset": np.array([u[t], t + 1]), "cov": np.eye(2)}
        for t in range(4)
    ]
    sensor = {"matrix": np.eye(1, 2), "offset": np.zeros(1), "cov": np.eye(1)}
    _, means, covs = enumeration.condition(
        {"mean": np.zeros(2), "cov": np.eye(2)}, steps, [sensor] * 5, y[:, None]
    )
    assert_agrees(run(model, y, a=a, u=u, smooth=True), {"smoothed_mean": means, "smoothed_cov": covs}, 1e-11)


def test_a_vague_prior_leaves_no_negative_variance():
    trend_and_season = [[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, -1, -1], [0, 0, 1, 0]]
    model = plain(
        4,
        2,
        prior={"cov": 1e6},
        process={"matrix": trend_and_season, "cov": [1e-4, 1e-8, 1e-6, 0]},
        measurement={"matrix": [[1, 0, 1, 0], [0, 0, 0, 0]], "cov": 1e-3},
    )
    t = np.arange(60)
    result = run(model, np.c_[0.1 * t + (t % 3 - 1), np.full(60, np.nan)], smooth=True)
    variances = np.diagonal(result.smoothed_cov, axis1=1, axis2=2)
    assert variances.min() > 0 and variances.max() < 1e-3
    np.testing.assert_allclose(result.smoothed_mean[:, 0], 0.1 * t, atol=1e-6)


def test_a_jumping_level_is_close_to_a_grid_smoother():
    model = example("level")
    tracks = gmmf.simulate(model, trajectories=6, steps=100, seed=0)
    result = gmmf.smooth(tracks, model)
    assert result.smoothed_count.max() <= 16
    assert grid.total_variation(result, "smoothed", *grid.jumping_level(tracks.y.values)).mean() < 0.02


def test_later_rows_tell_an_outlier_from_a_jump():
    model = example("level")
    model = gmmf.Model(**model.fields | {"observations": ["y0"]})
    stray, moved = (run(model, [0] * 10 + [9] + [later] * 10, smooth=True).isel(step=10) for later in (0, 9))
    np.testing.assert_array_equal(
        stray.filtered_measurement_probability, moved.filtered_measurement_probability
    )
    assert stray.smoothed_measurement_probability.sel(measurement_component="outlier") > 0.95
    assert moved.smoothed_measurement_probability.sel(measurement_component="outlier") < 0.1
    assert moved.smoothed_process_probability.sel(process_component="jump") > 0.85


def test_storing_moments_gives_the_same_numbers():
    model = example("level")
    tracks = gmmf.simulate(model, trajectories=30, steps=300, seed=1)
    lean = gmmf.smooth(tracks, model.updated({"output.store": "moments"}))
    assert "component" not in lean.dims
    assert lean.equals(gmmf.smooth(tracks, model).drop_dims("component"))


def test_ties_between_mirrored_components_are_replayed_alike():
    mirrored = [{"offset": side, "cov": 0.2} for side in (-2, 2)]
    model = plain(prior=[{"mean": -3}, {"mean": 3}], process=mirrored, measurement={"cov": 30})
    result = run(model, [0] * 12 + [25], smooth=True)
    # Were two tied components mixed up on the way back, half the tracks' pasts would point the wrong way.
    exact = run(model.updated({"reduction.max_components": 200}), [0] * 12 + [25], smooth=True)
    np.testing.assert_allclose(result.smoothed_mean, exact.smoothed_mean, atol=0.3)
