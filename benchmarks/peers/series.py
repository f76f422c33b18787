"""Series, against statsmodels: a seasonal model smoothed, and the whole cost of one short call."""

from functools import partial

import numpy as np
from scipy.linalg import block_diag
from statsmodels.tsa.statespace import kalman_smoother

import gmmf
from benchmarks.peers.kalman import with_statsmodels
from benchmarks.timing import faster, require_close
from benchmarks.workloads import model_k

TRANSITION = block_diag([[1, 1], [0, 1]], np.vstack([-np.ones(11), np.eye(10, 11)]))
"""A level, its slope, and the effects of the last eleven months."""
VARIANCES = np.array([1e-2, 1e-4, 1e-3])
DESIGN = np.eye(13)[[0]] + np.eye(13)[[2]]
CALLS = 50


def smoother(y):
    """Asked only for the smoothed means and covariances, and the likelihood."""
    kalman = kalman_smoother.KalmanSmoother(
        1,
        13,
        3,
        design=DESIGN,
        obs_cov=[[0.1]],
        transition=TRANSITION,
        selection=np.eye(13, 3),
        state_cov=np.diag(VARIANCES),
    )
    kalman.initialize_known(np.zeros(13), np.eye(13))
    kalman.bind(y)
    found = kalman.smooth(kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV)
    return found.smoothed_state.T, found.smoothed_state_cov.T, found.llf


def seasonal(bench):
    model = gmmf.Model(
        states=[f"x{i}" for i in range(13)],
        observations=["y"],
        prior={"mean": 0, "cov": 1},
        process={"matrix": TRANSITION, "cov": np.pad(VARIANCES, (0, 10))},
        measurement={"matrix": DESIGN, "cov": 0.1},
        output={"store": "moments"},
    )
    for count, missing, target in ((bench.size(200, 40), 0, 5), (40, 0.05, None), (1, 0, None)):
        tracks = gmmf.simulate(model, trajectories=count, steps=200)
        tracks["y"] = tracks.y.where(np.random.default_rng(0).random(tracks.y.shape) >= missing)
        ours, y = partial(gmmf.smooth, tracks, model, workers=1), tracks.y.values
        result = ours()
        expected = result.smoothed_mean, result.smoothed_cov, result.log_likelihood.sum("step")
        found = map(np.array, zip(*map(smoother, y), strict=True))
        for what, *pair in zip(("mean", "covariance", "log-likelihood"), expected, found, strict=True):
            require_close(f"the {what} of statsmodels", *pair, 1e-6)
        seconds = bench.medians({"ours": ours, "theirs": lambda y=y: list(map(smoother, y))})
        work = f"A 13-state seasonal model smoothed, {count} × 200 rows, {missing:.0%} missing, a step"
        yield faster(work, seconds["ours"] / y.size, "statsmodels", seconds["theirs"] / y.size, target)


def one_call(bench):
    model = model_k()
    tracks = gmmf.simulate(model, trajectories=1, steps=200)
    ours, theirs = (
        partial(gmmf.filter, tracks, model),
        with_statsmodels(np.stack([tracks.x, tracks.y], -1), 1.0),
    )
    require_close("the mean of statsmodels", ours().filtered_mean, theirs()[0], 1e-6)
    calls = {"ours": ours, "theirs": theirs}
    seconds = bench.medians({name: lambda f=f: [f() for _ in range(CALLS)] for name, f in calls.items()})
    work = "K, one track of 200 rows, a call"
    yield faster(work, seconds["ours"] / CALLS, "statsmodels", seconds["theirs"] / CALLS)
