"""The second promise: what a release stored opens whole, and can be carried on from."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmmf
from gmmf.resume.inbox import Inbox
from tests.promises.program import STORED, answers, command, same, study_answers
from tests.resume.test_intake import look as look_at

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
ANSWERS = dict(np.load(STORED / "answers.npz"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copy"))
    monkeypatch.setattr("gmmf.resume.inbox.SETTLE_SECONDS", 0)


def assert_holds(today, released):
    """Every variable keeps its dimensions and numbers. More may join them, and a message may be reworded."""
    for name in released.variables.keys() - {"message", "seconds_per_row"}:
        same(today[name].variable, released[name].variable)


def without_smoothing(result):
    return result.drop_vars([name for name in result if name.startswith("smoothed")])


@pytest.mark.parametrize(("name", "estimate"), [("filtered", gmmf.filter), ("smoothed", gmmf.smooth)])
def test_a_result_gives_the_released_answers_and_its_model_the_released_result(name, estimate):
    result = xr.load_dataset(f"{name}.nc")
    assert result.gmmf_format == 1
    for question, values in answers(result).items():
        np.testing.assert_allclose(values, ANSWERS[f"{name} {question}"], 1e-6, 1e-8, err_msg=question)
    assert_holds(estimate("monday.csv", result.gmmf.model), result)
    gmmf.save(result, "saved.nc")
    xr.testing.assert_identical(xr.load_dataset("saved.nc"), result)


@pytest.mark.parametrize(("name", "words"), [("smoothed", "north"), ("study", "smoother")])
def test_it_is_reported_on(name, words):
    command(f"report {name}.nc -o page.html")
    assert all(part in Path("page.html").read_text() for part in (words, "<img"))


@pytest.mark.parametrize("name", ["filtered", "smoothed"])
@pytest.mark.parametrize("flag", ["", "--smooth"])
def test_a_run_carries_on_from_it(name, flag):
    command(f"run model.toml tuesday.csv -o {name}.nc --resume {name}.nc --no-prefect {flag}")
    released = xr.load_dataset("carried-on.nc")
    assert_holds(xr.load_dataset(f"{name}.nc"), released if flag else without_smoothing(released))


def test_a_result_with_a_failed_trajectory_and_times_in_nanoseconds():
    kept = xr.load_dataset("format-1.nc")
    assert list(kept.trajectory.values) == ["000", "001", "002"]
    assert list(kept.status.values != 0) == [False, False, True]
    assert kept.time[0, 0] == np.datetime64("2024-03-20T00:00:03.000000123")
    given = {"y": kept.observed[..., 0], "noise": kept.inputs[..., 0], "added": kept.added}
    data = xr.Dataset({k: array.reset_coords(drop=True) for k, array in given.items()}, {"time": kept.time})
    data = data.to_dataframe().reset_index().query("added == 0")[["trajectory", "time", "y", "noise"]]
    today = gmmf.smooth(data, kept.gmmf.model)
    assert_holds(today, without_smoothing(kept))
    # This file is older than the release's choice of merges in the smoother.
    xr.testing.assert_allclose(today.smoothed_mean, kept.smoothed_mean, atol=0.05)

    new = pd.DataFrame(
        {"trajectory": ["000"], "time": pd.Timestamp("2024-03-20 00:00:30"), "y": 1, "noise": 1}
    )
    new.to_csv("new.csv", index=False)
    Path("kept.toml").write_text(kept.gmmf_model)
    command("run kept.toml new.csv -o out.nc --resume format-1.nc --no-prefect", status=3)
    same(xr.load_dataset("out.nc"), gmmf.filter(pd.concat([data, new]), kept.gmmf.model))


def test_a_study_gives_the_released_summary_and_its_file_the_released_scores():
    released = xr.load_dataset("study.nc")
    np.testing.assert_allclose(study_answers(released), ANSWERS["study"], 1e-9)
    command("trials study.toml -o again.nc --no-prefect")
    today = xr.load_dataset("again.nc")
    assert_holds(today, released.drop_vars("model"))
    # The layout of the text is tomlkit's.
    assert [*map(tomllib.loads, today.model.values)] == [*map(tomllib.loads, released.model.values)]


def look(parts=False):
    """One run of `serve`: whether it wrote a result."""
    notes, _ = look_at(Inbox(Path("inbox"), Path("served"), parts=parts), gmmf.load_model("model.toml"))
    return notes is not None


def test_serving_goes_on_from_a_released_folder():
    assert not look()
    shutil.copy("tuesday.csv", "inbox")
    assert look()
    assert_holds(xr.load_dataset("served/result.nc"), without_smoothing(xr.load_dataset("carried-on.nc")))


def test_a_file_that_the_release_took_can_be_corrected():
    table = pd.read_csv("monday.csv")
    table.loc[8, "height"] = 0.5
    table.to_csv("inbox/monday.csv", index=False)
    Path("inbox/same-again.csv").unlink()
    assert look()
    same(xr.load_dataset("served/result.nc"), gmmf.filter(table, gmmf.load_model("model.toml")))


def test_parts_take_over_a_released_folder_with_nothing_lost():
    released, table = Path("served/result.nc").read_bytes(), pd.read_csv("monday.csv")
    assert look(parts=True)
    assert_holds(gmmf.open_result("served"), xr.load_dataset("filtered.nc"))
    assert not Path("served/result.nc").exists()
    assert Path("served/.gmmf/result-before-parts.nc").read_bytes() == released
    assert not look(parts=True)
    table.loc[8, "height"] = 0.5
    table.to_csv("inbox/monday.csv", index=False)
    Path("inbox/same-again.csv").unlink()
    shutil.copy("tuesday.csv", "inbox")
    assert look(parts=True)
    expected = gmmf.filter(["inbox/monday.csv", "tuesday.csv"], gmmf.load_model("model.toml"))
    same(gmmf.open_result("served"), expected)
    with pytest.raises(gmmf.GmmfError, match="Add --parts"):
        look()


def test_parts_of_format_1_open_whole_and_are_carried_on():
    released = without_smoothing(xr.load_dataset("carried-on.nc"))
    assert_holds(gmmf.open_result("parts-1"), released)
    Path("more.csv").write_text(
        "buoy,when,height,noise\n007,2024-03-18 23:40:00,1,1\nnorth,2024-03-18 23:09:00,1,1\n"
    )
    command("run model.toml more.csv -o parts-1 --resume parts-1 --parts --no-prefect")
    expected = gmmf.filter(["monday.csv", "tuesday.csv", "more.csv"], gmmf.load_model("model.toml"))
    assert_holds(gmmf.open_result("parts-1"), expected.drop_vars("monitor"))
