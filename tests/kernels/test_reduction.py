import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gmmf
from tests.models import random_covariance
from tests.oracles import dense


def mixture(seed, count, n):
    random = np.random.default_rng(seed)
    covs = np.array([random_covariance(random, n) for _ in range(count)])
    return random.dirichlet(np.ones(count)), 2 * random.normal(size=(count, n)), covs


def components(w, m, P):
    return [dict(zip("wmP", c, strict=True)) for c in zip(w, m, P, strict=True)]


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    seed=st.integers(0, 10**6),
    count=st.integers(1, 40),
    n=st.sampled_from([1, 2, 4]),
    most=st.integers(1, 12),
    threshold=st.sampled_from([0, 1e-4, 0.05, np.inf]),
    scale=st.sampled_from([1e-60, 1e-6, 1, 1e8, 1e60]),
    singular=st.booleans(),
)
def test_weight_mean_and_covariance_are_kept(seed, count, n, most, threshold, scale, singular):
    w, m, P = mixture(seed, count, n)
    if singular:
        P[::2] = np.einsum("ki,kj->kij", P[::2, 0], P[::2, 0]) * (n > 1)
    v, means, covs = gmmf.reduce(3 * w, scale * m, scale**2 * P, max_components=most, threshold=threshold)
    assert len(v) <= most
    assert v.sum() == pytest.approx(3, rel=1e-13)
    kept = dense.moments(components(v, means / scale, covs / scale**2))
    for ours, theirs in zip(kept, dense.moments(components(w, m, P)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)


@pytest.mark.parametrize("n", [1, 2, 4])
@pytest.mark.parametrize("limits", [(3, 3, 0), (1, 8, 0.02), (6, 20, 10), (1, 30, 1e-9)])
def test_the_merges_are_those_of_the_plain_algorithm(n, limits):
    limits = dict(zip(("min_components", "max_components", "threshold"), limits, strict=True))
    given = mixture(n, 21, n)
    expected, _ = dense.reduce(components(*given), **limits)
    for ours, key in zip(gmmf.reduce(*given, **limits), "wmP", strict=True):
        np.testing.assert_allclose(ours, [c[key] for c in expected], atol=1e-11)


@pytest.mark.parametrize("rotated", [False, True])
def test_a_direction_in_which_all_are_certain_does_not_count(rotated):
    w, m, P = mixture(0, 20, 2)
    embed = np.linalg.qr(np.random.default_rng(1).normal(size=(4, 2)))[0] if rotated else np.eye(4)[:, [1, 3]]
    flat = gmmf.reduce(w, m, P, threshold=0.03)
    v, means, covs = gmmf.reduce(w, m @ embed.T + 5, embed @ P @ embed.T, threshold=0.03)
    assert 1 < len(v) < 20
    np.testing.assert_allclose(v, flat[0], atol=1e-12)
    np.testing.assert_allclose(means, flat[1] @ embed.T + 5, atol=1e-11)
    np.testing.assert_allclose(covs, embed @ flat[2] @ embed.T, atol=1e-11)


def test_ill_conditioned_mixtures_merge_the_same_pairs():
    w, m, P = mixture(2, 20, 2)
    squeeze = np.array([[1, 0], [1, 1e-4]])
    squeezed = gmmf.reduce(w, m @ squeeze.T, squeeze @ P @ squeeze.T, max_components=4)
    np.testing.assert_allclose(squeezed[0], gmmf.reduce(w, m, P, max_components=4)[0], atol=1e-12)


def test_far_apart_means_make_a_merge_ill_conditioned_midway():
    w, m, P = mixture(3, 12, 2)
    m[:, :] += 3e4 * np.arange(12)[:, None] ** 1.5
    expected, _ = dense.reduce(components(w, m, P), max_components=3)
    np.testing.assert_allclose(
        gmmf.reduce(w, m, P, max_components=3)[0], [c["w"] for c in expected], atol=1e-12
    )


def test_points_merge_only_with_their_like():
    w, m, P = gmmf.reduce([0.1, 0.3, 0.6, 0], [[1], [2], [1], [7]], np.zeros((4, 1, 1)))
    assert (w.tolist(), m.tolist(), P.ravel().tolist()) == ([0.7, 0.3], [[1], [2]], [0, 0])


@pytest.mark.parametrize(
    ("arguments", "limits", "words"),
    [
        (([1], [0], [1]), {}, "shapes"),
        (([-1, 2], [[0], [1]], [[[1]], [[1]]]), {}, "not negative"),
        (([1, 2], [[0], [np.nan]], [[[1]], [[1]]]), {}, "finite"),
        (([1, 2], [[0], [1]], [[[1]], [[-1]]]), {}, r"covs\[1\]"),
        (([1], [[0, 0]], [[[1, 2], [2, 1]]]), {}, "semidefinite"),
        (([1], [[0, 0]], [[[1, 0.5], [0, 1]]]), {}, "symmetric"),
        (([0], [[0]], [[[1]]]), {}, "all zero"),
        (([1], [[0]], [[[1]]]), {"min_components": 9}, "min_components"),
    ],
)
def test_bad_mixtures_are_refused(arguments, limits, words):
    with pytest.raises(gmmf.GmmfError, match=words):
        gmmf.reduce(*arguments, **limits)
