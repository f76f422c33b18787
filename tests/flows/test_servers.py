"""The servers that gmmf starts let in only whom they should, and `gmmf serve` runs only its own flow."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import httpx
import pytest
import xarray as xr
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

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


@pytest.fixture
def no_server(monkeypatch):
    monkeypatch.delenv("PREFECT_API_URL", raising=False)


def announced_address(folder):
    return eventually(lambda: re.search(r"on (http://127\S+/api)", (folder / "log").read_text()))[1]


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://example.invalid"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Host": "example.invalid"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"},
    ],
)
def test_a_page_of_another_origin_is_refused(prefect_api, headers):
    answer = httpx.post(f"{prefect_api}/flows/", json={"name": "from-a-page"}, headers=headers)
    assert answer.status_code == 403 and "other origins" in answer.text
    assert httpx.get(f"{prefect_api}/flows/name/from-a-page").status_code == 404


def test_programs_and_the_servers_own_pages_are_let_in(prefect_api):
    own_page = {"Origin": prefect_api.removesuffix("/api"), "Sec-Fetch-Site": "same-origin"}
    followed_link = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    for headers in ({}, own_page, followed_link):
        assert httpx.post(f"{prefect_api}/flows/filter", json={}, headers=headers).status_code == 200


def test_a_page_of_another_origin_cannot_listen_to_events(prefect_api):
    address = prefect_api.replace("http", "ws") + "/events/out"
    with connect(address, subprotocols=["prefect"], proxy=None):
        pass
    with pytest.raises(InvalidStatus, match="403"):
        connect(address, subprotocols=["prefect"], proxy=None, origin="https://example.invalid")


def test_serve_says_that_its_server_has_no_password(no_server, folder):
    with serving(folder), httpx.Client(base_url=announced_address(folder)) as api:
        deployment_of(api, folder)
    assert "any user or program on this machine can reach it" in (folder / "log").read_text()


def test_serve_honours_prefects_password_setting(no_server, folder, monkeypatch):
    monkeypatch.setenv("PREFECT_SERVER_API_AUTH_STRING", "me:secret")
    with serving(folder):
        address = announced_address(folder)
        assert httpx.post(f"{address}/deployments/filter", json={}).status_code == 401
        with httpx.Client(base_url=address, auth=("me", "secret"), timeout=60) as api:
            run = post(api, f"/deployments/{deployment_of(api, folder)['id']}/create_flow_run")
            assert final_state(api, run) == "COMPLETED", (folder / "log").read_text()
        call = [sys.executable, "-m", "gmmf_flows", "run", "model.toml", "inbox/a.csv", "-o", "r.nc"]
        environment = os.environ | {"PREFECT_API_URL": address}
        refused = subprocess.run(call, env=environment, capture_output=True, text=True)
        assert refused.returncode == 1 and "wants a password" in refused.stderr
    log = (folder / "log").read_text()
    assert "no password" not in log and "secret" not in log


EMBEDDED = """
import httpx
from prefect import get_client
from prefect.settings import get_current_settings
import gmmf_flows
from gmmf_flows.server import recording_server

with recording_server():
    api = get_current_settings().api
    gmmf_flows.run_flow("model.toml", "inbox/a.csv", "r.nc")
    with get_client(sync_client=True) as client:
        states = {run.state_name for run in client.read_flow_runs()}
    stranger = httpx.post(f"{api.url}/flow_runs/filter", json={})
    print(stranger.status_code, len(api.auth_string.get_secret_value()) > 32, "Completed" in states)
"""


def test_the_embedded_server_has_a_password(no_server):
    done = subprocess.run([sys.executable, "-c", EMBEDDED], capture_output=True, text=True)
    assert done.stdout.split() == ["401", "True", "True"], done.stderr
