"""The Bernoulli distribution, where `eta` is the log odds of a 1."""

import scipy

from gmmf.distributions.records import LinkDistribution, Support

RECORD = LinkDistribution(
    name="bernoulli",
    support=Support(0, 1, is_count=True),
    log_density="-y*softplus(-eta) - (1 - y)*softplus(eta)",
    cdf="1/(1 + (1 - y)*exp(eta))",
    mean="1/(1 + exp(-eta))",
    variance="mean/(1 + exp(eta))",
    draw=lambda uniform, eta: scipy.stats.binom.ppf(uniform, 1, scipy.special.expit(eta)),
    saturated_eta="log(y/(1 - y))",
    is_unimodal=True,
)
