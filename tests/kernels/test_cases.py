"""Small inputs with known answers, of kinds that commonly break filters."""

import mpmath
import numpy as np
import pytest
from scipy.linalg import expm

from tests.models import NO_MERGING, assert_agrees, plain, run

STEP = [[1, 1], [0, 1]]
OUTLIERS = [{"weight": 0.9, "cov": 0.5}, {"weight": 0.1, "cov": 25}]
JUMPS = [{"weight": 0.8, "cov": 0.1}, {"weight": 0.2, "offset": 1, "cov": 4}]


def test_the_prior_is_the_state_at_the_first_row():
    result = run(plain(process={"matrix": 2}), [1, np.nan])
    assert_agrees(result.isel(step=0), {"filtered_mean": 0.5, "filtered_cov": 0.5, "predicted_cov": 1}, 1e-14)
    assert_agrees(result.isel(step=1), {"predicted_mean": 1, "predicted_cov": 3, "log_likelihood": 0}, 1e-14)


@pytest.mark.parametrize("noise", [{"cov": [[2, 1], [1, 3]]}, {"sqrt_cov": [[1, 1], [1, 0], [0, 1], [0, 1]]}])
def test_factor_order(noise):
    expected = {
        "filtered_mean": [2, 1],
        "filtered_cov": np.array([[2, 1], [1, 8]]) / 3,
        "log_likelihood": -2.96824468,
    }
    assert_agrees(run(plain(2, prior=noise), [3]).isel(step=0), expected, 1e-8)


@pytest.mark.parametrize("noise", [{"cov": [[2, 1], [1, 3]]}, {"sqrt_cov": [[1, 1], [1, 0], [0, "sqrt(2)"]]}])
def test_partly_missing(noise):
    result = run(plain(2, 2, measurement={"offset": [0.5, -1]} | noise), [[1, np.nan]])
    expected = {
        "filtered_mean": [1 / 6, 0],
        "filtered_cov": np.diag([2 / 3, 1]),
        "log_likelihood": -1.50991134,
    }
    assert_agrees(result.isel(step=0), expected, 1e-8)


def test_exact_mixture():
    result = run(plain(process=JUMPS, measurement=OUTLIERS, reduction=NO_MERGING), [0.3, -0.2, 6, 5.5])
    expected = {"filtered_count": 128, "filtered_mean": 5.37673551, "filtered_cov": 0.82765713}
    assert_agrees(result.isel(step=-1), expected, 1e-8)
    assert float(result.log_likelihood.sum()) == pytest.approx(-9.47344398, abs=1e-8)


@pytest.mark.parametrize("mixed", [False, True])
def test_each_track_of_a_ragged_batch_equals_its_run_alone(mixed):
    model = plain(process=JUMPS, measurement=OUTLIERS) if mixed else plain()
    lengths = np.array([0, 1, 3, 7, 5, 2, 7])
    present = np.arange(7) < lengths[:, None]
    y = np.where(present, np.random.default_rng(0).normal(size=present.shape), np.nan)
    y[4] = np.nan
    batch = run(model, y[..., None], np.where(present, np.arange(7.0), np.nan), smooth=True)
    assert batch.length.values.tolist() == lengths.tolist()
    assert not batch.status.any()
    for track, length in list(enumerate(lengths))[1:]:
        alone = run(model, y[track, :length], np.arange(float(length)), smooth=True)
        for name in ("filtered_mean", "filtered_weight", "smoothed_cov", "log_likelihood"):
            np.testing.assert_array_equal(batch[name][track, :length], alone[name])
            assert batch[name][track, length:].isnull().all()


@pytest.mark.parametrize("drift", [[[0, 1], [0, 0]], [[0, 1], [-4, -0.3]]])
def test_an_empty_row_changes_no_other_in_continuous_time(drift):
    model = plain(2, process={"drift": drift, "diffusion": [0, 2], "offset": [0, -1]})
    without = run(model, [1, 2, 3, 4], [0, 0.1, 5, 5.2], smooth=True)
    with_row = run(model, [1, 2, np.nan, 3, 4], [0, 0.1, 2, 5, 5.2], smooth=True).isel(step=[0, 1, 3, 4])
    assert_agrees(
        with_row, {n: without[n] for n in ("filtered_mean", "smoothed_cov", "log_likelihood")}, 1e-12
    )


