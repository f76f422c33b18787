"""The Poisson distribution, where `eta` is the log of the mean."""

import numpy as np
import scipy

from gmmf.distributions.records import LinkDistribution, Support

RECORD = LinkDistribution(
    name="poisson",
    support=Support(0, is_count=True),
    log_density="y*eta - exp(eta) - lgamma(y + 1)",
    cdf="gammaincc(y + 1, exp(eta))",
    mean="exp(min(eta, 300))",  # The cap keeps the moments finite under a vague state.
    variance="mean",
    draw=lambda uniform, eta: scipy.stats.poisson.ppf(uniform, np.exp(eta)),
    saturated_eta="log(y)",
    is_unimodal=True,
    marginal_mean="exp(eta + eta_variance/2)",
)
