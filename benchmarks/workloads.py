"""The workloads that the benchmarks share."""

from pathlib import Path

import numpy as np
import xarray as xr

import gmmf

STEP = np.kron(np.eye(2), [[1, 1], [0, 1]]).astype(float)
ACCELERATION = np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]])
POSITIONS = np.array([[1.0, 0, 0, 0], [0, 0, 1, 0]])
PRIOR = 10 * np.eye(4)
MANOEUVRES = ((0.95, 0.01), (0.05, 1.0))
"""The weight and the scale of each process noise of M."""
OUTLIERS = ((0.9, 1.0), (0.1, 100.0))
"""The weight and the variance of each measurement noise of M."""
DAMPING, DIFFUSION = 0.23, 0.01
"""Of the velocities, for K in continuous time."""


def constant_velocity(process, measurement, store, **fields):
    return gmmf.Model(
        states=["x", "vx", "y", "vy"],
        observations=["x", "y"],
        prior=[{"mean": 0, "cov": PRIOR}],
        process=[{"weight": w, "matrix": STEP, "cov": q * ACCELERATION} for w, q in process],
        measurement=[{"weight": w, "matrix": POSITIONS, "cov": r} for w, r in measurement],
        output={"store": store},
        **fields,
    )


def model_k(own_noise=False, store="moments"):
    """K: a Kalman filter. With `own_noise`, the input r gives each track its own R."""
    return constant_velocity([(1, 0.01)], [(1, "r" if own_noise else 1)], store, inputs=["r"] * own_noise)


def continuous_k(damping):
    return gmmf.Model(
        **model_k().fields
        | {"process": {"drift": np.kron(np.eye(2), [[0, 1], [0, -damping]]), "diffusion": [0, DIFFUSION] * 2}}
    )


def uneven_tracks(model, count, steps):
    """Each has its own times, with gaps from 0.2 to 1.8."""
    time = np.random.default_rng(0).uniform(0.2, 1.8, (count, steps)).cumsum(axis=1)
    blank = dict.fromkeys(model.observations, (("trajectory", "step"), np.zeros(time.shape)))
    return gmmf.simulate(model, like=xr.Dataset(blank, {"time": (("trajectory", "step"), time)}))


def model_m(store="moments", cap=8):
    """M: the same with manoeuvres and outliers."""
    return constant_velocity(
        MANOEUVRES, OUTLIERS, store, reduction={"max_components": cap, "threshold": 1e-3}
    )


def mixture_r(seed=0):
    """R: 64 components of 4 states, to be reduced to 16."""
    random = np.random.default_rng(seed)
    factors = random.normal(size=(64, 4, 6)) / 2
    return random.dirichlet(np.ones(64)), 3 * random.normal(size=(64, 4)), factors @ factors.swapaxes(1, 2)


def example(name):
    return gmmf.load_model(Path(__file__).parents[1] / "data" / "examples" / f"{name}.toml")


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
