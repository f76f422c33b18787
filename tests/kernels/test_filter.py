"""The filter against exact enumeration and a plain covariance-form filter."""

import numpy as np
import pytest

import gmmf
from tests.models import NO_MERGING, assert_agrees, random_fields, run
from tests.oracles import dense, enumeration

SHAPES = [(1, 1), (2, 1), (2, 2), (3, 3), (4, 2), (5, 2), (6, 3), (13, 2), (32, 3)]


def observations(random, rows, p):
    y = 2 * random.normal(size=(rows, p))
    y[1:, 1:][random.random((rows - 1, p - 1)) < 0.3] = np.nan
    return y


@pytest.mark.parametrize("switching", [False, True])
@pytest.mark.parametrize(("n", "p"), [*SHAPES, (3, 32)])
def test_merging_on_equals_the_covariance_form(n, p, switching):
    for seed in range(3):
        random = np.random.default_rng([n, p, seed])
        fields = random_fields(random, n, p, random.integers(1 + (seed == 0), 3, 3) + [seed, 0, 0], switching)
        fields["reduction"] = {
            "max_components": 5,
            "threshold": 10 ** random.uniform(-4, -1),
            "predicted": {"max_components": 4, "min_components": 2},
            "filtered": {"threshold": 1e-2},
        }
        y = observations(random, 8, p)
        expected = dense.filter(fields, y)
        assert seed or expected["filtered_merge_cost"].sum() > 0
        assert_agrees(run(gmmf.Model(**fields), y), expected)


@pytest.mark.parametrize("switching", [False, True])
@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_merging_off_equals_enumeration(n, p, switching):
    random = np.random.default_rng([n, p])
    fields, y = random_fields(random, n, p, switching=switching), observations(random, 4, p)
    result = run(gmmf.Model(**fields, reduction=NO_MERGING), y)
    exact, log_likelihood, mixtures = enumeration.smooth(fields, y)
    last = result.isel(step=-1, component=slice(256))
    assert_agrees(last, {name.replace("smoothed", "filtered"): values[-1] for name, values in exact.items()})
    assert float(result.log_likelihood.sum()) == pytest.approx(log_likelihood, abs=1e-9)
    assert last.filtered_count == 256
    paths = sorted(mixtures[-1], key=lambda c: -c["w"])
    factors = last.filtered_component_sqrt_cov.values
    np.testing.assert_allclose(last.filtered_weight, [c["w"] for c in paths], rtol=1e-8)
    np.testing.assert_allclose(last.filtered_component_mean, [c["m"] for c in paths], atol=1e-9)
    np.testing.assert_allclose(factors.swapaxes(1, 2) @ factors, [c["P"] for c in paths], atol=1e-9)
    assert not np.tril(factors, -1).any()


@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 2), (4, 2)])
def test_one_component_equals_the_kalman_filter_on_every_track(n, p):
    random = np.random.default_rng(n)
    fields = random_fields(random, n, p, (1, 1, 1))
    y = np.array([observations(random, 12, p) for _ in range(11)])
    y[random.random(y.shape[:2]) < 0.2] = np.nan
    result = run(gmmf.Model(**fields), y)
    for track in range(len(y)):
        assert_agrees(result.isel(trajectory=track), dense.filter(fields, y[track]), 1e-10)


def test_a_wholly_missing_row_moves_the_chain_of_measurement_modes():
    random = np.random.default_rng(5)
    fields, y = random_fields(random, 1, 1, switching=True), np.array([[1], [np.nan], [np.nan], [-2.0]])
    exact, log_likelihood, _ = enumeration.smooth(fields, y)
    result = run(gmmf.Model(**fields, reduction=NO_MERGING), y)
    assert float(result.log_likelihood.sum()) == pytest.approx(log_likelihood, abs=1e-10)
    assert (result.log_likelihood[1:3] == 0).all()
    np.testing.assert_allclose(result.filtered_mean[-1], exact["smoothed_mean"][-1], atol=1e-10)


def test_a_chain_with_equal_rows_is_no_chain():
    random = np.random.default_rng(6)
    fields, y = random_fields(random, 2, 1), observations(random, 4, 1)
    chains = {family: [[c["weight"] for c in fields[family]]] * 2 for family in ("process", "measurement")}
    free = run(gmmf.Model(**fields, reduction=NO_MERGING), y)
    chained = run(gmmf.Model(**fields, reduction=NO_MERGING, switching=chains), y)
    assert_agrees(chained, {name: free[name] for name in ("filtered_mean", "filtered_cov", "log_likelihood")})
