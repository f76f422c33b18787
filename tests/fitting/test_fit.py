import numpy as np
import pytest
from scipy import stats

import gmmf
from gmmf.fitting.search import Search
from gmmf.model.rewrite import replace_parameter_values
from tests.models import example, plain, tracks

POSITIVE = {"value": 1, "fit": True, "min": 0}


def constant_level(**parameters):
    """y ~ N(mean, variance), whose estimates and standard errors are known in closed form."""
    measurement = {"matrix": 0, "offset": "mean", "cov": "variance"}
    parameters = {"mean": {"value": 0, "fit": True}, "variance": POSITIVE} | parameters
    return plain(parameters=parameters, measurement=measurement)


def test_estimates_and_standard_errors_of_a_normal_sample():
    y = np.random.default_rng(0).normal(30, 4, size=(5, 80, 1))
    fitted = gmmf.fit(tracks(y), constant_level())
    assert fitted.converged
    assert fitted.parameters == pytest.approx({"mean": y.mean(), "variance": y.var()}, rel=2e-3)
    errors = {"mean": y.std() / 20, "variance": y.var() * np.sqrt(2 / 400)}
    assert fitted.standard_errors == pytest.approx(errors, rel=0.02)
    assert fitted.log_likelihood == pytest.approx(-200 * np.log(2 * np.pi * np.e * y.var()), abs=5e-3)
    assert fitted.aic == 4 - 2 * fitted.log_likelihood
    assert gmmf.filter(tracks(y), fitted.model).log_likelihood.sum() == pytest.approx(fitted.log_likelihood)


@pytest.mark.parametrize("bounds", [{"max": 2}, {"min": -5, "max": 2}, {"min": 0, "max": 2}])
def test_a_bound_holds_and_is_reported(bounds):
    y = np.random.default_rng(1).normal(3, 1, size=200)
    fitted = gmmf.fit(tracks(y), constant_level(mean={"value": 0, "fit": True} | bounds))
    assert 1.999 < fitted.parameters["mean"] <= 2
    assert fitted.parameters["variance"] == pytest.approx(np.mean((y - 2) ** 2), rel=0.01)
    assert np.isnan(fitted.standard_errors["mean"]) and fitted.standard_errors["variance"] > 0
    assert "bound" in fitted.message


def test_parameters_that_cannot_be_told_apart_do_not_converge():
    free = {"value": 1, "fit": True}
    model = plain(parameters={"a": free, "b": free}, measurement={"matrix": 0, "offset": "a + b"})
    with pytest.warns(gmmf.GmmfWarning, match="did not converge"):
        fitted = gmmf.fit(tracks(np.random.default_rng(2).normal(size=50)), model)
    assert not fitted.converged and np.isnan(fitted.standard_errors["a"])


def test_an_unbounded_variance_is_kept_from_going_negative():
    y = np.random.default_rng(3).normal(0, 0.1, size=300)
    fitted = gmmf.fit(tracks(y), constant_level(variance={"value": 1, "fit": True}))
    assert fitted.converged and fitted.parameters["variance"] == pytest.approx(y.var(), rel=0.02)


def test_a_mixture_is_recovered_with_any_number_of_workers():
    truth = example("level", **{"reduction.max_components": 8, "reduction.threshold": 1e-4})
    data = gmmf.simulate(truth, trajectories=12, steps=200, seed=0)
    start = truth.updated({"drift": 0.5, "noise": 3, "outlier_noise": 20, "outlier_rate": 0.2})
    fitted = gmmf.fit(data, start, workers=2)
    assert fitted.converged
    for name, value in fitted.parameters.items():
        assert abs(value - truth.parameters[name]) < 3 * fitted.standard_errors[name] < 0.6 * value
    assert gmmf.fit(data, start, workers=1) == fitted


