"""Results built by hand from chosen mixtures, and slow, obvious sums over those mixtures."""

import numpy as np
import xarray as xr
from scipy import stats

import gmmf

ROW = ("trajectory", "step")


def walk(states=("x",), **fields):
    """A random walk seen directly, with an outlier component."""
    given = {
        "states": list(states),
        "observations": list(states),
        "prior": [{"mean": 0, "cov": 1}],
        "process": [{"matrix": 1, "cov": 1}],
        "measurement": [
            {"name": "good", "weight": 0.9, "matrix": 1, "cov": 1},
            {"name": "bad", "matrix": 1, "cov": 400},
        ],
    }
    return gmmf.Model(**given | fields)


def built(tracks, states=("x",), **fields):
    """`tracks` holds a list of rows for each trajectory, and a row is a list of (weight, mean, U)."""
    model, n = walk(states, **fields), len(states)
    periods = np.array([model.spec.angles.get(state, 0) for state in states])
    shape = (len(tracks), max(map(len, tracks)))
    slots = 1 + max(len(row) for track in tracks for row in track)
    own = {"weight": (slots,), "component_mean": (slots, n), "component_sqrt_cov": (slots, n, n)}
    own |= {"mean": (n,), "cov": (n, n), "count": (), "merge_cost": ()}
    arrays, time = {name: np.full(shape + rest, np.nan) for name, rest in own.items()}, np.full(shape, np.nan)
    for i, track in enumerate(tracks):
        for t, row in enumerate(track):
            w, m, u = (np.array([part[j] for part in row], float) for j in range(3))
            m, u = m.reshape(-1, n), u.reshape(-1, n, n)
            near = m - periods * np.round((m - m[0]) / np.where(periods, periods, np.inf))
            mean = w @ near
            cov = sum(
                a * (c.T @ c + np.outer(b - mean, b - mean)) for a, b, c in zip(w, near, u, strict=True)
            )
            for name, values in zip(own, (w, m, u), strict=False):
                arrays[name][i, t, : len(w)] = values
            for name, values in {"mean": mean, "cov": cov, "count": len(w), "merge_cost": 0}.items():
                arrays[name][i, t] = values
            time[i, t] = 10.0 * t
    dims = {"weight": ("component",), "mean": ("state",), "cov": ("state", "state2")}
    dims |= {"component_mean": ("component", "state"), "component_sqrt_cov": ("component", "state", "state2")}
    variables = {f"filtered_{name}": (ROW + dims.get(name, ()), values) for name, values in arrays.items()}
    variables |= {"log_likelihood": (ROW, -time / 10), "length": ("trajectory", list(map(len, tracks)))}
    ids = [f"{i:03}" for i in range(len(tracks))]
    coords = {"trajectory": ids, "state": list(states), "state2": list(states), "time": (ROW, time)}
    return xr.Dataset(variables, coords, {"gmmf_model": model.to_toml()})


def one(row, states=("x",), **fields):
    """The result of a single row, with neither trajectory nor step."""
    return built([[row]], states, **fields).isel(trajectory=0, step=0)


def random_row(random, n=1):
    weights = np.sort(random.dirichlet(np.ones(random.integers(1, 6))))[::-1]
    return [
        (
            w,
            random.normal(0, 3, n),
            np.triu(random.normal(0, 0.5, (n, n)), 1) + np.diag(random.uniform(0.2, 2, n)),
        )
        for w in weights
    ]


def pdf(row, x, state=0, period=0):
    """Of one state, summed over many turns if it is an angle."""
    shifts = period * np.arange(-40, 41) if period else [0]
    parts = [(w, np.ravel(m)[state], np.linalg.norm(np.atleast_2d(u)[:, state])) for w, m, u in row]
    return sum(w * stats.norm.pdf(np.add.outer(x, shifts), m, sd).sum(axis=-1) for w, m, sd in parts)
