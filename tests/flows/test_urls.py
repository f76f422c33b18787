"""A URL is refused wherever a path is expected. The scheme is made up, so nothing could be fetched."""

import json
from pathlib import Path, PureWindowsPath

import pytest
import xarray as xr
from typer.testing import CliRunner

import gmmf
from gmmf.model import from_toml
from gmmf.urls import refuse_url
from gmmf_flows.cli import app
from tests.engine import runs

URL = "madeup://bucket/file"
STUDY = 'trials = 2\n[truth]\nmodel = "model.toml"\nlike = "in.csv"\n'
TABLE = '[tables.depth]\nfile = "{}"\nvariable = "depth"\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(runs.MODEL)
    Path("fit.toml").write_text(runs.MODEL.replace("q = 0.1", "q = { value = 0.1, fit = true }"))
    Path("study.toml").write_text(STUDY)
    Path("inbox").mkdir()
    runs.csv(runs.table(), "in.csv")
    yield
    assert not list(tmp_path.rglob("madeup*"))


def assert_refused(line):
    error = CliRunner().invoke(app, line.split()).exception
    assert isinstance(error, gmmf.GmmfError) and "is a URL" in str(error), repr(error)


@pytest.mark.parametrize(
    "url",
    [
        "s3://bucket/r.nc",
        Path("s3://bucket/r.nc"),
        PureWindowsPath("s3://bucket/r.nc"),
        "HTTPS://host/r.nc",
        "file:///data/r.nc",
        "git+ssh://host/r.nc",
        "simplecache::gs://bucket/r.nc",
        "[mode=dap4]http://host/r.nc",
    ],
)
def test_any_scheme_is_a_url(url):
    with pytest.raises(gmmf.GmmfError, match="is a URL"):
        refuse_url(url)


@pytest.mark.parametrize(
    "path", ["C:/data/r.nc", r"C:\data\r.nc", r"\\?\C:\r.nc", "run:1/r.nc", "day:1.csv", "/data/s3:/r.nc"]
)
def test_drives_and_colons_are_paths(path):
    refuse_url(path)


@pytest.mark.parametrize("name", ["2024-01-01T10:00", "track:7"])
def test_files_with_a_colon_are_read_and_written(name):
    runs.table().to_parquet(Path(f"{name}.parquet").absolute())
    runs.run(runs.model(), f"{name}.parquet", f"{name}.nc")
    with gmmf.open_result(f"{name}.nc") as result:
        assert result.sizes["trajectory"] == 5


@pytest.mark.parametrize("url", [URL, Path(URL)], ids=["whole", "collapsed"])
@pytest.mark.parametrize(
    "line",
    [
        "demo -o {} --no-prefect",
        "examples manoeuvre {}",
        "check {}",
        "check model.toml {}",
        "simulate model.toml --like in.csv -o {}",
        "simulate model.toml --like {} -o out.nc",
        "run {} in.csv -o out.nc --no-prefect",
        "run model.toml {}/*.csv -o out.nc --no-prefect",
        "run model.toml in.csv -o {} --no-prefect",
        "run model.toml in.csv -o {} --parts --no-prefect",
        "run model.toml in.csv -o out.nc --resume {} --no-prefect",
        "fit {} in.csv -o out.toml",
        "fit fit.toml {} -o out.toml",
        "fit fit.toml in.csv -o {}",
        "trials {} -o out.nc --no-prefect",
        "trials study.toml -o {} --no-prefect",
        "serve {} inbox -o out --interval 60",
        "serve model.toml {} -o out --interval 60",
        "serve model.toml inbox -o {} --interval 60",
        "report {} -o out.html",
        "report out.nc -o {}",
        "export {} -o out.csv",
        "export out.nc -o {}.csv",
    ],
)
def test_commands_refuse_a_url(line, url):
    assert_refused(line.format(url))


@pytest.mark.parametrize(
    "truth",
    [
        f'model = "{URL}"\nlike = "in.csv"',
        f'model = "model.toml"\nlike = "{URL}"',
    ],
)
def test_a_study_cannot_name_a_url(truth):
    Path("study.toml").write_text(f"trials = 2\n[truth]\n{truth}\n")
    assert_refused(f"trials {Path('study.toml').absolute()} -o out.nc --no-prefect")


@pytest.mark.parametrize(
    "text",
    [
        runs.MODEL + TABLE.format(URL),
        runs.MODEL.replace("q = 0.1", f'q = {{ value = 1, per = "trajectory", values = {json.dumps(URL)} }}'),
    ],
    ids=["table", "values"],
)
def test_a_model_cannot_name_a_url(text):
    with pytest.raises(gmmf.ModelError, match="is a URL"):
        from_toml(text, "folder/model.toml")


@pytest.mark.parametrize("url", [URL, Path(URL)], ids=["whole", "collapsed"])
def test_functions_refuse_a_url(url):
    for call, error in (
        (lambda: gmmf.load_model(url), gmmf.ModelError),
        (lambda: gmmf.open_tracks(url, runs.model()), gmmf.DataError),
        (lambda: gmmf.filter([url], runs.model()), gmmf.DataError),
        (lambda: gmmf.open_result(url), gmmf.DataError),
        (lambda: gmmf.save(xr.Dataset({"a": 1}), url), gmmf.GmmfError),
    ):
        with pytest.raises(error, match="is a URL"):
            call()


@pytest.mark.xdist_group("prefect")
def test_flows_refuse_a_url(prefect_api):
    from gmmf_flows import fit_flow, run_flow, serve_flow, trials_flow

    for flow, inputs in (
        (run_flow, ["model.toml", "in.csv"]),
        (fit_flow, ["fit.toml", "in.csv"]),
        (serve_flow, ["model.toml", "inbox"]),
        (trials_flow, ["study.toml"]),
    ):
        for arguments in ([*inputs, URL], [*inputs[:-1], URL, "out"]):
            with pytest.raises(gmmf.GmmfError, match="is a URL"):
                flow(*arguments)