@pytest.mark.parametrize("start", [1e-6, 1, 1e12])
def test_a_start_far_off_does_not_end_on_the_plateau_beside_a_bound(start):
    def level(value):
        free = POSITIVE | {"value": value}
        return plain(
            parameters={"q": free, "r": free},
            prior={"cov": 1e8},
            process={"cov": "q"},
            measurement={"cov": "r"},
        )

    data = gmmf.simulate(level(1e6), trajectories=1, steps=300, seed=0)
    fitted, from_the_truth = gmmf.fit(data, level(start)), gmmf.fit(data, level(1e6))
    assert fitted.converged
    assert fitted.parameters == pytest.approx(from_the_truth.parameters, rel=0.02)


@pytest.mark.parametrize("noise", [1e-6, 1e3, 1e5])
def test_an_unbounded_parameter_may_be_of_any_scale(noise):
    y = np.random.default_rng(5).normal(noise / 2, noise, size=400)
    fitted = gmmf.fit(tracks(y), constant_level(variance=noise**2))
    assert fitted.converged
    assert fitted.standard_errors["mean"] == pytest.approx(noise / 20, rel=1e-3)
    assert fitted.parameters["mean"] == pytest.approx(y.mean(), abs=noise / 200)


def test_a_failing_trajectory_is_left_out_openly():
    model = plain(inputs=["r"], parameters={"q": POSITIVE}, process={"cov": "q"}, measurement={"cov": "r"})
    y, r = np.random.default_rng(4).normal(size=(3, 40, 1)).cumsum(axis=1), np.ones((3, 40))
    r[2, 5] = -1
    fitted = gmmf.fit(tracks(y, r=r), model)
    assert "1 of 3 trajectories fail" in fitted.message and "row 6" in fitted.message
    assert fitted.parameters == gmmf.fit(tracks(y[:2], r=r[:2]), model).parameters
    with pytest.raises(gmmf.DataError, match="row 6"):
        gmmf.fit(tracks(y[2:], r=r[2:]), model)


def test_nothing_to_fit():
    with pytest.raises(gmmf.ModelError, match="fit = true"):
        gmmf.fit(tracks([1, 2]), plain())


def test_rewriting_keeps_comments():
    text = "# mine\n[parameters]\nq = { value = 1, fit = true }  # why\n"
    text += "r = 2 # so\n\n[parameters.s]\nvalue = 3 # too\n"
    expected = text.replace("= 1,", "= 0.25,").replace("= 2 ", "= 5.0 ").replace("= 3 ", "= 1e-09 ")
    assert replace_parameter_values(text, {"q": np.float64(0.25), "r": 5, "s": 1e-9}) == expected


def exact_covariance(y, a, q, r):
    """Of the estimates for an autoregression in noise, from the Hessian of all rows' joint density."""
    lags, at = np.abs(np.arange(len(y))[:, None] - np.arange(len(y))), np.array([a, q, r])

    def density(a, q, r):
        cov = q / (1 - a * a) * a**lags + r * (lags == 0)
        return -(np.linalg.slogdet(cov)[1] + y @ np.linalg.solve(cov, y)) / 2

    steps, signs = np.diag(1e-3 * at), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(s * t * density(*(at + s * u + t * v)) for s, t in signs) for u in steps] for v in steps]
    return np.linalg.inv(-np.array(hessian) / np.outer(2e-3 * at, 2e-3 * at))


def test_standard_errors_and_correlations_are_exact_on_a_smooth_likelihood():
    model = plain(
        parameters={"a": {"value": 0.5, "fit": True, "min": 0, "max": 1}, "q": POSITIVE, "r": POSITIVE},
        prior={"cov": "q/(1 - a**2)"},
        process={"matrix": "a", "cov": "q"},
        measurement={"cov": "r"},
    )
    data = gmmf.simulate(model.updated({"a": 0.8, "q": 1e-4, "r": 4e-5}), trajectories=1, steps=200, seed=1)
    fitted = gmmf.fit(data, model)
    covariance = exact_covariance(data.y0.values[0], **fitted.parameters)
    errors = np.sqrt(np.diag(covariance))
    assert fitted.converged
    np.testing.assert_allclose([*fitted.standard_errors.values()], errors, rtol=2e-3)
    np.testing.assert_allclose(fitted.correlations, covariance / np.outer(errors, errors), atol=2e-3)
    low, high = fitted.intervals["q"]
    assert np.log(high / low) == pytest.approx(2 * 1.96 * errors[1] / fitted.parameters["q"], rel=3e-3)


