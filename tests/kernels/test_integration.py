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


def reservoir(inflow, time, start=5.0, **fields):
    model = plain(prior={"mean": start}, process={"derivative": inflow, "diffusion": 0.01}, **fields)
    result = run(model, np.full(len(time), np.nan), np.array(time, float))
    assert result.status == 0, result.message.item()
    return result.filtered_mean[-1, 0].item()


PULSES = {
    "where(t % 24 >= 8 & t % 24 < 9, 10, 0)": 70,
    "where(t % 24 > 0 & t % 24 <= 0.001, 1000, 0)": 7,
    "floor(t) == 100": 1,
    "ceil(t) == 1": 1,
    "max(0, sin(2*pi*(t - 6)/24))": 7 * 24 / np.pi,
    "sin(2*pi*t/24) > 0.999": 7 * 24 * np.arccos(0.999) / np.pi,
    "max(0, 1 - abs(t - 77)/0.1)": 0.1,
    "abs(t*t - 6400) < 16": 6416**0.5 - 6384**0.5,
    "(t - 1)*(t - 80)*(t - 81) < 0": 2,
    "exp(-((t - 31)/0.01)^2)": 0.01 * np.pi**0.5,
    "tanh((t - 31)/0.01) - tanh((t - 32)/0.01)": 2,
    "1/(1 + exp(50*(31 - t))) - 1/(1 + exp(50*(32 - t)))": 1,
    "1/(1 + ((t - 31)/0.01)^8)": 0.01 * np.pi / 4 / np.sin(np.pi / 8),
    "sqrt(max(t - 68, 0))": 2000 / 3,
    "sqrt(t)": 168**1.5 / 1.5,
    "(t/168)^9": 16.8,
}


@pytest.mark.parametrize("start", [0, 5])
@pytest.mark.parametrize("inflow", PULSES)
def test_a_forcing_is_followed_however_far_apart_the_rows(inflow, start):
    for time in ([0, 168], np.arange(8) * 24, np.arange(169)):
        assert reservoir(inflow, time, start) - start == pytest.approx(PULSES[inflow], rel=1e-5)


@pytest.mark.parametrize("hours", [np.arange(25.0), np.arange(25.0) ** 1.5 / 5])
def test_every_point_of_a_table_in_time_counts(hours):
    for wet in range(25):
        rain = {"x": hours.tolist(), "values": (10.0 * (np.arange(25) == wet)).tolist()}
        t = np.r_[-3, hours, 30]
        expected = np.trapezoid(np.interp(t, hours, rain["values"]), t)
        assert reservoir("rain(t + -3)", [0, 33], 0, tables={"rain": rain}) == pytest.approx(expected, 1e-6)


def test_a_forcing_may_be_timed_by_an_input_or_a_clock_state_or_be_noise():
    process = {"derivative": ["100*(dose <= t < dose + 0.01)", "abs(x2 - 5) < 0.01", "x3", 1]}
    process["diffusion"] = [0, "abs(t - 13) < 0.5", 0, 0]
    model = plain(4, inputs=["dose"], prior={"cov": 0}, process=process)
    result = run(model, [np.nan] * 2, np.array([0, 24.0]), dose=7.3)
    np.testing.assert_allclose(result.filtered_mean[1, :2], [1, 10.02**0.5 - 9.98**0.5], 1e-5)
    assert result.filtered_cov[1, 1, 1].item() == pytest.approx(1, 1e-4)


def test_a_forcing_is_followed_at_a_late_time_and_by_simulation():
    inflow = "10*(8 <= t % 24 < 9)"
    assert reservoir(inflow, 24e6 + np.array([0, 48]), 0) == pytest.approx(20, 1e-5)
    assert reservoir("10*(8 <= (t + 24e7) % 24 < 9)", [0, 48], 0) == pytest.approx(20, 1e-5)
    model = plain(prior={"cov": 0}, process={"derivative": "1000*(0.3 <= t % 1 < 0.301)", "diffusion": 0})
    np.testing.assert_allclose(
        gmmf.simulate(model, trajectories=1, steps=3).truth.values.ravel(), [0, 1, 2], 1e-5
    )


def test_a_state_may_switch_a_rate_where_another_is_zero_or_slide_along_the_switch():
    rates = ["where(x1 > 2, 10, 0)", "x1*x1", "where(x2 > 0, 1, 2)"]
    model = plain(3, prior={"mean": [0, 1, -1], "cov": 0}, process={"derivative": rates, "diffusion": 0})
    np.testing.assert_allclose(
        run(model, [np.nan] * 2, np.array([0, 0.8])).filtered_mean[1], [3, 5, 0.3], 1e-5
    )
    assert reservoir("where(x0 < 293, 1, -1)", [0, 1, 2], 292.5) == pytest.approx(293, abs=1e-3)


@pytest.mark.parametrize("rate", ["1/(t - 0.3)", "1/(t - 0.3)^2", "sin(1e12*t) > 0"])
def test_a_forcing_that_cannot_be_followed_fails(rate):
    result = run(plain(process={"derivative": rate, "diffusion": 0}), [np.nan] * 2, np.array([0, 1.0]))
    assert "cannot be followed" in result.message.item()
