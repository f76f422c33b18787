"""Both promises, for what gmmf 0.2.0 added: its names, its model keys and its stored files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmmf
from tests.promises import program_0_2 as program
from tests.promises.program import command, same
from tests.promises.program_0_2 import MODELS, STORED

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
ANSWERS = dict(np.load(STORED / "answers.npz"))
EXACT = {"series", "wide", "route"}
"""Linear Gaussian models. The others are approximations, which may move within their accuracy."""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gmmf.resume.inbox.SETTLE_SECONDS", 0)
    program.copy_inputs()


@pytest.mark.parametrize("part", ["analysis", "commands", "statuses"])
def test_the_program_passes_its_own_assertions(part):
    getattr(program, part)()


@pytest.mark.xdist_group("prefect")
@pytest.mark.usefixtures("prefect_api")
def test_its_flows_do_too():
    program.flows()


def test_its_fit_and_predictions_give_the_released_numbers():
    assert program.fitting() == pytest.approx(ANSWERS["fit"], abs=0.01)
    for question, values in program.answers(program.smoothed("route")).items():
        np.testing.assert_allclose(values, ANSWERS[question], atol=1e-3, err_msg=question)


@pytest.mark.parametrize("name", MODELS)
def test_a_released_model_file_gives_the_released_estimates(name):
    result = program.smoothed(name)
    tolerance = 1e-3 if name in EXACT else 0.05
    # The series has the default prior, which is vague until five values have been seen.
    rows = np.s_[:, 6 if name == "series" else 0 :]
    for stage in ("filtered", "smoothed"):
        sd = ANSWERS[f"{name} {stage} sd"][rows]
        error = (result[f"{stage}_mean"].values - ANSWERS[f"{name} {stage} mean"])[rows] / sd
        assert abs(error).max() < tolerance
        today = np.sqrt(np.einsum("...ii->...i", result[f"{stage}_cov"].values))
        np.testing.assert_allclose(today[rows], sd, rtol=tolerance)
    released = ANSWERS[f"{name} log_likelihood"]
    np.testing.assert_allclose(result.log_likelihood.values[rows], released[rows], atol=tolerance)


def test_a_fitted_model_takes_each_trajectorys_value_from_its_file():
    (values,) = Path().glob("fitted*.json")
    table = json.loads(values.read_text())
    result = gmmf.filter("fleet.csv", gmmf.load_model("fitted.toml"))
    totals = result.log_likelihood.sum("step").to_series().to_dict()
    assert totals == pytest.approx(table["log_likelihood"], abs=1e-6)
    assert len(set(table["drift"].values())) > 40


def test_a_result_holds_the_fitted_values_and_is_resumed():
    model, released = gmmf.load_model("fitted.toml"), xr.load_dataset("fitted.nc")
    expected = gmmf.filter("fleet.csv", model)
    same(gmmf.filter("fleet.csv", released.gmmf.model).filtered_mean, expected.filtered_mean)
    pd.read_csv("fleet.csv").query("t >= 2").to_csv("later.csv", index=False)
    command("run fitted.toml later.csv -o fitted.nc --resume fitted.nc --no-prefect")
    same(xr.load_dataset("fitted.nc").filtered_mean, expected.filtered_mean)


def test_smoothed_parts_open_and_are_resumed():
    expected = program.smoothed("turning")
    with gmmf.open_result("parts") as released:
        xr.testing.assert_allclose(released.filtered_mean, expected.filtered_mean[:, :10], atol=0.01)
    pd.read_csv("rows.csv")[20:].to_csv("later.csv", index=False)
    command("run models/turning.toml later.csv -o parts --resume parts --parts --smooth --no-prefect")
    with gmmf.open_result("parts") as resumed:
        xr.testing.assert_allclose(resumed.smoothed_mean, expected.smoothed_mean, atol=0.01)
