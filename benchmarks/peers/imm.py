"""M: manoeuvres and outliers, against FilterPy's interacting multiple models, with one mode for each pair."""

from functools import partial
from itertools import product

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter

import gmmf
from benchmarks.timing import faster, require, require_close
from benchmarks.workloads import ACCELERATION, MANOEUVRES, OUTLIERS, POSITIONS, PRIOR, STEP, model_m, rms


def estimator():
    filters, weights = [], []
    for (process_weight, q), (measurement_weight, r) in product(MANOEUVRES, OUTLIERS):
        mode = KalmanFilter(4, 2)
        mode.x, mode.P, mode.F, mode.H = np.zeros(4), PRIOR.copy(), STEP, POSITIONS
        mode.Q, mode.R = q * ACCELERATION, r * np.eye(2)
        filters.append(mode)
        weights.append(process_weight * measurement_weight)
    return IMMEstimator(filters, weights, np.tile(weights, (4, 1)))


def imm_means(y):
    means = np.empty((*y.shape[:2], 4))
    for track, found in zip(y, means, strict=True):
        imm = estimator()
        for t, observed in enumerate(track):
            if t:
                imm.predict()
            imm.update(observed)
            found[t] = imm.x
    return means


def compare(bench):
    model = model_m()
    tracks = gmmf.simulate(model, trajectories=bench.size(500, 50), steps=200)
    y = np.stack([tracks.x, tracks.y], axis=-1)
    ours = partial(gmmf.filter, tracks, model, workers=1)

    # The IMM takes each track on its own, so a few tracks give its time a step.
    scored, timed = bench.size(100, 10), bench.size(10, 2)
    mean, theirs, truth = ours().filtered_mean.values[:scored], imm_means(y[:scored]), tracks.truth[:scored]
    # Both are exact at the first row. After it they are different approximations of one posterior.
    require_close("the IMM's first mean", mean[:, 0], theirs[:, 0], 1e-9)
    gap, our_error, their_error = (
        rms((a - b)[..., 0]) for a, b in ((mean, theirs), (mean, truth), (theirs, truth))
    )
    require(gap < our_error, f"the IMM's x is {gap:.2f} from ours, whose RMSE is {our_error:.2f}")

    seconds = bench.medians({"ours": ours, "imm": partial(imm_means, y[:timed])}, 5)
    yield faster(
        f"M, a step (RMSE in x {our_error:.3f})",
        seconds["ours"] / tracks.x.size,
        f"FilterPy's IMM, 4 modes (RMSE {their_error:.3f})",
        seconds["imm"] / tracks.x[:timed].size,
        160,
        provided=our_error < their_error,
    )
