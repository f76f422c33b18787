"""Parameters that each trajectory has its own value of."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmmf
from gmmf.fitting import likelihood
from gmmf.model import from_toml
from tests.models import plain, tracks

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
OWN = {"value": 1, "fit": True, "min": 0, "per": "trajectory"}
SHARED = {"value": 1, "fit": True, "min": 0}


def level(q=OWN, r=OWN, **fields):
    usual = {"prior": {"cov": 100}, "process": {"cov": "q"}, "measurement": {"cov": "r"}}
    return plain(parameters={"q": q, "r": r}, **usual | fields)


def walks(count=5, steps=150):
    random = np.random.default_rng(0)
    sizes = random.uniform(0.5, 3, size=(count, 1, 1))
    return (sizes * random.normal(size=(count, steps, 1))).cumsum(axis=1) + 2 * random.normal(
        size=(count, steps, 1)
    )


def test_each_is_the_fit_of_its_track_alone():
    y = walks()
    fitted = gmmf.fit(tracks(y), level())
    assert fitted.converged and fitted.parameters == {} and fitted.aic == 20 - 2 * fitted.log_likelihood
    for i, row in enumerate(fitted.table.itertuples()):
        alone = gmmf.fit(tracks(y[i : i + 1]), level(SHARED, SHARED))
        assert (row.q, row.r) == pytest.approx([*alone.parameters.values()], rel=1e-3)
        assert (row.q_standard_error, row.r_standard_error) == pytest.approx(
            [*alone.standard_errors.values()], rel=1e-3
        )
    ran = gmmf.filter(tracks(y), fitted.model).log_likelihood.sum("step")
    np.testing.assert_allclose(ran, fitted.table.log_likelihood, rtol=1e-10)


def test_beside_a_shared_one_they_are_the_fit_with_a_parameter_for_each_track():
    y = walks(3)
    mixed = gmmf.fit(tracks(y), level(r=SHARED))
    written_out = plain(
        inputs=["k"],
        parameters=dict.fromkeys(["r", "q0", "q1", "q2"], SHARED),
        prior={"cov": 100},
        process={"cov": "where(k == 0, q0, where(k == 1, q1, q2))"},
        measurement={"cov": "r"},
    )
    joint = gmmf.fit(tracks(y, k=np.arange(3.0)[:, None] * np.ones(150)), written_out)
    assert mixed.converged and mixed.log_likelihood == pytest.approx(joint.log_likelihood, abs=2e-3)
    assert [mixed.parameters["r"], *mixed.table.q] == pytest.approx([*joint.parameters.values()], rel=0.01)
    errors = [mixed.standard_errors["r"], *mixed.table.q_standard_error]
    assert errors == pytest.approx([*joint.standard_errors.values()], rel=0.01)


def test_a_track_that_fails_or_says_nothing_spoils_no_other():
    y, s = walks(4), np.ones((4, 150))
    y[1], s[2, 5] = np.nan, -1
    model = level(inputs=["s"], measurement={"cov": "r*s"})
    with pytest.warns(
        gmmf.GmmfWarning, match="1 of 3 trajectories did not converge.*1 of 4 trajectories fail"
    ):
        fitted = gmmf.fit(tracks(y, s=s), model)
    assert fitted.table.converged.tolist() == [True, False, False, True] and np.isnan(fitted.table.q.iloc[2])
    good = gmmf.fit(tracks(y[[0, 3]], s=s[[0, 3]]), model).table
    np.testing.assert_allclose(fitted.table.iloc[[0, 3], :5], good.iloc[:, :5], rtol=1e-6)


@pytest.mark.parametrize("r", [OWN, SHARED, {"value": 3, "per": "trajectory", "values": {"1": 5}}])
def test_blocks_change_nothing(r, monkeypatch):
    data = tracks(walks(24))
    whole = gmmf.fit(data, level(r=r))
    monkeypatch.setattr(likelihood, "_MAX_SINGLE_BLOCK_ROWS", 0)
    pd.testing.assert_frame_equal(gmmf.fit(data, level(r=r), workers=2).table, whole.table)
    assert gmmf.filter(data, whole.model).log_likelihood.sum() == pytest.approx(whole.log_likelihood)


@pytest.mark.parametrize(
    "measurement",
    [{"cov": "r"}, [{"cov": "r"}, {"weight": 0.1, "cov": 50}], {"cov": "r*exp(x0/50)"}],
    ids=["Kalman", "mixture", "integrated"],
)
def test_values_reach_their_tracks_in_all_that_runs_a_model(measurement):
    model = level(1, OWN | {"values": {0: 9.0, "2": 0.25}}, measurement=measurement)
    data = gmmf.simulate(model, trajectories=3, steps=20, seed=0)
    with pytest.warns(gmmf.GmmfWarning, match="no r of their own, which take 1: 1"):
        result = gmmf.smooth(data, model)
    for i, value in enumerate([9, 1, 0.25]):
        same = model.updated({"r": value})
        assert gmmf.simulate(same, trajectories=3, steps=20, seed=0).y0[i].equals(data.y0[i])
        expected, found = gmmf.smooth(data, same).isel(trajectory=i), result.isel(trajectory=i)
        xr.testing.assert_allclose(found.smoothed_mean, expected.smoothed_mean)
        xr.testing.assert_allclose(found.gmmf.residuals(), expected.gmmf.residuals())
        xr.testing.assert_allclose(result.gmmf.residuals()[i], expected.gmmf.residuals())


def test_any_id_survives_the_model_text():
    model = level(q=OWN | {"values": dict.fromkeys(['a"b', "c.d\n", "é\x7f\\", "", "😀"], 2.0)})
    assert from_toml(model.to_toml()) == model


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "no such file"),
        ('{"q": {"a": 1', "not valid JSON"),
        ("[1]", "no values of q"),
        ('{"q": {"a": 1, "a": 2}}', "'a' is given twice"),
        ('{"q": {"a": NaN}}', "finite"),
        ('{"q": {"a": "1,5"}}', "Give a number"),
        ('{"q": {"a": -1}}', "for 'a': -1 is outside"),
    ],
)
def test_faults_in_a_file_of_values(tmp_path, content, words):
    if content:
        (tmp_path / "v.json").write_text(content)
    with pytest.raises(gmmf.ModelError, match=words):
        level(q=OWN | {"values": tmp_path / "v.json"})


def test_values_need_per():
    with pytest.raises(gmmf.ModelError, match='per = "trajectory"'):
        level(q=SHARED | {"values": {"a": 1}})