@pytest.mark.parametrize("gap", [1e-6, 0.3, 4])
def test_discretisation_equals_van_loans(gap):
    random = np.random.default_rng(0)
    F, G, b, m = random.normal(size=(4, 4)) / 2, random.normal(size=(2, 4)), *random.normal(size=(2, 4))
    model = plain(4, 2, prior={"mean": m, "cov": 0}, process={"drift": F, "diffusion": G.T @ G, "offset": b})
    result = run(model, np.full((2, 2), np.nan), [0, gap]).isel(step=1)
    blocks = expm(gap * np.block([[-F, G.T @ G], [0 * F, F.T]]))
    mean = expm(gap * np.block([[F, b[:, None]], [np.zeros(5)]]))[:4] @ [*m, 1]
    np.testing.assert_allclose(result.predicted_mean, mean, rtol=1e-11)
    np.testing.assert_allclose(result.predicted_cov, blocks[4:, 4:].T @ blocks[:4, 4:], rtol=1e-9)


def test_a_long_gap_reaches_the_stationary_distribution():
    result = run(plain(prior={"mean": 5}, process={"drift": -2, "diffusion": 3}), [np.nan] * 2, [0, 1e9])
    assert_agrees(result.isel(step=1), {"predicted_mean": 0, "predicted_cov": 3 / 4}, 1e-13)


def test_rows_of_one_instant_have_no_step_between():
    result = run(plain(), [1, 3], [0.0, 0.0], smooth=True)
    assert_agrees(result.isel(step=1), {"filtered_mean": 4 / 3, "filtered_cov": 1 / 3}, 1e-14)
    assert_agrees(result, {"smoothed_mean": 4 / 3, "smoothed_cov": 1 / 3}, 1e-14)


def test_varying_matrices_give_weighted_regression():
    u, y = np.random.default_rng(0).normal(size=(2, 30))
    model = plain(
        2, inputs=["u"], process={"cov": 0}, measurement={"matrix": [1, "u"], "cov": "where(t % 2, 1, 100)"}
    )
    X, precision = np.c_[np.ones(30), u], np.tile([1, 0.01], 15)
    cov = np.linalg.inv(np.eye(2) + X.T * precision @ X)
    expected = {"filtered_mean": cov @ (X.T * precision) @ y, "filtered_cov": cov}
    assert_agrees(run(model, y, u=u).isel(step=-1), expected, 1e-12)


@pytest.mark.parametrize("copies", [1, 2])
def test_conditioning(copies):
    model = plain(
        2, prior={"cov": 1e12}, process={"matrix": STEP, "cov": 0}, measurement=[{"cov": 1e-12}] * copies
    )
    y = 3 + 0.5 * np.arange(10_000) + 1e-6 * np.random.default_rng(0).normal(size=10_000)
    result = run(model, y)
    assert np.isfinite(result.filtered_cov).all() and np.isfinite(result.log_likelihood).all()
    with mpmath.workdps(80):
        for rows in (2, 3, 100, 10_000):
            # With Q = 0 the filter is a straight-line fit to the first state, carried forward.
            sums = [mpmath.mpf(sum(t**k for t in range(rows))) for k in range(3)]
            moments = [
                mpmath.fsum(mpmath.mpf(v) * t**k for t, v in enumerate(y[:rows].tolist())) for k in range(2)
            ]
            cov = (mpmath.matrix([sums[:2], sums[1:]]) * 10**12 + mpmath.eye(2) / 10**12) ** -1
            carry = mpmath.matrix([[1, rows - 1], [0, 1]])
            mean = np.array((carry * cov * mpmath.matrix(moments) * 10**12).tolist(), float).ravel()
            cov = np.array((carry * cov * carry.T).tolist(), float)
            np.testing.assert_allclose(result.filtered_cov[rows - 1], cov, rtol=1e-6)
            assert (abs(result.filtered_mean[rows - 1] - mean) < 0.01 * np.sqrt(np.diag(cov))).all()


def test_a_large_offset_changes_no_covariance_or_weight():
    y = np.random.default_rng(1).normal(size=40).cumsum() * 2
    near, far = (
        run(plain(prior={"mean": at}, process=JUMPS, measurement=OUTLIERS), y + at, smooth=True)
        for at in (0, 1e7)
    )
    names = ("filtered_weight", "filtered_component_sqrt_cov", "smoothed_cov", "log_likelihood")
    assert_agrees(far, {name: near[name] for name in names}, 1e-6)


