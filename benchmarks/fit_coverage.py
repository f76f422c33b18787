"""How often a fit's 95% intervals hold the truth: python -m benchmarks.fit_coverage [REPEATS]"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy import stats

import gmmf
from tests.models import example

TRUTH = example("level", **{"reduction.max_components": 8, "reduction.threshold": 1e-4})


def one_fit(seed: int) -> Any:
    warnings.simplefilter("ignore", gmmf.GmmfWarning)
    start = TRUTH.updated({"drift": 0.3, "noise": 2, "outlier_noise": 20, "outlier_rate": 0.15})
    return gmmf.fit(gmmf.simulate(TRUTH, trajectories=10, steps=200, seed=seed), start, workers=1)


def main(repeats: int) -> bool:
    with ProcessPoolExecutor() as pool:
        fits = list(pool.map(one_fit, range(repeats)))
    print(f"{sum(fit.converged for fit in fits)} of {repeats} fits converged.\n")
    print(
        "| parameter | truth | mean estimate | spread | mean standard error | `intervals` | ± 1.96 errors |"
    )
    print("| --- " * 7 + "|")
    fewest = repeats
    for name, truth in ((name, TRUTH.parameters[name]) for name in fits[0].parameters):
        found = [(fit.parameters[name], fit.standard_errors[name], *fit.intervals[name]) for fit in fits]
        estimates, errors, low, high = np.array(found).T
        covered = (low <= truth) & (truth <= high), abs(estimates - truth) <= 1.96 * errors
        figures = (truth, estimates.mean(), estimates.std(ddof=1), np.nanmean(errors))
        print(f"| `{name}` |", *(f"{f:.3g} |" for f in figures), *(f"{c.mean():.1%} |" for c in covered))
        fewest = min(fewest, int(covered[0].sum()))
    return fewest >= stats.binom.ppf(0.005, repeats, 0.95)


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if len(sys.argv) > 1 else 50))
