"""Short ways to build models and tracks."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import gmmf

EXAMPLES = Path(__file__).parents[1] / "data" / "examples"
NO_MERGING = {"max_components": 512, "threshold": 0}


def example(name, **changes):
    return gmmf.load_model(EXAMPLES / f"{name}.toml").updated(changes)


def plain(n=1, p=1, **fields):
    """Prior N(0, I) and A = C = Q = R = I, but for `fields`. A dict changes the one component."""
    usual = {
        "prior": {"mean": 0, "cov": 1},
        "process": {"matrix": 1, "cov": 1},
        "measurement": {"matrix": np.eye(p, n), "cov": 1},
    }
    for family, component in usual.items():
        given = fields.get(family, {})
        fields[family] = [component | c for c in ([given] if isinstance(given, dict) else given)]
        for c in fields[family]:
            if {"function", "drift", "derivative"} & set(c):
                del c["matrix"]
            if "sqrt_cov" in c or "diffusion" in c:
                del c["cov"]
    return gmmf.Model(
        **{"states": [f"x{i}" for i in range(n)], "observations": [f"y{i}" for i in range(p)]} | fields
    )


def tracks(y, time=None, **inputs):
    """One track if `y` is (step) or (step, observation); several if (trajectory, step, observation)."""
    y = np.asarray(y, float)
    y = y.reshape(1, len(y), -1) if y.ndim < 3 else y
    row = ("trajectory", "step")
    columns = {f"y{k}": y[..., k] for k in range(y.shape[2])} | inputs
    data = xr.Dataset(
        {name: (row, np.broadcast_to(v, y.shape[:2]).astype(float)) for name, v in columns.items()}
    )
    time = np.arange(1.0, y.shape[1] + 1) if time is None else time
    return data.assign_coords(time=(row, np.broadcast_to(time, y.shape[:2])))


def run(model, y, time=None, *, smooth=False, **inputs):
    """The result for one track, or for several. Failures are for the test to look at."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gmmf.GmmfWarning)
        result = (gmmf.smooth if smooth else gmmf.filter)(tracks(y, time, **inputs), model)
    return result.isel(trajectory=0) if np.ndim(y) < 3 else result


def random_covariance(random, size, rank=None):
    factor = random.normal(size=(size, rank or size + 2)) * random.uniform(0.3, 1.2)
    return factor @ factor.T


def random_fields(random, n, p, counts=(2, 2, 2), switching=False):
    def components(count, outputs, scale):
        return [
            {
                "weight": weight,
                "matrix": random.normal(size=(outputs, n)) * scale,
                "offset": random.normal(size=outputs),
                "cov": random_covariance(random, outputs),
            }
            for weight in random.dirichlet(np.full(count, 3))
        ]

    fields = {
        "states": [f"x{i}" for i in range(n)],
        "observations": [f"y{i}" for i in range(p)],
        "prior": [
            {"weight": c["weight"], "mean": c["offset"], "cov": c["cov"]} for c in components(counts[0], n, 1)
        ],
        "process": components(counts[1], n, 0.8 / np.sqrt(n)),
        "measurement": components(counts[2], p, 1),
    }
    if switching:
        fields["switching"] = {
            family: random.dirichlet(np.ones(count), count)
            for family, count in zip(("process", "measurement"), counts[1:], strict=True)
        }
    return fields


def assert_agrees(result, expected, tolerance=1e-9):
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, rtol=tolerance, atol=tolerance, err_msg=name)
