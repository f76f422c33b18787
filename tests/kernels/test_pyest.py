"""gmmf.reduce against numbers from PyEst 0.7.2, so that the check needs no peer.

GIVEN was drawn once, from numpy's default_rng(7). REDUCED is what pyest.gm gives for
`merge_runnalls(GaussianMixture(*mixture(GIVEN)), 4)`, heaviest first, to 12 places.
`python -m benchmarks.speed r` checks larger ones live.
"""

import numpy as np

import gmmf

# A row is a weight, a mean, and the upper triangle of a covariance.
GIVEN = [
    [9, 3.3, -4, 4, 3, 6],
    [6, 0, 2.6, 13, 2, 10],
    [7, -3, 2.4, 9, -4, 5],
    [9, -3.1, -0.3, 13, 2, 2],
    [6, 2.6, -1.6, 3, 3, 10],
    [7, -1.3, -1.8, 13, -8, 7],
    [8, 1.8, -2, 3, -3, 10],
    [3, 4, -0.4, 6, -5, 10],
    [1, -0.2, 0, 9, -2, 7],
    [3, 0.7, 0.4, 6, 3, 6],
    [3, 0.1, 4, 3, 1, 7],
    [8, 2.5, 2.4, 6, 0, 7],
]
REDUCED = [
    [0.342857142857, 1.425, 1.95, 9.616875, -0.602083333333, 9.8475],
    [0.328571428571, 2.595652173913, -2.678260869565, 3.805633270321, 0.362268431002, 9.581701323251],
    [0.2, -2.15, 0.3, 11.7225, -7.785, 10.41],
    [0.128571428571, -3.1, -0.3, 13, 2, 2],
]


def mixture(rows):
    table = np.array(rows, float)
    return table[:, 0] / table[:, 0].sum(), table[:, 1:3], table[:, [[3, 4], [4, 5]]]


def test_the_merges_are_those_of_pyest():
    found = gmmf.reduce(*mixture(GIVEN), min_components=4, max_components=4)
    for ours, theirs in zip(found, mixture(REDUCED), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-11)
