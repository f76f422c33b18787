"""The estimates of every kind of model follow a change of units, of origin or of the unit of time.

Each model is written for the scales `a` and `b` of its two states, the origin `c` of the first, and the unit
of time `u`. `p` and `v` are the states in the original units, and `e` is the error of the observation.
"""

import numpy as np
import pytest

import gmmf
from tests.models import run

DEFINITIONS = {"p": "(x0 - c)/a", "v": "x1/b", "e": "(y0 - x0)/a"}
STEP = {"function": ["x0 + a*v*dt/u", "0.9*x1"], "sqrt_cov": ["0.3*a", "0.1*b"]}
SENSOR = {"matrix": [1, 0], "sqrt_cov": "0.5*a"}
DIFFUSION = ["0.01*a*a/u", "0.05*b*b/u"]
PENDULUM = {"derivative": ["a*v/u", "b*(-sin(p) - 0.2*v)/u"], "diffusion": DIFFUSION}
ADAPTIVE = {"split": "adaptive", "linearisation": "sigma-point"}
KINDS = {
    "drift": {"process": {"derivative": ["a*v/u", "b*(-p - 0.2*v)/u"], "diffusion": DIFFUSION}},
    "derivative": {"process": PENDULUM},
    "derivative, split": {"process": PENDULUM, "nonlinear": ADAPTIVE},
    "forced": {"process": {"derivative": ["a*(5*(t/u % 3 < 0.2) - p)/u", "-x1/u"], "diffusion": DIFFUSION}},
    "function": {"measurement": {"function": "c + a*(p + sin(p))", "sqrt_cov": "0.5*a"}},
    "function, split": {
        "measurement": {"function": "c + a*hypot(p - 1, v - 0.3)", "sqrt_cov": "0.3*a"},
        "nonlinear": ADAPTIVE,
    },
    "table": {"measurement": {"function": "rating(x0)", "sqrt_cov": "0.5*a"}, "nonlinear": ADAPTIVE},
    "censored": {"measurement": SENSOR | {"censored": {"lower": "c - 0.5*a", "upper": "c + a"}}},
    "state noise": {"measurement": SENSOR | {"sqrt_cov": "0.3*a*exp(p/4)"}},
    "process noise": {"process": STEP | {"sqrt_cov": ["0.3*a*exp(v/2)", "0.1*b"]}},
    "heavy measurement": {"measurement": SENSOR | {"distribution": "student-t", "dof": 3}},
    "heavy process": {"process": STEP | {"distribution": "laplace"}},
    "gumbel": {"measurement": {"log_density": "-e - exp(-e) - log(a)"}},
    "uniform": {"measurement": {"log_density": "where(abs(e) < 0.05, log(10/a), log(0))"}},
    "two directions": {"measurement": {"log_density": "-(e/exp(v/2))^2/2 - v/2 - log(a*sqrt(2*pi))"}},
    "angle": {"measurement": [SENSOR, SENSOR | {"sqrt_cov": "9*a", "weight": 0.2}]},
    "switching": {
        "process": [STEP, STEP | {"sqrt_cov": ["a", "b"]}],
        "switching": {"process": [[0.9, 0.1], [0.2, 0.8]]},
    },
    "known state": {
        "process": [STEP | {"sqrt_cov": [f"{sd}*a", 0]} for sd in (0.2, 1)],
        "prior": {"mean": ["c", 0], "sqrt_cov": ["a", 0]},
    },
}
UNITS = [
    (1e-9, 1e-9, 0, 1),
    (1e12, 1e12, 0, 1),
    (1e-9, 1e12, 0, 1e-6),
    (1e12, 1e-9, 0, 86400e3),
    (1, 1, 1e6, 1),
    (3e11, 1, -1e16, 60),
]


def model_in(kind, a=1, b=1, c=0, u=1):
    fields = {"prior": {"mean": ["c", 0], "sqrt_cov": ["a", "0.5*b"]}, "process": STEP, "measurement": SENSOR}
    knots = np.array([-30, -1, 0, 2, 30])
    return gmmf.Model(
        states=["x0", "x1"],
        observations=["y0"],
        parameters={"a": a, "b": b, "c": c, "u": u},
        definitions=DEFINITIONS,
        tables={
            "rating": {"x": (c + a * knots).tolist(), "values": (c + a * (knots + abs(knots) / 2)).tolist()}
        },
        angles={"y0": 8 * a} if kind == "angle" else {},
        **fields | KINDS[kind],
    )


@pytest.mark.parametrize("kind", KINDS)
def test_estimates_and_residuals_follow_the_units(kind):
    y, time = gmmf.simulate(model_in(kind), trajectories=1, steps=25, seed=3).y0.values[0], np.arange(25.0)
    expected = run(model_in(kind), y, time, smooth=True)
    residuals, worst = expected.gmmf.residuals(), {}
    assert expected.status == 0
    for a, b, c, u in UNITS:
        found, scale = run(model_in(kind, a, b, c, u), c + a * y, u * time, smooth=True), np.array([a, b])
        errors = [abs(found.gmmf.residuals() - residuals).values]
        for stage in ("filtered", "smoothed"):
            sd, found_sd = (np.einsum("tkk->tk", each[f"{stage}_cov"]) ** 0.5 for each in (expected, found))
            mean = (found[f"{stage}_mean"].values - [c, 0]) / scale
            errors += [
                abs(each) / (sd + 1e-9)
                for each in (mean - expected[f"{stage}_mean"].values, found_sd / scale - sd)
            ]
        worst[a, b, c, u] = np.max([each.max() for each in errors])
    assert all(error < 1e-3 for error in worst.values()), worst
