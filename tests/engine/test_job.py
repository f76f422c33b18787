import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import gmmf
from tests.engine import runs

KILLED = """
import os, sys
from gmmf.result import journal
from tests.engine import runs

def progress(done, total):
    if done > total / 3:
        journal.time = type("NoMoreCheckpoints", (), {"monotonic": lambda: 0})
    if done > total * 2 / 3:
        os.kill(os.getpid(), 9)

journal.COMMIT_SECONDS, journal.COMMIT_SHARE = 0, 1e9
runs.run(runs.model(), sys.argv[1], sys.argv[2], workers=2, progress=progress)
"""
TOO_LARGE = """
import resource, sys
from tests.engine import runs
from gmmf_flows.terminal import report_error

def progress(done, total):
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

try:
    runs.run(runs.model(), sys.argv[1], sys.argv[2], progress=progress)
except OSError as error:
    sys.exit(report_error(error))
"""


@pytest.fixture
def frame():
    return runs.table(np.random.default_rng(1).integers(1, 60, 150))


@pytest.fixture
def data(frame, tmp_path):
    return runs.csv(frame, tmp_path / "in.csv")


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out.nc"


def python(script, *arguments):
    root = Path(__file__).parents[2]
    return subprocess.run(
        [sys.executable, "-c", script, *arguments], cwd=root, capture_output=True, text=True
    )


def stop_midway(done, total):
    if done > total / 2:
        raise KeyboardInterrupt


@pytest.mark.parametrize(("workers", "rows"), [(1, 10**6), (2, 10**6), (2, 1), (3, 200)])
def test_workers_and_blocks_change_no_number(frame, data, output, monkeypatch, workers, rows):
    monkeypatch.setattr("gmmf.engine.parallel.plan.MAX_BLOCK_ROWS", rows)
    summary = runs.run(runs.model(), data, output, workers=workers)
    expected = gmmf.filter(frame, runs.model())
    runs.assert_same_numbers(output, expected)
    assert (summary.trajectories, summary.rows, summary.failed) == (150, len(frame), 0)
    assert summary.log_likelihood == pytest.approx(float(expected.log_likelihood.sum()))
    assert sorted(os.listdir(output.parent)) == ["in.csv", "out.nc"]


def test_the_result_names_its_sources(data, output):
    runs.run(runs.model(), data, output)
    assert xr.load_dataset(output).gmmf_sources == f"{hashlib.sha256(data.read_bytes()).hexdigest()}  in.csv"


def test_padding_takes_no_room(tmp_path, output):
    frame = runs.table([3] * 200 + [6000] + [3] * 200)
    runs.run(runs.model({"reduction.max_components": 64}), runs.csv(frame, tmp_path / "in.csv"), output)
    with xr.open_dataset(output) as result, h5py.File(output) as file:
        live = int(result.filtered_count.sum()) * 4 * 8
        assert file["filtered_component_sqrt_cov"].id.get_storage_size() < 2.5 * live
        assert result.filtered_mean[200].notnull().all()
        assert int(result.filtered_mean[400, :, 0].count()) == 3


def test_a_killed_run_leaves_the_old_result_and_is_picked_up(frame, data, output):
    output.write_text("old")
    assert python(KILLED, data, output).returncode == -9
    assert output.read_text() == "old"
    heard = []
    summary = runs.run(runs.model(), data, output, workers=1, progress=lambda done, _: heard.append(done))
    assert len(frame) / 4 < heard[0] < len(frame) / 2
    assert "Picked up" in str(summary.notes)
    assert summary.rows == len(frame)
    runs.assert_same_numbers(output, gmmf.filter(frame, runs.model()))
    assert sorted(os.listdir(output.parent)) == ["in.csv", "out.nc"]


@pytest.mark.parametrize("change", ["nothing", "model", "data", "journal", "partial file"])
def test_interrupted_work_is_used_only_for_the_same_run(frame, data, output, change):
    with pytest.raises(KeyboardInterrupt):
        runs.run(runs.model(), data, output, progress=stop_midway)
    model = runs.model({"q": 0.2} if change == "model" else {})
    if change == "data":
        frame.loc[0, "y"] = 5
        runs.csv(frame, data)
    if change in ("journal", "partial file"):
        os.truncate(
            output.parent / ".out.nc.partial" / ("journal.json" if change == "journal" else "result"), 9
        )
    assert ("Picked up" in str(runs.run(model, data, output).notes)) == (change == "nothing")
    runs.assert_same_numbers(output, gmmf.filter(frame, model))


def test_a_disk_that_takes_no_more_leaves_the_old_result_alone(data, output):
    output.write_text("old")
    ended = python(TOO_LARGE, data, output)
    assert (ended.returncode, ended.stderr) == (1, f"Error: {output}: File too large.\n")
    assert output.read_text() == "old"
    assert sorted(os.listdir(output.parent)) == ["in.csv", "out.nc"]


def test_a_second_run_at_one_output_is_refused(frame, data, output):
    def meddle(*_):
        with pytest.raises(gmmf.GmmfError, match="Another run is writing"):
            runs.run(runs.model({"q": 9}), data, output)

    runs.run(runs.model(), data, output, workers=1, progress=meddle)
    runs.assert_same_numbers(output, gmmf.filter(frame, runs.model()))


def test_a_reader_keeps_the_old_result(frame, data, output):
    runs.run(runs.model(), data, output)
    with xr.open_dataset(output) as old:
        runs.run(runs.model({"q": 9}), data, output)
        xr.testing.assert_equal(old, gmmf.filter(frame, runs.model()))
    runs.assert_same_numbers(output, gmmf.filter(frame, runs.model({"q": 9})))


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_output_that_is_an_input_is_refused(data, output, link):
    before = data.read_bytes()
    if link:
        link(data, output)
    with pytest.raises(gmmf.GmmfError, match="also an input"):
        runs.run(runs.model(), data.with_name("*.csv"), output if link else data)
    assert data.read_bytes() == before


@pytest.mark.skipif(not shutil.which("ncdump"), reason="ncdump is not installed")
@pytest.mark.parametrize("compress", [False, True])
def test_ncdump_prints_the_values(frame, data, output, compress):
    runs.run(runs.model({"output.compress": compress}), data, output)
    text = subprocess.check_output(["ncdump", "-v", "filtered_weight", output], text=True)
    printed = text.rpartition("filtered_weight =")[2].rstrip("}; \n").replace("_", "nan").split(",")
    expected = gmmf.filter(frame, runs.model()).filtered_weight.values.ravel()
    np.testing.assert_allclose(np.array(printed, float), expected, rtol=1e-13)
