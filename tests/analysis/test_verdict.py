"""What the report says of a model's fit, and how it ranks trajectories."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import gmmf
from gmmf.analysis.report.ranking import score_tracks, sort_worst_first
from gmmf.analysis.report.statistics import collect_statistics
from gmmf.analysis.report.verdict import assess_fit, sum_residuals
from tests.analysis.built import walk
from tests.analysis.test_report import report


def assess(z):
    """Assess the residuals whose normal scores are `z`, of one observation on (trajectories, steps)."""
    residuals = stats.norm.cdf(np.atleast_2d(z))[None]
    return assess_fit(sum_residuals(residuals), ["y"], score_tracks(residuals))


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def skewed(uniform):
    return uniform + 0.08 * np.sin(2 * np.pi * uniform) ** 2


def correlated(z, coefficient, lag=1):
    return signal.lfilter([np.sqrt(1 - coefficient**2)], [1, *[0] * (lag - 1), -coefficient], z)


@pytest.mark.parametrize("shape", [(1, 2), (1, 5), (1, 12), (1, 80), (1, 1000), (300, 1), (100, 3), (8, 100)])
def test_a_correct_model_is_rarely_blamed(shape):
    assert sum(assess(z).is_misfit for z in noise(300, *shape)) <= 3


def test_trivial_departures_in_a_million_rows_pass():
    assert assess(0.03 + 1.03 * correlated(noise(10, 100_000), 0.03)).headline == "The model fits."


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda z: z + 0.7, "biased too low"),
        (lambda z: z - 50, "biased too high"),
        (lambda z: 1.5 * z, "too narrow"),
        (lambda z: z / 1.5, "too wide"),
        (lambda z: np.where(np.arange(len(z)) % 70, z, 8 * np.sign(z)), "outlier component"),
        (lambda z: stats.norm.ppf(skewed(stats.norm.cdf(z))), "another shape"),
        (lambda z: correlated(z, 0.5), "at lag 1. This points to motion"),
        (lambda z: correlated(z, -0.5), "chases the noise"),
        (lambda z: correlated(z, 0.5, 12), "at lag 12. This points to a season"),
    ],
)
def test_each_departure_is_named_and_no_other(change, words):
    verdict = assess(change(noise(3000)))
    assert verdict.headline == "The model does not fit."
    assert [words in text for text in verdict.details] == [True]


@pytest.mark.parametrize("scale, words", [(3, "too narrow"), (0.5, "too wide")])
def test_a_bias_does_not_hide_the_wrong_noise(scale, words):
    bias, calibration = assess(scale * (noise(3000) + 0.3)).details
    assert "biased" in bias
    assert words in calibration


def test_autocorrelation_does_not_pass_for_bias():
    assert sum("biased" in assess(correlated(z, 0.9)).details[0] for z in noise(50, 1000)) <= 2


def test_few_rows_cannot_tell_unless_the_misfit_is_gross():
    for z in (noise(1), noise(30), np.full(500, np.nan)):
        assert "too few rows" in assess(z).headline
    assert "with 1 residual." in assess(noise(1)).details[0]
    assert assess(100 * noise(10)).is_misfit


def test_one_bad_trajectory_among_many_is_found():
    z = noise(500, 40)
    z[7] *= 2.5
    assert assess(z).headline == "The model does not fit 1 of 500 trajectories."


@pytest.mark.parametrize("observations, rows", [(1, 1), (1, 2), (2, 1), (1, 5), (3, 7), (1, 300)])
def test_the_p_value_is_uniform_at_any_length(observations, rows):
    p_values = score_tracks(stats.norm.cdf(noise(observations, 5000, rows)))["p_value"]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3


def test_short_trajectories_get_their_share_of_both_ends_of_the_ranking():
    lengths = np.repeat([1, 3, 10, 100], 500)
    tracks = gmmf.simulate(walk(), trajectories=len(lengths), steps=100, seed=1)
    track, step = np.nonzero(np.arange(100) < lengths[:, None])
    frame = pd.DataFrame({"trajectory": track, "time": step, "x": tracks["x"].values[track, step]})
    ranked = sort_worst_first(collect_statistics(gmmf.filter(frame, walk())).table)
    for end in (ranked[:200], ranked[-200:]):
        assert stats.chisquare(end["rows"].value_counts().reindex([1, 3, 10, 100])).pvalue > 1e-3


def test_misfits_rank_before_a_lone_residual_of_one_half_and_nan_counts_for_nothing():
    z = np.full((5, 200), np.nan)
    z[1, 0], z[2], z[3, :10], z[4] = 0, correlated(noise(200), 0.85), 6 * noise(10), noise(200)
    residuals = stats.norm.cdf(z)[None]
    assert list(sort_worst_first(score_tracks(residuals)).index) == [3, 2, 4, 1, 0]
    gapped = np.insert(residuals, [0, 0, 5, 100], np.nan, axis=2)
    pd.testing.assert_frame_equal(score_tracks(gapped), score_tracks(residuals))
    assert sum_residuals(gapped).histogram.sum() == 411


def test_the_page_tells_a_stiff_model_from_the_true_one(tmp_path):
    model = walk(measurement=[{"matrix": 1, "cov": 1}])
    tracks = gmmf.simulate(model, trajectories=1, steps=600, seed=0)
    assert "The model fits." in report(gmmf.filter(tracks, model), tmp_path).text
    with pytest.warns(gmmf.GmmfWarning):
        stiff = gmmf.filter(
            tracks, walk(measurement=[{"matrix": 1, "cov": 1}], process=[{"matrix": 1, "cov": 0.01}])
        )
    text = report(stiff, tmp_path).text
    assert "The model does not fit." in text
    assert "too little process noise" in text
