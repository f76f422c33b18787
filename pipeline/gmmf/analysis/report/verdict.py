"""The report's answer, in words, to whether the model fits.

A departure of the residuals is named only if it is both significant and large enough to matter. The first
rule keeps a correct model from being blamed on a few rows, and the second a nearly correct one on a million.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from gmmf.analysis.diagnostics import OUTLIER_TAIL
from gmmf.analysis.plots import calibration
from gmmf.analysis.report.ranking import MIN_P_VALUE
from gmmf.array_types import Floats
from gmmf.plurals import format_count, format_trajectories

LAGS = 20
_FALSE_ALARMS = 0.01
"""The most often that a correct model is blamed. Bonferroni's rule shares it among the tests."""
_TESTS = 6
"""For each observation: bias, two intervals, far outliers, shape and autocorrelation."""
_MIN_VALUES, _FEW_VALUES = 50, 500
"""With fewer residuals than the first, even noise that is wrong by a factor of 2 often passes the tests."""
_SHARE_TOLERANCE, _AUTOCORRELATION_TOLERANCE, _EXTREME_TOLERANCE = 0.05, 0.1, 0.004
_INTERVALS = {0.9: 0.03, 0.5: 0.05}
"""The levels of the prediction intervals that are checked, and how far the share in each may be out."""
_TRACK_TOLERANCE = 0.2
"""How far one trajectory's `error` may be above 1, or its `persistence` from 0."""


@dataclass
class ResidualSums:
    """Each observation's sums over its residuals, which add up over blocks of trajectories."""

    histogram: Floats
    """The counts, as from `calibration.histogram`."""
    products: Floats
    """The lagged products, as from `calibration.pooled_products`."""
    centred: Floats
    """The sum of the residuals' differences from 1/2."""
    extreme: Floats
    """How many lie in the outer `OUTLIER_TAIL`."""

    def __add__(self, other: "ResidualSums") -> "ResidualSums":
        """Return the sums over both sets of residuals."""
        return ResidualSums(**{name: value + getattr(other, name) for name, value in vars(self).items()})


class Verdict(NamedTuple):
    """Whether the model fits, and the evidence for that."""

    headline: str
    details: list[str]
    is_misfit: bool = False


def sum_residuals(residuals: Floats) -> ResidualSums:
    """Sum residuals of shape (observations, trajectories, steps), skipping NaN."""
    centred = residuals - 0.5
    return ResidualSums(
        calibration.histogram(residuals),
        calibration.pooled_products(residuals, LAGS),
        np.nansum(centred, axis=(1, 2)),
        (np.abs(centred) > (1 - OUTLIER_TAIL) / 2).sum(axis=(1, 2)),
    )


def assess_fit(sums: ResidualSums, names: Sequence[str], tracks: pd.DataFrame) -> Verdict:
    """Test the pooled residuals of each of the observations `names`, and put the outcome in words.

    `tracks` is from `ranking.score_tracks`. It shows the misfit of a few trajectories, which pooling hides.
    """
    counts = sums.histogram.sum(axis=1).astype(int)
    alpha = _FALSE_ALARMS / (_TESTS * len(names) + 1)
    findings, others = [], []
    for i, (name, count) in enumerate(zip(names, counts, strict=True)):
        found = []
        if count:
            correlation = _significant_autocorrelation(sums.products[:, i], sums.centred[i], alpha)
            inflation = max(1 + 2 * correlation.sum(), 1)
            found += _check_distribution(sums.histogram[i], int(sums.extreme[i]), alpha, inflation)
            found += [_describe_autocorrelation(correlation)] if correlation.any() else []
        findings += [f"{name}: {sentences}" for sentences in found]
        if not found:
            others.append(f"{name}: {_describe_no_finding(sums.histogram[i])}")
    if findings:
        return Verdict("The model does not fit.", findings + others, is_misfit=True)
    if misfits := _count_misfit_tracks(tracks, alpha):
        headline = f"The model does not fit {misfits:,} of {format_trajectories(len(tracks))}."
        advice = "See the top of the table below. The residuals of all trajectories together do not show it."
        return Verdict(headline, [advice, *others], is_misfit=True)
    if counts.max() < _MIN_VALUES:
        return Verdict("There are too few rows to tell whether the model fits.", others)
    if counts.min() < _FEW_VALUES:
        return Verdict("The model fits, as far as these rows can tell.", others)
    return Verdict("The model fits.", others)


