"""K at uneven times, against dynamax. gmmf is given the drift, and dynamax F and Q in closed form."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from dynamax import linear_gaussian_ssm as lgssm

import gmmf
from benchmarks.timing import faster, require_close
from benchmarks.workloads import DAMPING, DIFFUSION, POSITIONS, PRIOR, continuous_k, uneven_tracks


def undamped_step(gap):
    return [[1, gap], [0, 1]], [[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]]


def damped_step(gap):
    once, twice = (-jnp.expm1(-rate * gap) / rate for rate in (DAMPING, 2 * DAMPING))
    position = (gap - 2 * once + twice) / DAMPING**2
    return [[1, once], [0, 1 - DAMPING * once]], [[position, once**2 / 2], [once**2 / 2, twice]]


def with_dynamax(step, estimate, stage, tracks):
    def matrices(gap):
        return [jnp.kron(np.eye(2), jnp.array(block)) for block in step(gap)]

    def one(y, gaps):
        matrix, noise = jax.vmap(matrices)(gaps)
        parameters = lgssm.ParamsLGSSM(
            lgssm.ParamsLGSSMInitial(np.zeros(4), PRIOR),
            lgssm.ParamsLGSSMDynamics(matrix, np.zeros(4), np.zeros((4, 0)), DIFFUSION * noise),
            lgssm.ParamsLGSSMEmissions(POSITIONS, np.zeros(2), np.zeros((2, 0)), np.eye(2)),
        )
        found = estimate(jax.tree.map(jnp.asarray, parameters), y)
        return getattr(found, f"{stage}_means"), getattr(found, f"{stage}_covariances"), found.marginal_loglik

    time = tracks.time.values
    arguments = jax.device_put((np.stack([tracks.x, tracks.y], axis=-1), np.diff(time, prepend=0)))
    every = jax.jit(jax.vmap(one))
    return lambda: jax.block_until_ready(every(*arguments))


def compare(bench, work, damping, stage):
    model = continuous_k(damping)
    tracks = uneven_tracks(model, bench.size(1000, 200), 200)
    function, estimate = {
        "filtered": (gmmf.filter, lgssm.lgssm_filter),
        "smoothed": (gmmf.smooth, lgssm.lgssm_smoother),
    }[stage]
    ours = partial(function, tracks, model, workers=1)
    theirs = with_dynamax(damped_step if damping else undamped_step, estimate, stage, tracks)
    result = ours()
    expected = result[f"{stage}_mean"], result[f"{stage}_cov"], result.log_likelihood.sum("step")
    for what, *pair in zip(("mean", "covariance", "log-likelihood"), expected, theirs(), strict=True):
        require_close(f"the {what} of dynamax", *pair, 1e-5)  # It adds 1e-9 to whatever it solves.
    seconds = bench.medians({"ours": ours, "theirs": theirs})
    steps = tracks.x.size
    yield faster(
        f"{work}, a step", seconds["ours"] / steps, "dynamax (jit, vmap)", seconds["theirs"] / steps, 1.5
    )


damped = partial(compare, work="K with damped velocities, at uneven times", damping=DAMPING, stage="filtered")
smoothed = partial(compare, work="K smoothed, at uneven times", damping=0, stage="smoothed")
