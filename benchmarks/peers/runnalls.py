"""R: one reduction, against PyEst's."""

from functools import partial

import numpy as np
from pyest.gm import GaussianMixture, merge_runnalls

import gmmf
from benchmarks.timing import faster, require_close
from benchmarks.workloads import mixture_r

CALLS = 100
"""Of ours in one timing, as one alone is too short to time well."""


def compare(bench):
    ours = partial(gmmf.reduce, min_components=16, max_components=16)
    mixtures = [mixture_r(seed) for seed in range(10)]
    theirs = [GaussianMixture(*mixture) for mixture in mixtures]
    for mixture, same in zip(mixtures, theirs, strict=True):
        found = merge_runnalls(same, 16)
        order = np.argsort(-found.w)
        for name, values in zip("wmP", ours(*mixture), strict=True):
            require_close(f"PyEst's {name}", values, getattr(found, name)[order], 1e-10)

    batch = mixtures * (CALLS // len(mixtures))
    seconds = bench.medians(
        {
            "ours": lambda: [ours(*mixture) for mixture in batch],
            "pyest": lambda: [merge_runnalls(mixture, 16) for mixture in theirs],
        }
    )
    work = "R, 64 components to 16, the same merges"
    yield faster(work, seconds["ours"] / len(batch), "PyEst", seconds["pyest"] / len(theirs), 200)
