import numpy as np
import pytest

import gmmf
from gmmf.model.rewrite import with_values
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
    assert with_values(text, {"q": np.float64(0.25), "r": 5, "s": 1e-9}) == expected
