import errno
import json
import shutil
import signal
import subprocess
import sys

import httpx
import pytest
import xarray as xr

import gmmf
import gmmf_flows
from gmmf_flows.cli import app
from tests.engine import runs
from tests.flows.waiting import eventually

pytestmark = [pytest.mark.xdist_group("prefect"), pytest.mark.usefixtures("prefect_api")]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(runs.MODEL)
    (tmp_path / "inbox").mkdir()
    return tmp_path


def ask(api, what, **query):
    return httpx.post(f"{api}/{what}/filter", json=query).raise_for_status().json()


def latest_run(api):
    return ask(api, "flow_runs", sort="START_TIME_DESC", limit=1)[0]


def tasks_of(api, run, count):
    def ended():
        tasks = ask(api, "task_runs", flow_runs={"id": {"any_": [run["id"]]}}, sort="EXPECTED_START_TIME_ASC")
        return len(tasks) >= count and all(task["end_time"] for task in tasks) and tasks

    return [(task["name"].rpartition("-")[0], task["run_count"]) for task in eventually(ended)]


def test_the_command_runs_the_stages_on_the_configured_server(prefect_api, folder, capsys):
    frame = runs.table([9, 9]).replace({"000": "a ``` <img src=x> [a](b)"})
    frame.loc[2:7, "y"] = [900, -900] * 3
    runs.csv(frame, folder / "in.csv")
    call = [
        "run",
        "model.toml",
        "in.csv",
        "-o",
        "out.nc",
        "--set",
        "q=0.4",
        "--set",
        "reduction.threshold=inf",
    ]
    assert app(call, standalone_mode=False) == 0
    runs.assert_as_one_run("out.nc", frame, runs.model({"q": 0.4, "reduction.threshold": float("inf")}))
    assert "2 trajectories, 18 rows" in capsys.readouterr().out
    run = latest_run(prefect_api)
    assert run["state_type"] == "COMPLETED"
    assert tasks_of(prefect_api, run, 4) == [("load", 1), ("filter", 1), ("write", 1), ("summarise", 1)]
    (artifact,) = ask(prefect_api, "artifacts", artifacts={"flow_run_id": {"any_": [run["id"]]}})
    fence, *inside, end = artifact["data"].split("\n")
    assert fence == end
    assert "<img src=x>" in str(inside)
    assert "innovations are far larger" in str(inside)
    assert fence not in str(inside)


def test_more_file_names_than_prefect_records_are_all_read(prefect_api, folder):
    deep = folder.joinpath(*["измерения" * 12] * 12)
    deep.mkdir(parents=True)
    frame = runs.table([2] * 80)
    names = [str(runs.csv(rows, deep / f"буй-{name}.csv")) for name, rows in frame.groupby("trajectory")]
    assert len(json.dumps(names)) > 2**19
    assert gmmf_flows.run_flow("model.toml", names, "out.nc").trajectories == 80
    assert latest_run(prefect_api)["parameters"]["data"][-1].startswith("and 77 more")


def test_bad_input_fails_the_flow_without_a_retry(prefect_api, folder):
    runs.csv(runs.table().drop(columns="y"), folder / "in.csv")
    with pytest.raises(gmmf.DataError, match="no column 'y'"):
        gmmf_flows.run_flow("model.toml", "in.csv", "out.nc")
    run = latest_run(prefect_api)
    assert run["state_type"] == "FAILED"
    assert tasks_of(prefect_api, run, 1) == [("load", 1)]


def test_a_passing_fault_is_retried_and_a_lasting_one_holds_up_no_other_file(folder, monkeypatch):
    monkeypatch.setattr("gmmf.resume.inbox.SETTLE_SECONDS", 0)
    frame = runs.table([9, 9])
    runs.csv(frame[:9], folder / "inbox" / "a.csv")
    runs.csv(frame[9:], folder / "inbox" / "b.csv")
    faults, copy = {"a.csv": errno.EIO, "b.csv": errno.EACCES}, shutil.copyfile

    def falter(source, target):
        if source.name in faults:
            raise OSError(faults.pop(source.name), "a fault")
        return copy(source, target)

    monkeypatch.setattr(shutil, "copyfile", falter)
    assert gmmf_flows.serve_flow("model.toml", "inbox", "out").rows == 9
    assert gmmf_flows.serve_flow("model.toml", "inbox", "out").rows == 18
    assert gmmf_flows.serve_flow("model.toml", "inbox", "out") is None
    runs.assert_as_one_run("out/result.nc", frame, runs.model())


def test_a_schedule_fires_and_serving_stops_cleanly(prefect_api, folder):
    runs.csv(runs.table(), folder / "inbox" / "a.csv")
    expected = gmmf.filter(runs.table(), runs.model())
    call = [
        sys.executable,
        "-m",
        "gmmf_flows",
        "serve",
        "model.toml",
        "inbox",
        "-o",
        "out",
        "--interval",
        "3",
    ]
    with (folder / "log").open("w") as log, subprocess.Popen(call, stdout=log, stderr=log) as process:
        try:
            eventually(
                lambda: (folder / "out" / ".gmmf" / "state.json").exists() or process.poll() is not None
            )
        finally:
            process.send_signal(signal.SIGTERM)
    assert process.returncode == 0, (folder / "log").read_text()
    xr.testing.assert_equal(xr.load_dataset("out/result.nc"), expected)
    deployments = ask(prefect_api, "deployments")
    (deployment,) = (one for one in deployments if one["parameters"]["output"] == str(folder / "out"))
    assert deployment["paused"] or not deployment["schedules"][0]["active"]


def test_a_fit_is_a_recorded_flow(prefect_api, folder):
    (folder / "model.toml").write_text(
        runs.MODEL.replace("q = 0.1", "q = { value = 1, fit = true, min = 0 }")
    )
    runs.csv(runs.table(), folder / "in.csv")
    fitted = gmmf_flows.fit_flow("model.toml", "in.csv", "fitted.toml", starts=2)
    assert gmmf.load_model("fitted.toml") == fitted.model
    assert fitted == gmmf.fit("in.csv", gmmf.load_model("model.toml"), starts=2)
    run = latest_run(prefect_api)
    (artifact,) = ask(prefect_api, "artifacts", artifacts={"flow_run_id": {"any_": [run["id"]]}})
    assert run["state_type"] == "COMPLETED" and f"{fitted.parameters['q']:.6g}" in artifact["data"]
