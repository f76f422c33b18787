import subprocess
import sys

import httpx
import pytest
import xarray as xr

from tests.study.studies import COMPARED, numbers, run, write

ODD = "``` <img src=x> [a](b) |"


@pytest.mark.xdist_group("prefect")
def test_the_command_runs_the_flow_and_leaves_its_summary_as_text(prefect_api, tmp_path):
    text = COMPARED.replace('"Kalman"', f'"{ODD}"')
    command = [
        sys.executable,
        "-m",
        "gmmf_flows",
        "trials",
        write(tmp_path, text),
        "-o",
        tmp_path / "flow.nc",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    outcome, direct = run(tmp_path, text)
    xr.testing.assert_identical(numbers(xr.load_dataset(tmp_path / "flow.nc")), numbers(direct))

    artifact = httpx.get(f"{prefect_api}/artifacts/gmmf-trials/latest").json()["data"]
    fence, *_, last = artifact.splitlines()
    assert fence == last and fence.startswith("````") and artifact.count(fence) == 2
    for shown in (artifact, done.stdout):
        line = next(line for line in shown.splitlines() if ODD in line)
        assert all(cell in line for cell in outcome.table()[2].values())