def test_parameters_that_only_a_sum_determines_are_named_and_spoil_no_other():
    def level(noise, **more):
        return plain(parameters={"q": POSITIVE} | more, process={"cov": "q"}, measurement={"cov": noise})

    data = gmmf.simulate(level("r", r=9), trajectories=1, steps=150, seed=0)
    single = gmmf.fit(data, level("r", r=POSITIVE))
    with pytest.warns(gmmf.GmmfWarning, match="only together: r1, r2"):
        split = gmmf.fit(data, level("r1 + r2", r1=POSITIVE, r2=POSITIVE | {"value": 3}))
    assert split.parameters["r1"] + split.parameters["r2"] == pytest.approx(single.parameters["r"], rel=1e-3)
    assert np.isnan([split.standard_errors["r1"], split.standard_errors["r2"]]).all()
    assert split.standard_errors["q"] == pytest.approx(single.standard_errors["q"], rel=0.01)


SAMPLE = np.random.default_rng(7).normal(3, 1, size=400)


def shaped(offset, start, **bounds):
    """The likelihood of SAMPLE about any function of a."""
    given = {"value": start, "fit": True} | bounds
    return plain(parameters={"a": given}, measurement={"matrix": 0, "offset": offset})


def test_jumps_as_large_as_the_peak_are_seen_past():
    fitted = gmmf.fit(tracks(SAMPLE), shaped("a + 0.1*sin(1e3*floor(300*a))*(mod(t, 2)*2 - 1)", 0))
    assert fitted.converged and "rough" in fitted.message
    assert fitted.parameters["a"] == pytest.approx(SAMPLE.mean(), abs=0.15)
    assert 0.04 < fitted.standard_errors["a"] < 0.1


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (shaped("where(abs(a - 3) < 0.1, a, 9)", 3), "spike"),
        (shaped("where(a < 2.5, a, 9)", 0), "cliff"),
        (shaped("max(a, 5)", 1, min=0), "Not determined by the data: a"),
        (shaped("2 - 1/a", 1, min=0), "Not determined by the data: a"),
    ],
    ids=["spike", "cliff", "plateau", "no end"],
)
def test_what_is_no_maximum_has_not_converged(model, words):
    with pytest.warns(gmmf.GmmfWarning, match=words):
        fitted = gmmf.fit(tracks(SAMPLE), model)
    assert not fitted.converged and np.isnan(fitted.standard_errors["a"])


def test_other_starts_find_a_higher_maximum_and_name_the_rival():
    """The mean is a**2 on odd rows and a on even ones, so a = -3 fits half of the rows well."""
    y, odd = SAMPLE + 6 * (np.arange(400) % 2 == 0), np.arange(400) % 2 == 0
    model = shaped("where(mod(t, 2) == 1, a**2, a)", -3)
    maxima = np.sort(np.roots([2, 0, 1 - 2 * y[odd].mean(), -y[~odd].mean()]))[[0, 2]]
    alone, several = (gmmf.fit(tracks(y), model, starts=starts) for starts in (1, 8))
    assert alone.converged and alone.parameters["a"] == pytest.approx(maxima[0], abs=1e-3)
    assert several.converged and several.parameters["a"] == pytest.approx(maxima[1], abs=1e-3)
    assert f"{several.log_likelihood - alone.log_likelihood:,.1f} lower, at a = -2." in several.message
    assert gmmf.fit(tracks(y), model, starts=8) == several


@pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
@pytest.mark.parametrize(
    ("offset", "near"), [("where(a < 2.5, a, 9)", 4), ("a - 9", 0)], ids=["cliff", "hill"]
)
def test_only_among_cliffs_do_the_later_starts_gather_by_the_best(offset, near, monkeypatch):
    starts, solve = [], Search._solve_from
    monkeypatch.setattr(
        Search, "_solve_from", lambda self, start: starts.append(start[0, 0]) or solve(self, start)
    )
    best = gmmf.fit(tracks(SAMPLE), shaped(offset, 0), starts=8).parameters["a"]
    assert [0 <= best - start < 0.02 for start in starts] == [False] * (8 - near) + [True] * near


def test_degrees_of_freedom_are_fitted_as_scipy_fits_them():
    y = stats.t.rvs(4, size=1500, random_state=0)
    noise = {"distribution": "student-t", "dof": "nu", "sqrt_cov": "scale", "matrix": 0}
    model = gmmf.Model(
        **plain().fields
        | {"parameters": {"nu": {"value": 9, "fit": True, "min": 1}, "scale": POSITIVE}, "measurement": noise}
    )
    nu, _, scale = stats.t.fit(y, floc=0)
    fitted = gmmf.fit(tracks(y), model)
    assert fitted.converged and fitted.parameters == pytest.approx({"nu": nu, "scale": scale}, rel=0.03)


def test_the_time_limit_leaves_the_best_so_far():
    with pytest.warns(gmmf.GmmfWarning, match="time limit"):
        fitted = gmmf.fit(tracks(SAMPLE), constant_level(), starts=100_000, time_limit=0.3)
    assert not fitted.converged
    assert gmmf.filter(tracks(SAMPLE), fitted.model).log_likelihood.sum() == pytest.approx(
        fitted.log_likelihood
    )


@pytest.mark.parametrize(
    "options", [{"starts": 0}, {"starts": 1.5}, {"time_limit": 0}, {"time_limit": np.nan}]
)
def test_options_that_make_no_sense(options):
    with pytest.raises(gmmf.GmmfError, match="Give a"):
        gmmf.fit(tracks(SAMPLE), constant_level(), **options)


def test_the_published_faults(shared):
    def fit(name):
        return gmmf.fit(
            shared / "faults" / name / "data.csv", gmmf.load_model(shared / "faults" / name / "model.toml")
        )

    assert [*fit("low-errors").standard_errors.values()] == pytest.approx(
        [0.0624, 2.68e-5, 1.79e-5], rel=0.01
    )
    with pytest.warns(gmmf.GmmfWarning, match="r1, r2"):
        found = fit("unidentified").parameters
    assert found["r1"] + found["r2"] == pytest.approx(9.2573, rel=1e-3)


def test_a_standard_deviation_with_no_bound_may_be_best_at_zero():
    y = np.random.default_rng(0).normal(0, 0.8, size=300)
    parameters = {"extra": {"value": 1, "fit": True}, "mean": {"value": 1, "fit": True}}
    model = plain(parameters=parameters, measurement={"matrix": 0, "offset": "mean", "cov": "1 + extra**2"})
    fitted = gmmf.fit(tracks(y), model)
    assert fitted.converged and abs(fitted.parameters["extra"]) < 0.01
    expected = {"extra": (300 * (1 - y.var())) ** -0.5, "mean": 300**-0.5}
    assert fitted.standard_errors == pytest.approx(expected, rel=0.01)


def test_more_starts_than_could_finish_need_a_time_limit():
    model = plain(parameters={"q": {"value": 1, "fit": True, "min": 0}}, process={"cov": "q"})
    with pytest.raises(gmmf.GmmfError, match="Give fewer starts"):
        gmmf.fit(gmmf.simulate(model, trajectories=1, steps=9), model, starts=10**9)
