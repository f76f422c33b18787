"""K: many Kalman filters, against dynamax, simdkalman and statsmodels.

Each peer is asked for the least that it can give: the filtered mean and covariance of every row, and each
track's log-likelihood. gmmf also gives the log-likelihood of every row and, where each track has its own R,
the predicted moments.
"""

from functools import partial

import jax
import numpy as np
import simdkalman
from dynamax import linear_gaussian_ssm as lgssm
from statsmodels.tsa.statespace import kalman_filter

import gmmf
from benchmarks.timing import faster, require_close
from benchmarks.workloads import ACCELERATION, POSITIONS, PRIOR, STEP, model_k

NOISE = 0.01 * ACCELERATION


def with_dynamax(y, r):
    def one(y, r):
        parameters = lgssm.ParamsLGSSM(
            lgssm.ParamsLGSSMInitial(np.zeros(4), PRIOR),
            lgssm.ParamsLGSSMDynamics(STEP, np.zeros(4), np.zeros((4, 0)), NOISE),
            lgssm.ParamsLGSSMEmissions(POSITIONS, np.zeros(2), np.zeros((2, 0)), r * np.eye(2)),
        )
        found = lgssm.lgssm_filter(jax.tree.map(jax.numpy.asarray, parameters), y)
        return found.filtered_means, found.filtered_covariances, found.marginal_loglik

    every = jax.jit(jax.vmap(one, in_axes=(0, 0 if np.ndim(r) else None)))
    arguments = jax.device_put((y, r))
    return lambda: jax.block_until_ready(every(*arguments))


def with_simdkalman(y, r):
    kalman = simdkalman.KalmanFilter(STEP, NOISE, POSITIONS, np.multiply.outer(r, np.eye(2)))
    wanted = {"filtered": True, "smoothed": False, "observations": False, "log_likelihood": True}

    def run():
        found = kalman.compute(y, 0, initial_value=np.zeros(4), initial_covariance=PRIOR, **wanted)
        constant = y[0].size * np.log(2 * np.pi) / 2  # It leaves this out.
        return found.filtered.states.mean, found.filtered.states.cov, found.log_likelihood - constant

    return run


def with_statsmodels(y, r):
    def one(y, r):
        kalman = kalman_filter.KalmanFilter(
            2,
            4,
            design=POSITIONS,
            obs_cov=r * np.eye(2),
            transition=STEP,
            selection=np.eye(4),
            state_cov=NOISE,
        )
        kalman.memory_no_gain = kalman.memory_no_smoothing = kalman.memory_no_std_forecast = True
        kalman.initialize_known(np.zeros(4), PRIOR)
        kalman.bind(y)
        return kalman.filter()

    def run():
        mean, cov, total = np.empty((*y.shape[:2], 4)), np.empty((*y.shape[:2], 4, 4)), np.empty(len(y))
        for i, variance in enumerate(np.broadcast_to(r, len(y))):
            found = one(y[i], variance)
            mean[i], cov[i], total[i] = found.filtered_state.T, found.filtered_state_cov.T, found.llf
        return mean, cov, total

    return run


PEERS = {"dynamax (jit, vmap)": with_dynamax, "simdkalman": with_simdkalman, "statsmodels": with_statsmodels}


def compare(bench, own_noise):
    count, model = bench.size(2000, 300), model_k(own_noise)
    if not own_noise:
        model = model.updated({"output.stages": ["filtered"]})
    tracks = gmmf.simulate(model_k(), trajectories=count, steps=200)
    r = np.random.default_rng(0).uniform(0.5, 2, count) if own_noise else np.float64(1)
    if own_noise:
        tracks["r"] = (tracks.x.dims, np.repeat(r[:, None], 200, axis=1))
        tracks = gmmf.simulate(model, like=tracks)
    y = np.stack([tracks.x, tracks.y], axis=-1)
    ours = partial(gmmf.filter, tracks, model, workers=1)
    peers = {name: prepare(y, r) for name, prepare in PEERS.items()}

    result = ours()
    expected = result.filtered_mean, result.filtered_cov, result.log_likelihood.sum("step")
    for name, call in peers.items():
        for what, *pair in zip(("mean", "covariance", "log-likelihood"), expected, call(), strict=True):
            # dynamax adds 1e-9 to the diagonal of whatever it solves.
            require_close(f"the {what} of {name}", *pair, 1e-6)

    # Memory that lies free for seconds may be taken back by a virtual machine's host, and cost far more to
    # touch again. So the two fast ones take turns by themselves.
    fastest, *rest = peers.items()
    times = bench.medians(dict([fastest, ("", ours)])) | bench.medians(dict(rest), 3)
    step = {name: seconds / tracks.x.size for name, seconds in times.items()}
    work = f"K, {'each track with its own R' if own_noise else 'shared covariances'}, a step"
    for place, name in enumerate(sorted(peers, key=step.get)):
        yield faster(work, step[""], name, step[name], None if place else 3 if own_noise else 1)


own = partial(compare, own_noise=True)
shared = partial(compare, own_noise=False)
