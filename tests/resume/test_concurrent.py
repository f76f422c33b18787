"""Two runs resume one result. The one that read it first writes last, and must not drop the other's rows."""

import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import gmmf
from gmmf_flows.loading import load_job
from tests.engine import runs

FRAME = runs.table([4, 4, 4])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(runs.MODEL)
    for name, (_, rows) in zip(("old", "quick", "slow"), FRAME.groupby("trajectory"), strict=True):
        runs.csv(rows, f"{name}.csv")


def resume_in_another_process(earlier, output, *options):
    arguments = ["run", "model.toml", "quick.csv", "-o", output, "--resume", earlier, "--no-prefect"]
    subprocess.run([sys.executable, "-m", "gmmf_flows", *arguments, *options], check=True)


@pytest.mark.parametrize(
    ("first", "earlier", "output", "changes"),
    [
        pytest.param("out.nc", "out.nc", "out.nc", {}, id="file"),
        pytest.param("out/result.nc", "out", "out/result.nc", {}, id="file named by its folder"),
        pytest.param("out", "out", "out", {}, id="parts"),
        pytest.param("out", "out", "out", {"q": 0.2}, id="parts filtered again"),
        pytest.param("out/result.nc", "out", "out", {}, id="file becoming parts"),
    ],
)
def test_the_later_writer_is_refused_and_can_be_repeated(first, earlier, output, changes):
    model, parts = runs.model(changes), output == "out"
    runs.run(runs.model(), "old.csv", first, parts=first == "out")
    with closing(load_job(model, ["slow.csv"], output, resume=earlier, parts=parts)) as slow:
        resume_in_another_process(earlier, output, *["--parts"] * parts)
        with pytest.raises(gmmf.GmmfError, match="Another run has changed"):
            slow.filter()
    runs.assert_as_one_run(output, FRAME[:8], runs.model())
    runs.run(model, "slow.csv", output, resume=earlier, parts=parts)
    runs.assert_as_one_run(output, FRAME, model)


def test_a_run_with_another_output_goes_ahead():
    runs.run(runs.model(), "old.csv", "out.nc")
    with closing(load_job(runs.model(), ["slow.csv"], "other.nc", resume="out.nc")) as slow:
        resume_in_another_process("out.nc", "out.nc")
        slow.filter()
        slow.write()
    runs.assert_as_one_run("other.nc", FRAME.query("trajectory != '001'"), runs.model())


@pytest.mark.xdist_group("prefect")
def test_the_flow_is_refused_too(prefect_api, monkeypatch):
    from gmmf_flows import run_flow

    def load_and_be_overtaken(*arguments, **options):
        job = load_job(*arguments, **options)
        resume_in_another_process("out.nc", "out.nc")
        return job

    runs.run(runs.model(), "old.csv", "out.nc")
    monkeypatch.setattr("gmmf_flows.run.load_job", load_and_be_overtaken)
    with pytest.raises(gmmf.GmmfError, match="Another run has changed"):
        run_flow("model.toml", "slow.csv", "out.nc", resume="out.nc")
    runs.assert_as_one_run("out.nc", FRAME[:8], runs.model())
