"""A measure of each trajectory's fit that has the same distribution at any length, if the model is right."""

import numpy as np
import pandas as pd
import scipy

from gmmf.analysis.diagnostics import close_gaps
from gmmf.array_types import Floats

MIN_P_VALUE = 1e-6
"""Smaller p-values are raised to this, as they tell more of a trajectory's length than of its misfit."""
_MIN_TAIL = 1e-16
"""A residual cannot be nearer to 1 than this, so the lower tail is cut off at the same point."""


def score_tracks(residuals: Floats) -> pd.DataFrame:
    """Test each trajectory for errors that are too large, or that follow the sign of the one before.

    `residuals` is (observations, trajectories, steps), and NaN is skipped. Under a correct model their normal
    scores z are independent N(0, 1), and so are w[t] = z[t] sign(z[t - 1]). Bias and autocorrelation move the
    mean of w, and large errors widen its spread. Those two have independent chi-squared statistics, whose
    p-values are combined by Fisher's method. This is exact for any number of residuals. Small errors do not
    count against a trajectory, because a wide prior gives them to every short one.

    Returns each trajectory's `p_value`, its `error` (the root mean square of z), and its `persistence` (the
    mean of w). They are NaN without residuals.
    """
    z = scipy.special.ndtri(close_gaps(residuals).clip(_MIN_TAIL, 1 - _MIN_TAIL))
    z[..., 1:] *= np.where(z[..., :-1] < 0, -1.0, 1.0)
    count = (~np.isnan(z)).sum(axis=(0, 2))
    count = np.where(count > 0, count, np.nan)
    mean, squares = np.nansum(z, axis=(0, 2)) / count, np.nansum(z * z, axis=(0, 2))
    p_mean = scipy.special.chdtrc(1, count * mean**2)
    p_spread = scipy.special.chdtrc(np.maximum(count - 1, 1), np.maximum(squares - count * mean**2, 0))
    fisher = scipy.special.chdtrc(4, -2 * np.log(np.maximum(p_mean * p_spread, 1e-300)))
    p_value = np.maximum(np.where(count > 1, fisher, p_mean), MIN_P_VALUE)
    return pd.DataFrame({"p_value": p_value, "error": np.sqrt(squares / count), "persistence": mean})


def sort_worst_first(table: pd.DataFrame) -> pd.DataFrame:
    """Sort a table from `score_tracks` by p-value, and ties by the size of the errors. NaN comes last."""
    return table.sort_values(["p_value", "error"], ascending=[True, False])
