"""Every kind of model gives the same answer when its data and parameters are rescaled and shifted."""

import zlib

import numpy as np
import pandas as pd
import pytest

import gmmf

ROWS = 40


def free(value, **bounds):
    return {"value": value, "fit": True, **bounds}


def walk(k, c, measurement=None, process=None, **more):
    """A random walk about c, in units of k."""
    return {
        "states": ["x"],
        "prior": [{"mean": c, "sqrt_cov": 3 * k}],
        "process": process or [{"matrix": 1, "cov": "q**2*dt"}],
        "measurement": measurement or [{"matrix": 1, "sqrt_cov": "r"}],
    } | more


def blocks(*block, measurement=({"sqrt_cov": "r"},)):
    return {"block": list(block), "measurement": list(measurement)}


LEVEL, REGRESSION = {"kind": "level", "sd": "q"}, {"kind": "regression", "inputs": ["u"]}
TREND, SEASON = (
    {"kind": "trend", "sd": "q", "slope_sd": "q/10"},
    {"kind": "season", "period": 4, "sd": "q/10"},
)
OUTLIERS = ({"sqrt_cov": "r"}, {"weight": 0.1, "sqrt_cov": "10*r"})
KINDS = {
    "linear": walk,
    "a fitted offset that starts at 0": lambda k, c: walk(
        k, c, process=[{"matrix": 1, "offset": "b", "cov": "q**2*dt"}], parameters={"b": free(0)}
    ),
    "a fitted noise that starts at 0": lambda k, c: walk(
        k, c, process=[{"matrix": 1, "cov": "(b**2 + q**2/9)*dt"}], parameters={"b": free(0, min=0)}
    ),
    "trend, season and regression": lambda k, c: blocks(TREND, SEASON, REGRESSION),
    "blocks with outliers": lambda k, c: blocks(TREND, REGRESSION, measurement=OUTLIERS),
    "blocks with jumps": lambda k, c: blocks(LEVEL) | {"process": [{}, {"weight": 0.1, "scale": 10}]},
    "autoregression": lambda k, c: blocks(
        LEVEL, {"kind": "autoregression", "coefficients": [0.5], "sd": "q"}
    ),
    "constant velocity": lambda k, c: blocks({"kind": "constant-velocity", "sd": "q"}),
    "correlated walk": lambda k, c: blocks({"kind": "correlated-walk", "speed": "q", "memory": 5}),
    "heavy tails": lambda k, c: blocks(
        LEVEL, measurement=[{"distribution": "student-t", "dof": 4, "sqrt_cov": "r"}]
    ),
    "censored": lambda k, c: blocks(LEVEL, measurement=[{"sqrt_cov": "r", "censored": {"lower": c - 2 * k}}]),
    "switching": lambda k, c: walk(
        k,
        c,
        process=[{"matrix": 1, "sqrt_cov": sd} for sd in ("q", "5*q")],
        switching={"process": [[0.9, 0.1], [0.3, 0.7]]},
    ),
    "drift": lambda k, c: walk(k, c, process=[{"drift": -0.1, "offset": 0.1 * c, "diffusion": "q**2"}]),
    "derivative": lambda k, c: walk(
        k, c, process=[{"derivative": f"-{0.3 * k}*tanh((x - {c})/{k})", "diffusion": "q**2"}]
    ),
    "function": lambda k, c: walk(k, c, [{"function": f"x + {k / 2}*sin((x - {c})/{k})", "sqrt_cov": "r"}]),
    "noise that depends on the state": lambda k, c: walk(
        k, c, [{"matrix": 1, "sqrt_cov": f"r*exp((x - {c})/{20 * k})"}]
    ),
    "log density": lambda k, c: walk(k, c, [{"log_density": "-log(2*r*cosh((y - x)/(2*r))**2*2)"}]),
    "table": lambda k, c: walk(
        k,
        c,
        [{"function": "gauge(x)", "sqrt_cov": "r"}],
        tables={"gauge": {"x": [c - 99 * k, c, c + 99 * k], "values": [c - 80 * k, c, c + 120 * k]}},
    ),
    "angle": lambda k, c: walk(k, c, angles={"x": 40 * k, "y": 40 * k}),
}


def estimates(result, stage):
    cov = result[f"{stage}_cov"].values[0]
    return result[f"{stage}_mean"].values[0], np.sqrt(np.diagonal(cov, axis1=1, axis2=2))


@pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_estimates_and_fits_follow_the_units(kind):
    random = np.random.default_rng(zlib.crc32(kind.encode()))
    u = 1.0 * (np.arange(ROWS) > 9) * random.integers(1, 4, ROWS)
    y = np.maximum(np.cumsum(random.normal(0.1, 0.5, ROWS)) + random.normal(size=ROWS), -2)

    def run(k, c, u_unit, u_shift):
        fields = KINDS[kind](k, c * k)
        parameters = {"q": 0.5 * k, "r": free(1.5 * k, min=0)} | fields.pop("parameters", {})
        model = gmmf.Model(observations=["y"], parameters=parameters, **fields)
        data = pd.DataFrame({"time": np.arange(ROWS), "y": (y + c) * k, "u": (u + u_shift) * u_unit})
        return gmmf.smooth(data, model), gmmf.fit(data, model, workers=1)

    usual, usual_fit = run(1, 0, 1, 0)
    states = usual.state.values.tolist()
    is_effect = np.equal(states, "u_effect")
    is_level = np.isin(states, ["level", "x", "y"])
    for k in (1e-9, 1e12, 10 ** random.uniform(-9, 12)):
        c, u_unit, u_shift = 40 * random.integers(-99, 99), 10 ** random.uniform(-9, 12), 2000
        result, fitted = run(k, c, u_unit, u_shift)
        assert result.status.item() == 0, result.message.item()
        for stage in ("filtered", "smoothed"):
            units = np.where(is_effect, k / u_unit, k)
            (mean, sd), (wanted, wanted_sd) = estimates(result, stage), estimates(usual, stage)
            mean, sd = mean / units, sd / units
            error = mean - wanted - is_level * (c - u_shift * mean[:, is_effect].sum(axis=1, keepdims=True))
            if kind == "angle":
                error = (error + 20) % 40 - 20
            assert abs(error / wanted_sd).max() < 1e-3, (k, stage)
            unshifted = ~is_level | ~is_effect.any()
            assert np.allclose(sd[:, unshifted], wanted_sd[:, unshifted], rtol=1e-3), (k, stage)
        assert fitted.converged == usual_fit.converged
        for name, value in usual_fit.parameters.items():
            assert abs(fitted.parameters[name] / k - value) < 0.02 * usual_fit.standard_errors[name], (
                k,
                name,
            )
        densities = (y > -2).sum() if kind == "censored" else ROWS
        assert fitted.aic - 2 * densities * np.log(k) == pytest.approx(usual_fit.aic, abs=0.05)