def _check_distribution(histogram: Floats, extreme: int, alpha: float, inflation: float) -> list[str]:
    """Describe how one observation's residuals depart from uniform, testing each way at the level `alpha`.

    `inflation` is the factor by which autocorrelation raises the variance of their mean.
    """
    count, found = int(histogram.sum()), []

    def departs(hits: float, expected: float, tolerance: float, size: int = count) -> bool:
        """Return whether a share is beyond `tolerance`, and significant in a binomial test of `size`."""
        k = round(hits / count * size)
        tails = scipy.special.bdtr([k, size - k], size, [expected, 1 - expected])
        return bool(abs(hits / count - expected) > tolerance and 2 * tails.min() < alpha)

    above = histogram[calibration.BINS // 2 :].sum()
    if is_biased := departs(above, 0.5, _SHARE_TOLERANCE, round(count / inflation)):
        direction, side = ("low", "above") if above > count / 2 else ("high", "below")
        found.append(
            f"the predictions are biased too {direction}. The value is {side} the predicted median in "
            f"{max(above, count - above) / count:.0%} of cases, and should be in 50%. This points to a "
            "trend, drift, offset or input that the model lacks."
        )
    shift, is_narrow = scipy.special.ndtri(above / count), False
    for level, tolerance in _INTERVALS.items():
        inside, end = _count_inside(histogram, level), scipy.special.ndtri((1 + level) / 2)
        # Bias alone takes values out of an interval. It would leave this share of normal errors inside.
        shifted = scipy.special.ndtr(end - shift) - scipy.special.ndtr(-end - shift)
        is_explained = is_biased and shifted - 2 * _SHARE_TOLERANCE < inside / count < level
        if not is_explained and departs(inside, level, tolerance):
            is_narrow = inside < level * count
            width, cause = "narrow", "understated. Raise or fit it, or allow for outliers"
            if not is_narrow:
                width, cause = "wide", "overstated. Lower or fit it. On short tracks, check the prior too"
            found.append(
                f"the model is miscalibrated, with prediction intervals that are too {width}. Those of "
                f"{level:.0%} hold {inside / count:.0%} of the values. This points to measurement or process "
                f"noise that is {cause}."
            )
            break
    if not (is_biased or is_narrow) and departs(extreme, OUTLIER_TAIL, _EXTREME_TOLERANCE):
        found.append(
            f"{extreme / count:.1%} of the values are outside the {1 - OUTLIER_TAIL:.1%} prediction "
            "interval. This points to outliers. Add an outlier component, or heavy tails."
        )
    # The Dvoretzky-Kiefer-Wolfowitz inequality bounds the largest gap between the two cdfs.
    gap = np.abs(np.cumsum(histogram / count - 1 / calibration.BINS)).max()
    if not found and gap > _SHARE_TOLERANCE and 2 * np.exp(-2 * count / inflation * gap**2) < alpha:
        found.append(
            f"the model is miscalibrated, with predicted probabilities that are out by up to {gap:.0%}. This "
            "points to noise of another shape, such as skewed or rounded."
        )
    return found


def _significant_autocorrelation(products: Floats, centred: float, alpha: float) -> Floats:
    """Return one observation's autocorrelation from lag 1, with 0 where it is small or not significant.

    `products` and `centred` are that observation's parts of `ResidualSums`. A lag must stand out both about
    1/2, where its distribution is known, and about the pooled mean, or a bias would pass for correlation.
    """
    sums, pairs = products
    count = pairs[0]
    both = np.array([sums, sums - pairs * (centred / count) ** 2])
    if both[1, 0] < 1e-9 * count:  # The residuals are all alike.
        return np.zeros(LAGS)
    about_half, about_mean = both[:, 1:] / both[:, :1]
    limit = -scipy.special.ndtri(alpha / LAGS / 2) * np.sqrt(pairs[1:]) / count
    departs = np.minimum(abs(about_half), abs(about_mean)) > np.maximum(limit, _AUTOCORRELATION_TOLERANCE)
    return np.where(departs, about_mean.clip(-1, 1), 0.0)


def _describe_autocorrelation(correlation: Floats) -> str:
    """Describe the strongest of the autocorrelations from lag 1, and what it points to."""
    lag = 1 + int(np.abs(correlation).argmax())
    if lag > 2:
        cause = "a season, cycle or delay that the model lacks"
    elif correlation[lag - 1] > 0:
        cause = (
            "motion that the model misses: too little process noise, a missing state such as a slope or a "
            "season, or measurement errors that persist"
        )
    else:
        cause = "a filter that chases the noise: too much process noise, or too little measurement noise"
    value = f"{correlation[lag - 1]:.2f}".replace("-", "−")
    return f"the residuals have an autocorrelation of {value} at lag {lag}. This points to {cause}."


def _describe_no_finding(histogram: Floats) -> str:
    """Say what the residuals of an observation that passed every test do show."""
    count = int(histogram.sum())
    residuals = format_count(count, "residual")
    if count < _MIN_VALUES:
        return f"too few rows to tell, with {residuals}. It takes about {_MIN_VALUES}."
    return (
        f"its {residuals} look uniform and independent. The 90% prediction intervals hold "
        f"{_count_inside(histogram, 0.9) / count:.0%} of the values."
    ) + " With so few, only a large misfit would show." * (count < _FEW_VALUES)


def _count_inside(histogram: Floats, level: float) -> float:
    """Count the values within their central prediction interval, whose ends must be edges of the bins."""
    outer = round(calibration.BINS * (1 - level) / 2)
    return float(histogram[outer:-outer].sum())


def _count_misfit_tracks(tracks: pd.DataFrame, alpha: float) -> int:
    """Count the trajectories whose own misfit is both large and significant, if there are several.

    Among very many, some reach the smallest p-value by chance, so their number must be significant too.
    """
    if len(tracks) < 2:
        return 0
    threshold = max(alpha / len(tracks), MIN_P_VALUE)
    is_large = (tracks["error"] > 1 + _TRACK_TOLERANCE) | (tracks["persistence"].abs() > _TRACK_TOLERANCE)
    count = int((is_large & (tracks["p_value"] <= threshold)).sum())
    return count if scipy.special.bdtrc(count - 1, len(tracks), threshold) <= alpha else 0
