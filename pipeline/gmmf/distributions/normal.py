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
_WRAPPED = "where(turn*0.3 > 1, {}, {})"
_HARMONICS = [(k, f"exp(-2*({k}*pi/turn)**2)", f"2*pi*{k}*z/turn") for k in (1, 2)]
WRAPPED_LOG_DENSITY = _WRAPPED.format(
    "log1p(exp(-turn*(turn/2 + z)) + exp(-turn*(turn/2 - z))) - z*z/2",
    f"log((1 + {' + '.join(f'2*{size}*cos({phase})' for _, size, phase in _HARMONICS)})*sqrt(2*pi)/turn)",
)
"""What replaces -z²/2 in the log density of an angle, whose period is `turn` standard deviations and whose
`z` is taken the short way round. It is a sum over three turns or, for a wide angle, a Fourier series.
"""
WRAPPED_CDF = _WRAPPED.format(
    "(erfc(-z/sqrt(2)) + erfc((turn - z)/sqrt(2)) - erfc((turn + z)/sqrt(2)))/2",
    f"0.5 + z/turn + {' + '.join(f'{size}*sin({phase})/({k}*pi)' for k, size, phase in _HARMONICS)}",
)
"""The cdf of that angle, from the point opposite its mean."""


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
