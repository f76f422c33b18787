import io
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr

import gmmf
from gmmf_flows import examples, terminal
from gmmf_flows.cli import main
from gmmf_flows.commands import parse_changes
from tests.engine import runs

RUN = "run model.toml in.csv -o out.nc --no-prefect"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Call gmmf in a folder that holds model.toml and in.csv. Gives the status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(runs.MODEL)
    runs.csv(runs.table(), "in.csv")

    def call(line):
        monkeypatch.setattr(sys, "argv", ["gmmf", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0, "".join(capsys.readouterr())

    handler = signal.getsignal(signal.SIGTERM)
    yield call
    signal.signal(signal.SIGTERM, handler)


def test_help_imports_nothing_slow():
    ended = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gmmf_flows", "--help"], capture_output=True
    )
    imported = {line.rpartition("|")[2].strip() for line in ended.stderr.decode().splitlines()}
    assert "typer" in imported
    assert not imported & {"gmmf", "numpy", "prefect"}
    assert b"simulate" in ended.stdout


def test_run_takes_its_options(command):
    status, text = command(f"{RUN} --smooth --workers 1 --set q=0.3 --set output.store=moments")
    assert status == 0
    assert "Smoothed 5 trajectories, 80 rows" in text
    runs.assert_as_one_run(
        "out.nc", runs.table(), runs.model({"q": 0.3, "output.store": "moments"}), smooth=True
    )


def test_every_command_that_takes_a_result_takes_parts(command):
    assert command(RUN)[0] == command(f"{RUN.replace('out.nc', 'out')} --parts")[0] == 0
    for name in ("out", "out.nc"):
        assert command(f"export {name} -o {name}.csv")[0] == 0
    assert Path("out.csv").read_text() == Path("out.nc.csv").read_text()
    assert command("report out -o page.html")[0] == 0
    assert "004" in Path("page.html").read_text()


def test_a_stage_that_is_not_computed_cannot_be_all_that_is_stored(command):
    status, text = command(f'{RUN} --set output.stages=["smoothed"]')
    assert (status, "Use --smooth" in text) == (2, True)


def test_single_precision_says_when_it_is_too_coarse(command):
    assert "Single precision" not in command(f"{RUN} --set output.precision=single")[1]
    Path("model.toml").write_text(runs.MODEL.replace("mean = [0, 0]", "mean = [1e8, 0]"))
    assert "Single precision rounds" in command(f"{RUN} --set output.precision=single")[1]


def test_a_failed_trajectory_gives_status_3_and_its_id_stays_text(command):
    frame = runs.table().replace({"002": "[/bold]\x1b[2J"})
    frame.loc[33, "noise"] = -1
    runs.csv(frame, "in.csv")
    status, text = command(RUN)
    assert status == 3
    assert "[/bold]\\x1b[2J: " in text
    assert int((xr.load_dataset("out.nc").status == 0).sum()) == 4


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run model.toml in.csv", "--output"),
        ("run absent.toml in.csv -o out.nc", "absent.toml"),
        ("run model.toml absent.csv -o out.nc", "absent.csv"),
        ("run model.toml in.csv -o in.csv", "also an input"),
        ("run model.toml in.csv -o model.toml", "also an input"),
        ("run model.toml in.csv -o .", "folder"),
        (f"{RUN} --set q", "NAME=VALUE"),
        (f"{RUN} --set qq=1", "'q'"),
        (f"{RUN} --set q=lots", "parameters.q"),
        (f"{RUN} --workers 0", "--workers"),
        (f"{RUN} --workers 1 --scheduler tcp://127.0.0.1:1", "not both"),
        (f"{RUN} --scheduler nonsense", "tcp://HOST:PORT"),
        (f"{RUN} --resume in.csv", "NetCDF"),
        ("check model.toml model.toml", "model.toml"),
        ("simulate model.toml -o in.csv --like in.csv", "also an input"),
        ("fit model.toml in.csv -o model.toml", "also an input"),
        ("trials absent.toml -o out.nc", "absent.toml"),
        ("report in.csv -o in.csv", "also an input"),
        ("serve model.toml . -o out", "--cron or --interval"),
        ("serve model.toml . -o out --cron often", "five fields"),
        ("serve model.toml . -o out --interval nan", "seconds"),
        ("serve model.toml . -o . --interval 5", "is the inbox"),
        ("serve model.toml absent -o out --interval 5", "not a folder"),
        (r"run model.toml in.csv -o new/a\b.nc", "backslash"),
        (r"simulate model.toml -o a\b/c.nc --like in.csv", "backslash"),
        (r"serve model.toml . -o a\b --interval 5", "backslash"),
        ("run model.toml in.csv -o \udcff.nc", "not UTF-8"),
        ("check model.toml in.csv --set output.every=1e-5", "output.every = 1e-05 would add"),
        (f"{RUN} --set output.every=1e-5", "GB of memory"),
        ("examples maneuver", "manoeuvre"),
    ],
)
@pytest.mark.usefixtures("small_memory")
def test_a_bad_call_gives_status_2_and_harms_nothing(command, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, text = command(line)
    assert status == 2
    assert message in text
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("kept", [0.02, 0.5, 0.8])
@pytest.mark.parametrize("padded", [True, False])
@pytest.mark.parametrize(
    "line",
    [
        "run model.toml in.csv -o out/result.nc --resume out/result.nc --no-prefect",
        "report out/result.nc -o page.html",
        "serve model.toml . -o out --interval 5",
    ],
)
def test_a_damaged_result_gets_a_plain_error_and_stays_as_it_is(command, monkeypatch, line, kept, padded):
    monkeypatch.setattr("gmmf_flows.deployment.serve_until_stopped", lambda *_: pytest.fail("It served."))
    command("run model.toml in.csv -o out/result.nc --no-prefect")
    whole = Path("out/result.nc").read_bytes()
    damaged = whole[: int(kept * len(whole))].ljust(padded * len(whole), b"\0")
    Path("out/result.nc").write_bytes(damaged)
    status, text = command(line)
    assert (status, "out/result.nc is damaged" in text) == (2, True)
    assert Path("out/result.nc").read_bytes() == damaged


@pytest.mark.parametrize("name", ["length", "filtered_weight", "filtered_count"])
def test_zeros_that_the_library_reads_without_complaint_are_not_resumed(command, name):
    runs.csv(runs.table([64]), "in.csv")
    command(RUN)
    runs.zero_a_chunk("out.nc", name)
    status, text = command(f"{RUN} --resume out.nc")
    assert (status, "out.nc is damaged" in text) == (2, True)


def test_set_reads_numbers_and_words():
    texts = ["a=.5", "b = 3", "c=true", "d=sigma-point", 'e="7"', "f=%Y=%m"]
    assert parse_changes(texts) == {"a": 0.5, "b": 3, "c": True, "d": "sigma-point", "e": "7", "f": "%Y=%m"}


def test_check_describes_the_model_and_the_data(command):
    status, text = command("check model.toml in.csv")
    assert status == 0
    assert all(part in text for part in ("x, v", "good, wild", "q = 0.1", "80"))


def test_simulated_tracks_can_be_fitted_run_and_reported(command):
    free()
    assert command("simulate model.toml -o tracks.nc --like in.csv --trajectories 60 --seed 4")[0] == 0
    status, text = command("fit free.toml tracks.nc -o fitted.toml")
    assert (status, "AIC" in text) == (0, True)
    assert gmmf.load_model("fitted.toml").parameters["q"] == pytest.approx(0.1, rel=0.3)
    assert Path("fitted.toml").read_text().startswith("# mine\n")
    assert command("run fitted.toml tracks.nc -o out.nc --no-prefect")[0] == 0
    assert command("report out.nc -o report.html")[0] == 0
    assert "<html" in Path("report.html").read_text()


def test_examples_are_listed_and_copied_over_nothing_of_the_users(command):
    assert all(examples.descriptions().values())
    assert "manoeuvre" in command("examples")[1]
    assert command("examples manoeuvre mine")[0] == command("examples manoeuvre mine")[0] == 0
    assert command("run mine/manoeuvre.toml mine/manoeuvre.csv -o out.nc --no-prefect")[0] == 0
    Path("mine/manoeuvre.toml").write_text("edited")
    assert command("examples manoeuvre mine")[0] == 2
    assert Path("mine/manoeuvre.toml").read_text() == "edited"


def test_the_demo_leaves_a_picture_and_a_result_closer_to_the_truth_than_the_fixes(command):
    assert command("demo --no-prefect")[0] == 0
    assert Path("demo/result.png").read_bytes().startswith(b"\x89PNG")
    result, tracks = xr.load_dataset("demo/result.nc"), xr.load_dataset("demo/tracks.nc")
    truth = tracks.truth.sel(state="x")
    assert (result.smoothed_mean.sel(state="x") - truth).std() < (tracks.x - truth).std() / 4


@pytest.mark.parametrize(("rate", "expected"), [(0.05, [-2371.208, -1490.344]), (0, [-3084.233, -4017.404])])
def test_the_uwb_fixes_give_the_reference_log_likelihoods(command, shared, rate, expected):
    Path("shared").symlink_to(shared)
    line = "run shared/models/uwb-fixes.toml shared/data/uwb/fixes.csv -o out.nc --no-prefect"
    assert command(f"{line} --set outlier_rate={rate}")[0] == 0
    assert xr.load_dataset("out.nc").log_likelihood.sum("step").values == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("tty", [False, True])
def test_progress_shows_only_on_long_work(monkeypatch, tty):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    stream = io.StringIO()
    stream.isatty = lambda: tty
    monkeypatch.setattr(sys, "stderr", stream)
    with terminal.progress("Filtering") as progress:
        progress(1, 4)
    assert not stream.getvalue()
    monkeypatch.setattr(terminal, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(terminal, "LOG_SECONDS", 0.01)
    with terminal.progress("Filtering [/x]") as progress:
        progress(1, 4)
        deadline = time.monotonic() + 30
        while "25%" not in stream.getvalue() and time.monotonic() < deadline:
            time.sleep(0.05)
    assert "25%" in stream.getvalue()
    assert "Filtering [/x]" in stream.getvalue()


def test_strict_exits_with_4_only_if_the_run_warns(command):
    assert command(f"{RUN} --strict")[0] == 0
    frame = runs.table()
    frame.loc[10:29, "y"] += 3000 * (frame.index[10:30] % 2)
    runs.csv(frame, "in.csv")
    for flag, expected in (("", 0), ("--strict", 4)):
        status, printed = command(f"{RUN} {flag}")
        assert status == expected and "Warning: 1 of 5 trajectories" in printed
    doubt = xr.load_dataset("out.nc").warning.sel(trajectory="000").item().split("\n")[-1]
    assert f"  000, {doubt}" in printed
    assert command("report out.nc -o out.html")[0] == 0
    page = Path("out.html").read_text()
    assert page.index("innovations are far larger") < page.index("Does the model fit?")


def test_the_settings_that_accuracy_suggests_have_settled(command):
    check = "check model.toml in.csv --accuracy --set reduction.max_components=1"
    status, printed = command(check)
    flags = printed.partition("The cheapest that have settled: ")[2].splitlines()[0]
    assert status == 0 and flags.startswith("--set reduction.max_components=")
    assert "own settings have settled" in command(f"{check} {flags}")[1]
    assert command("check model.toml --accuracy")[0] == 2


def free(more=""):
    """A model whose q is to be fitted."""
    Path("free.toml").write_text(
        "# mine\n" + runs.MODEL.replace("q = 0.1", f"q = {{ value = 1, fit = true, min = 0{more} }}")
    )


@pytest.mark.parametrize("count", [3, 60])
def test_a_model_fitted_to_each_track_runs_resumes_and_is_fitted_again(command, count):
    free(', per = "trajectory"')
    frame = runs.table([30] * count)
    runs.csv(frame, "in.csv")
    status, text = command("fit free.toml in.csv -o out/fitted.toml")
    assert status == 0 and "q s.e." in text and len(list(Path("out").glob("*.json"))) == (count > 50)
    model, expected = gmmf.load_model("out/fitted.toml"), gmmf.fit("in.csv", gmmf.load_model("free.toml"))
    assert model == expected.model and Path("out/fitted.toml").read_text().startswith("# mine\n")
    runs.csv(frame.iloc[: len(frame) // 2], "first.csv")
    assert command("run out/fitted.toml first.csv -o first.nc --no-prefect")[0] == 0
    resume = "run out/fitted.toml in.csv -o all.nc --resume first.nc --no-prefect"
    assert "parameters.q.values" in command(f"{resume} --set q=1")[1]
    assert command(resume)[0] == 0
    assert xr.load_dataset("all.nc").log_likelihood.sum() == pytest.approx(expected.log_likelihood)
    assert command("fit out/fitted.toml first.csv -o again.toml")[0] == 0
    assert len(gmmf.load_model("again.toml").spec.parameters["q"].values) == count


def test_a_fit_that_runs_out_of_time_is_written_and_fails_only_under_strict(command):
    free()
    for flag, expected in (("", 0), ("--strict", 4)):
        status, text = command(f"fit free.toml in.csv -o fitted.toml --starts 99999 --time-limit 0.2 {flag}")
        assert status == expected and "time limit" in text and "Wrote fitted.toml" in text


def test_a_fit_that_cannot_be_written_is_printed(command):
    free()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    command("fit free.toml in.csv -o fitted.toml")
    before = Path("fitted.toml").read_text()
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        status, text = command("fit free.toml in.csv -o fitted.toml")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1 and f"{gmmf.load_model('fitted.toml').parameters['q']:.6g}" in text
    assert Path("fitted.toml").read_text() == before and "Wrote" not in text


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_fit_that_is_stopped_leaves_its_best_values(command, number):
    free()
    script = "import gmmf_flows.terminal as t; t.LOG_SECONDS = 0.5; from gmmf_flows.cli import main; main()"
    call = [
        sys.executable,
        "-c",
        script,
        *["fit", "free.toml", "in.csv", "-o", "fitted.toml", "--starts", "99999"],
    ]
    with subprocess.Popen(call, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert ", q = " in next(line for line in process.stderr if line.startswith("Fitting"))
        process.send_signal(number)
        text = process.communicate()[0]
    assert process.returncode == -number and "stopped by a signal" in text
    q = gmmf.load_model("fitted.toml").parameters["q"]
    assert q != 1 and f"{q:.6g}" in text