@pytest.mark.parametrize(
    "basis", [np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0.6, -0.8], [0.8, 0.6]])]
)
def test_a_state_known_exactly_in_a_mixture_changes_nothing(basis):
    y = np.random.default_rng(2).normal(size=60).cumsum() * 2
    alone = run(plain(process=JUMPS, measurement=OUTLIERS), y, smooth=True)
    free, fixed = basis.T
    model = plain(
        2,
        prior={"mean": 7 * fixed, "cov": np.outer(free, free)},
        process=[
            c | {"cov": c["cov"] * np.outer(free, free), "offset": c.get("offset", 0) * free} for c in JUMPS
        ],
        measurement=[c | {"matrix": free + fixed} for c in OUTLIERS],
    )
    result = run(model, y + 7, smooth=True)
    for stage in ("filtered", "smoothed"):
        np.testing.assert_array_equal(result[f"{stage}_count"], alone[f"{stage}_count"])
        np.testing.assert_allclose(
            result[f"{stage}_mean"].values @ free, alone[f"{stage}_mean"][:, 0], atol=1e-6
        )
        np.testing.assert_allclose(result[f"{stage}_mean"].values @ fixed, 7, atol=1e-9)
        np.testing.assert_allclose(result[f"{stage}_cov"].values @ fixed, 0, atol=1e-9)


@pytest.mark.parametrize("sensor", [[1, 0], [0.3, 0.7]])
def test_an_exact_sensor(sensor):
    model = plain(2, process={"cov": 0}, measurement={"matrix": sensor, "cov": 0})
    result = run(model, [2, 2])
    first = result.isel(step=0)
    assert first.filtered_mean.values @ sensor == pytest.approx(2, abs=1e-14)
    np.testing.assert_allclose(first.filtered_cov.values @ sensor, 0, atol=1e-15)
    assert result.status != 0
    assert "row 2" in result.message.item() and "singular" in result.message.item()


def test_a_very_vague_prior_is_not_mistaken_for_an_exact_sensor():
    assert_agrees(run(plain(prior={"cov": 1e40}), [2]), {"filtered_mean": 2, "filtered_cov": 1})


def test_underflow():
    result = run(plain(measurement=OUTLIERS), [0, 5e6, 0], smooth=True)
    for stage in ("filtered", "smoothed"):
        np.testing.assert_allclose(result[f"{stage}_weight"].sum("component"), 1, atol=1e-14)
    assert np.isfinite(result.log_likelihood).all()
    assert result.filtered_measurement_probability[1].values.tolist() == [0, 1]


def test_angles_wrap_in_updates_merges_and_means():
    def result(at, **angles):
        model = plain(prior={"mean": at, "cov": 9}, process=JUMPS, measurement=OUTLIERS, **angles)
        return run(model, (at + np.array([-1, 1, 0, 3, -2]) + 180) % 360 - 180, smooth=True)

    seam, away = result(180, angles={"x0": 360, "y0": 360}), result(0)
    assert_agrees(seam, {name: away[name] for name in ("filtered_cov", "smoothed_cov", "log_likelihood")})
    for name in ("predicted_mean", "filtered_mean", "smoothed_mean", "filtered_component_mean"):
        assert float(abs(seam[name]).max()) <= 180
        np.testing.assert_allclose(seam[name] % 360 - 180, away[name], atol=1e-9)


@pytest.mark.parametrize("mixed", [False, True])
def test_one_bad_track_stops_alone(mixed):
    model = plain(inputs=["r"], measurement=[{"cov": "r"}, {"cov": 9}][: 1 + mixed])
    r, y = np.ones((10, 5)), np.random.default_rng(0).normal(size=(10, 5, 1))
    good = run(model, y, r=r, smooth=True)
    r[6, 3] = -1
    result = run(model, y, r=r, smooth=True)
    assert np.flatnonzero(result.status).tolist() == [6]
    assert (
        result.message[6]
        .item()
        .startswith("row 4 (step 3, time 4): measurement[0].cov = 'r': it comes to -1")
    )
    others = {"trajectory": np.arange(10) != 6}
    np.testing.assert_array_equal(result.smoothed_mean.isel(others), good.smoothed_mean.isel(others))
    np.testing.assert_array_equal(result.filtered_mean[6, :3], good.filtered_mean[6, :3])
    assert result.filtered_mean[6, 3:].isnull().all() and result.smoothed_weight[6].isnull().all()


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize(("growth", "last"), [(1e30, np.nan), (1, 1e200)])
def test_overflow_fails_its_track_alone(mixed, growth, last):
    process = [c | {"matrix": "u"} for c in JUMPS] if mixed else {"matrix": "u"}
    model = plain(inputs=["u"], process=process, measurement=OUTLIERS if mixed else {})
    y = np.full((2, 20, 1), np.nan)
    y[:, :5], y[0, -1] = 1, last
    result = run(model, y, u=[[growth], [1]], smooth=True)
    assert "overflowed" in result.message[0].item()
    np.testing.assert_array_equal(result.smoothed_mean[1], run(model, y[1], u=1, smooth=True).smoothed_mean)
