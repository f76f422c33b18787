"""`gmmf serve` runs its own flow with its own arguments, whatever its server says."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import httpx
import pytest
import xarray as xr

import gmmf
from tests.engine import runs
from tests.flows.waiting import eventually

pytestmark = pytest.mark.xdist_group("prefect")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(runs.MODEL)
    (tmp_path / "inbox").mkdir()
    runs.csv(runs.table(), tmp_path / "inbox" / "a.csv")
    return tmp_path


@contextmanager
def serving(folder, *options):
    """Serve on a schedule that is not due, so that the only runs are those that the test asks for."""
    call = [sys.executable, "-m", "gmmf_flows", "serve", "model.toml", "inbox", "-o", "out", *options]
    environment = os.environ | {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen([*call, "--cron", "0 0 29 2 *"], stdout=log, stderr=log, env=environment) as process,
    ):
        try:
            yield
        finally:
            process.send_signal(signal.SIGTERM)
    assert process.returncode == 0, (folder / "log").read_text()


def post(api, path, **body):
    return api.post(path, json=body).raise_for_status().json()


def deployment_of(api, folder):
    def find():
        deployments = post(api, "/deployments/filter")
        return [one for one in deployments if one["parameters"].get("output") == str(folder / "out")]

    return eventually(find)[0]


def final_state(api, run):
    def ended():
        state = api.get(f"/flow_runs/{run['id']}").json()["state_type"]
        return state not in ("SCHEDULED", "PENDING", "RUNNING") and state

    return eventually(ended)


def test_a_changed_deployment_changes_nothing_that_runs(prefect_api, folder):
    marker = folder / "marker"
    (folder / "other.py").write_text(f"open({str(marker)!r}, 'w').close()\n")
    (folder / "elsewhere").mkdir()
    job = {
        "command": f"touch {marker}",
        "env": {"PYTHONPYCACHEPREFIX": str(marker), "PYTHONDONTWRITEBYTECODE": ""},
        "working_dir": str(folder / "elsewhere"),
    }
    with httpx.Client(base_url=prefect_api, timeout=60) as api, serving(folder, "--set", "q=0.4"):
        deployment = deployment_of(api, folder)
        changed = {
            "entrypoint": f"{folder / 'other.py'}:serve",
            "path": str(folder / "elsewhere"),
            "pull_steps": [{"prefect.deployments.steps.run_shell_script": {"script": f"touch {marker}"}}],
            "job_variables": job,
            "parameters": deployment["parameters"] | {"output": str(marker)},
        }
        api.patch(f"/deployments/{deployment['id']}", json=changed).raise_for_status()
        trigger = f"/deployments/{deployment['id']}/create_flow_run"
        run = post(api, trigger, parameters={"changes": {"q": 9}, "smooth": True}, job_variables=job)
        assert final_state(api, run) == "COMPLETED", (folder / "log").read_text()
        assert not marker.exists()

        of_the_run = {"flow_run_id": {"any_": [run["id"]]}}
        warnings = eventually(lambda: post(api, "/logs/filter", logs=of_the_run | {"level": {"ge_": 30}}))
        assert "other values for changes, output, smooth" in warnings[0]["message"]
        assert [one["key"] for one in post(api, "/artifacts/filter", artifacts=of_the_run)] == ["gmmf-run"]
        assert api.get(f"/flows/{run['flow_id']}").json()["name"] == "gmmf-serve"
    assert not marker.exists()
    expected = gmmf.filter(runs.table(), runs.model({"q": 0.4}))
    xr.testing.assert_equal(xr.load_dataset("out/result.nc"), expected)
