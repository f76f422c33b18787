"""How often a fit's 95% intervals hold the truth: python -m benchmarks.fit_coverage [REPEATS]"""

import sys
import warnings

import numpy as np
from scipy import stats

import gmmf
from tests.models import example


def main(repeats):
    warnings.simplefilter("ignore", gmmf.GmmfWarning)
    truth = example("level", **{"reduction.max_components": 8, "reduction.threshold": 1e-4})
    start = truth.updated({"drift": 0.3, "noise": 2, "outlier_noise": 20, "outlier_rate": 0.15})
    fits = [
        gmmf.fit(gmmf.simulate(truth, trajectories=10, steps=200, seed=seed), start)
        for seed in range(repeats)
    ]
    print(f"{sum(fit.converged for fit in fits)} of {repeats} fits converged.\n")
    print("| parameter | truth | mean estimate | spread of estimates | mean standard error | covered |")
    print("| --- " * 6 + "|")
    fewest = repeats
    for name in fits[0].parameters:
        estimates, errors = np.array([(fit.parameters[name], fit.standard_errors[name]) for fit in fits]).T
        covered = int((abs(estimates - truth.parameters[name]) <= 1.96 * errors).sum())
        figures = (truth.parameters[name], estimates.mean(), estimates.std(ddof=1), errors.mean())
        print(f"| `{name}` |", *(f"{figure:.3g} |" for figure in figures), f"{covered} of {repeats} |")
        fewest = min(fewest, covered)
    return fewest >= stats.binom.ppf(0.005, repeats, 0.95)


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if len(sys.argv) > 1 else 50))
