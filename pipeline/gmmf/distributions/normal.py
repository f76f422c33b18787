"""The normal distribution, which is the default noise and the building block of every scale mixture.

The kernels handle additive normal noise in closed form. The formulas and functions here are for a normal
that is censored or whose variance depends on the state. Censoring records a value beyond `lower` or `upper`
as that limit, and an infinite limit censors nothing.
"""

import numpy as np
import scipy

from gmmf.array_types import Floats
from gmmf.distributions.records import ScaleMixture

RECORD = ScaleMixture(name="normal", normals=[(1, 1)])

CDF = "erfc(-z/sqrt(2))/2"
"""The cdf at the standard score `z`."""
LOG_CDF = f"where(z > -30, log({CDF}), -z*z/2 - log(-z*sqrt(2*pi)) + log1p(-1/(z*z)))"
"""The log of the cdf. Far in the lower tail, where the cdf nears underflow, it is the asymptotic series."""


def censored_cdf(y: Floats, mean: Floats, sd: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return P(Y <= y) for a censored normal. Where `sd` is 0, all the probability is at the mean."""
    uncensored = np.where(sd > 0, scipy.special.ndtr((y - mean) / sd), y >= mean)
    return np.where(y >= upper, 1.0, uncensored * (y >= lower))


def censored_mean(mean: Floats, sd: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return the mean of N(`mean`, `sd`²) after censoring.

    A lower limit raises it by d Φ(d/sd) + sd φ(d/sd), where d = lower - mean. An upper limit lowers it
    likewise, with d = mean - upper.
    """
    censored = mean
    for limit, sign in ((lower, 1), (upper, -1)):
        distance = sign * (limit - mean)
        z = distance / sd
        shift = distance * scipy.special.ndtr(z) + sd * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        censored = censored + sign * np.where(np.isfinite(z), shift, np.maximum(distance, 0))
    return censored


def censored_value(z: Floats | float, mean: Floats, sd: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return the value that is recorded at the standard score `z`. This gives both draws and quantiles."""
    return np.clip(mean + sd * z, lower, upper)
