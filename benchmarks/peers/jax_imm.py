"""M at a cap of 2, against interacting multiple models under JAX's jit and vmap, with a mode for each pair.

This is the fastest of a dozen ways of writing it. The 2 by 2 inverse is spelt out, observing is slicing, all
modes mix about one mean, and F P F' is one large product.
"""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np

import gmmf
from benchmarks.peers.imm import imm_means
from benchmarks.timing import faster, require_close
from benchmarks.workloads import ACCELERATION, MANOEUVRES, OUTLIERS, PRIOR, STEP, model_m, rms

_MODES = list(product(MANOEUVRES, OUTLIERS))
WEIGHTS = np.array([process[0] * measurement[0] for process, measurement in _MODES])
Q = np.array([process[1] * ACCELERATION for process, _ in _MODES])
R = np.array([measurement[1] * np.eye(2) for _, measurement in _MODES])
TRANSITION = np.tile(WEIGHTS, (4, 1))


def update(y, mean, cov, noise):
    cross, error = cov[:, ::2], y - mean[::2]
    (a, b), (_, c) = cross[::2] + noise
    determinant = a * c - b * b
    first = (cross[:, 0] * c - cross[:, 1] * b) / determinant
    second = (cross[:, 1] * a - cross[:, 0] * b) / determinant
    distance = (error[0] ** 2 * c - 2 * error[0] * error[1] * b + error[1] ** 2 * a) / determinant
    return (
        jnp.exp(-0.5 * distance) / (2 * np.pi * jnp.sqrt(determinant)),
        mean + first * error[0] + second * error[1],
        cov - jnp.outer(first, cross[:, 0]) - jnp.outer(second, cross[:, 1]),
    )


def combined(weights, means, covs, y):
    """The modes' weights, offsets and second moments about the mean, then the row's results."""
    likelihoods, means, covs = jax.vmap(partial(update, y))(means, covs, R)
    joint = weights * likelihoods + 1e-300
    weights = joint / joint.sum()
    mean = weights @ means
    offsets = means - mean
    moments = covs + offsets[:, :, None] * offsets[:, None]
    return weights, offsets, moments, (mean, jnp.einsum("k,kij->ij", weights, moments), jnp.log(joint.sum()))


def interacting(carried, y):
    weights, offsets, moments, row = combined(*carried, y)
    following = weights @ TRANSITION
    mixing = weights[:, None] * TRANSITION / following
    shifts = mixing.T @ offsets
    covs = jnp.einsum("kl,kij->lij", mixing, moments) - shifts[:, :, None] * shifts[:, None]
    moved = (covs.reshape(4, 16) @ np.kron(STEP, STEP).T).reshape(4, 4, 4)
    return (following, (row[0] + shifts) @ STEP.T, moved + Q), row


def collapsed(carried, y):
    """M's modes are independent from row to row. Then all mix to one Gaussian, and mixing can be left out."""
    mean, cov, _ = row = combined(WEIGHTS, jnp.tile(carried[0], (4, 1)), carried[1], y)[-1]
    return (STEP @ mean, STEP @ cov @ STEP.T + Q), row


def compiled(step, start, y):
    every, y = jax.jit(jax.vmap(lambda y: jax.lax.scan(step, start, y)[1])), jax.device_put(y)
    return lambda: jax.block_until_ready(every(y))


def compare(bench):
    model = model_m(cap=2)
    tracks = gmmf.simulate(model, trajectories=bench.size(1000, 200), steps=200)
    y, covs = np.stack([tracks.x, tracks.y], axis=-1), np.tile(PRIOR, (4, 1, 1))
    ours = partial(gmmf.filter, tracks, model, workers=1)
    peers = {
        "a 4-mode IMM in JAX": compiled(interacting, (WEIGHTS, np.zeros((4, 4)), covs), y),
        "the same without mixing, which M allows": compiled(collapsed, (np.zeros(4), covs), y),
    }
    result, expected = ours(), imm_means(y[:3])
    for name, call in peers.items():
        means, _, likelihoods = call()
        require_close(f"the mean of {name}", expected, means[:3], 1e-7)
        require_close(f"the first likelihood of {name}", result.log_likelihood[:, 0], likelihoods[:, 0], 1e-9)
    our_error, their_error = (
        rms((found - tracks.truth.values)[..., 0]) for found in (result.filtered_mean.values, means)
    )
    step = {name: seconds / tracks.x.size for name, seconds in bench.medians(peers | {"": ours}).items()}
    for name, target in zip(peers, (1.2, None), strict=True):
        work, against = f"M at cap 2, a step (RMSE in x {our_error:.3f})", f"{name} (RMSE {their_error:.3f})"
        yield faster(work, step[""], against, step[name], target, provided=our_error < their_error)
