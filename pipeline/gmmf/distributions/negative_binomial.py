"""The negative binomial distribution, where `eta` is the log of the mean."""

import numpy as np
import scipy

from gmmf.distributions.records import Argument, LinkDistribution, Support

RECORD = LinkDistribution(
    name="negative-binomial",
    arguments=(Argument("dispersion", lambda dispersion: dispersion > 0, "positive"),),
    support=Support(0, is_count=True),
    log_density="-y*softplus(log(dispersion) - eta) - dispersion*softplus(eta - log(dispersion))"
    " + (lgamma(y + dispersion) - lgamma(dispersion) - lgamma(y + 1))",
    cdf="betainc(dispersion, y + 1, 1/(1 + exp(eta)/dispersion))",
    mean="exp(min(eta, 300))",  # The cap keeps the moments finite under a vague state.
    variance="mean + mean*mean/dispersion",
    draw=lambda uniform, eta, size: scipy.stats.nbinom.ppf(uniform, size, 1 / (1 + np.exp(eta) / size)),
    saturated_eta="log(y)",
    is_unimodal=True,
    marginal_mean="exp(eta + eta_variance/2)",
)
