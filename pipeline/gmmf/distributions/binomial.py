"""The binomial distribution, where `eta` is the log odds of a success."""

import scipy

from gmmf.distributions.records import Argument, LinkDistribution, Support

RECORD = LinkDistribution(
    name="binomial",
    arguments=(Argument("trials", lambda trials: trials >= 0 and trials % 1 == 0, "a whole number"),),
    support=Support(0, "trials", is_count=True),
    # The trials usually come from the data, where the argument's check cannot see them.
    log_density="-y*softplus(-eta) - (trials - y)*softplus(eta) + where(trials == floor(trials),"
    " lgamma(trials + 1) - lgamma(y + 1) - lgamma(trials - y + 1), log(0))",
    cdf="betainc(trials - y, y + 1, 1/(1 + exp(eta)))",
    mean="trials/(1 + exp(-eta))",
    variance="mean/(1 + exp(eta))",
    draw=lambda uniform, eta, trials: scipy.stats.binom.ppf(uniform, trials, scipy.special.expit(eta)),
    saturated_eta="log(y/(trials - y))",
    is_unimodal=True,
)
