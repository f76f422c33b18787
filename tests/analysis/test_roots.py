import numpy as np
from scipy import optimize, special

from gmmf.analysis.roots import mixture_quantiles


def test_quick_quantiles_match_a_bracketing_search_on_awkward_mixtures():
    random = np.random.default_rng(0)
    weight = random.dirichlet(np.full(9, 0.3), 150)
    mean = random.normal(size=weight.shape) * 10 ** random.uniform(-2, 3, (150, 1))
    sd, q = 10 ** random.uniform(-2, 2, weight.shape), np.tile([1e-12, 0.025, 0.5, 1 - 1e-9], (150, 1))
    found = mixture_quantiles(weight, mean, sd, q)
    assert np.isnan(found).mean() < 0.02
    for row, level in np.argwhere(~np.isnan(found)):
        side, tail = (-1, 1 - q[row, level]) if q[row, level] > 0.5 else (1, q[row, level])

        def excess(x, row=row, side=side, tail=tail):
            return weight[row] @ special.ndtr(side * (x - mean[row]) / sd[row]) - tail

        assert abs(found[row, level] - optimize.brentq(excess, -1e5, 1e5, xtol=1e-14)) < 1e-10
    alone = [mixture_quantiles(*(array[[row]] for array in (weight, mean, sd, q)))[0] for row in range(20)]
    np.testing.assert_array_equal(alone, found[:20])
