"""Differential equations, against scipy's solver and the exact discretisation."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gmmf
from tests.models import assert_agrees, plain, run

SYSTEMS = {
    "epidemic": (["-0.5*x0*x1", "0.5*x0*x1 - 0.2*x1"], [1, 1e-6]),
    "predator and prey": (["x0*(1 - x1)", "x1*(x0 - 1)"], [3, 0.5]),
    "forced, from rest": (["x1", "-sin(x0) - 0.3*x1 + 0.4*sin(2*t)"], [0, 0]),
    "stiff": (["-200*(x0 - cos(x1))", "0.1"], [5, 0]),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_without_noise_the_mean_follows_the_equation_over_short_and_long_gaps(name):
    rates, start = SYSTEMS[name]
    time = np.cumsum([0, 1e-4, 0.01, 0.5, 3, 60, 0.2, 100])
    model = plain(2, prior={"mean": start, "cov": 0}, process={"derivative": rates, "diffusion": 0})

    def rate(t, x):
        return [eval(text, vars(np) | {"t": t, "x0": x[0], "x1": x[1]}) for text in rates]

    expected = solve_ivp(rate, time[[0, -1]], start, "LSODA", time, rtol=1e-11, atol=1e-18).y.T
    np.testing.assert_allclose(run(model, time * np.nan, time).filtered_mean, expected, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("linearisation", ["taylor", "sigma-point"])
@pytest.mark.parametrize("variance", [0, 2])
def test_a_linear_equation_integrated_is_its_exact_discretisation(linearisation, variance):
    random = np.random.default_rng(0)
    y, time = random.normal(size=12), np.cumsum(10 ** random.uniform(-3, 1.5, 12))
    fields = {"prior": {"cov": variance}, "nonlinear": {"linearisation": linearisation}}
    noises = [[0, 0, 1], [[0, 0, 0], [0, 4, 1], [0, 1, 9]]]
    drift, rates = (
        [[0, 1, 0], [-1, -0.2, 1], [0, 0, -0.5]],
        ["x1", "x2 - x0 - 0.2*x1", "1e-300*x0**2 - 0.5*x2"],
    )
    exact = run(
        plain(3, process=[{"drift": drift, "diffusion": q} for q in noises], **fields), y, time, smooth=True
    )
    found = run(
        plain(3, process=[{"derivative": rates, "diffusion": q} for q in noises], **fields),
        y,
        time,
        smooth=True,
    )
    assert_agrees(
        found, {name: exact[name] for name in ("filtered_cov", "smoothed_mean", "log_likelihood")}, 1e-3
    )


def test_diffusion_that_grows_with_the_state_gives_the_moments_of_a_square_root_process():
    model = plain(prior={"mean": 3, "cov": 0}, process={"drift": -1, "offset": 1, "diffusion": "0.04*x0"})
    mean, variance = 1 + 2 / np.e, 0.04 * (3 * (1 / np.e - np.e**-2) + (1 - 1 / np.e) ** 2 / 2)
    result = run(model, [np.nan] * 2)
    assert (result.filtered_mean[1].item(), result.filtered_cov[1].item()) == pytest.approx(
        (mean, variance), 1e-4
    )
    drawn = gmmf.simulate(model, trajectories=3000, steps=2).truth[:, 1]
    assert (drawn.mean().item(), drawn.var().item()) == pytest.approx((mean, variance), 0.08)


def test_an_equation_that_blows_up_fails_its_own_track_alone():
    model = plain(
        inputs=["u"], prior={"mean": "u", "cov": 0}, process={"derivative": "x0**2", "diffusion": 0}
    )
    result = run(model, np.full((3, 2, 1), np.nan), u=[[0.5], [2], [0.5]])
    assert "cannot be followed" in result.message[1].item()
    np.testing.assert_allclose(result.filtered_mean[[0, 2], 1], 1, 1e-7)


TURN = {"derivative": ["vx", "-w*vy", "vy", "w*vx", 0], "diffusion": [0, 0.1, 0, 0.1, 1e-4]}


@pytest.mark.parametrize("as_block", [False, True])
def test_a_turn_seen_by_radar_has_the_errors_that_it_claims(as_block, record_property):
    mean, deviation = [1000, 0, 1000, 20, 0], [30, 5, 30, 5, 0.05]
    block = {"kind": "coordinated-turn", "axes": ["x", "y"], "sd": 0.1**0.5, "turn_sd": 0.01}
    typed = {
        "states": ["x", "vx", "y", "vy", "w"],
        "prior": {"mean": mean, "sqrt_cov": deviation},
        "process": TURN,
    }
    model = gmmf.Model(
        **({"block": block | {"prior_mean": mean, "prior_sd": deviation}} if as_block else typed),
        observations=["range", "bearing"],
        angles={"bearing": 2 * np.pi},
        measurement={"function": ["hypot(x, y)", "atan2(y, x)"], "sqrt_cov": [10, 0.01]},
        nonlinear={"split": "adaptive"},
    )
    data = gmmf.simulate(model, trajectories=16, steps=30, seed=0)
    nees = float(gmmf.filter(data, model).gmmf.metrics(data.truth)["nees"].mean())
    record_property("errors", f"NEES {nees:.2f}")
    assert nees == pytest.approx(5, rel=0.2)
