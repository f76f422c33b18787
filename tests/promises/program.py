"""A user's program, written against gmmf 0.1.0, that calls all which that release documents.

It must go on working, so add to it and change nothing. `python program.py` runs it under any release.
"""

import contextlib
import io
import shutil
import signal
import sys
import tempfile
import warnings
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import gmmf

STORED = Path(__file__).resolve().with_name("stored")
GIVEN = ("model.toml", "study.toml", "monday.csv", "tuesday.csv")


def copy_inputs():
    for name in GIVEN:
        shutil.copy(STORED / name, name)


def raised(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except Exception as error:
        return error
    return None


def same(one, other):
    xr.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-9)


def models():
    model = gmmf.load_model(path="model.toml")
    assert (model.states, model.observations, model.inputs) == (("x", "v"), ("y",), ("noise",))
    assert model.parameters == {"q": 0.1, "wild": 50}
    other = model.updated(changes={"q": 2, "reduction.threshold": 0.1})
    assert (other.parameters["q"], model.parameters["q"]) == (2, 0.1)
    Path("other.toml").write_text(other.to_toml())
    assert gmmf.load_model(Path("other.toml")) == other != model
    assert gmmf.__version__

    assert isinstance(raised(gmmf.Model, states=["x"]), gmmf.ModelError)
    assert isinstance(raised(gmmf.open_tracks, "absent.csv", model), gmmf.DataError)
    assert isinstance(raised(gmmf.filter, "monday.csv", model, workers=0), gmmf.GmmfError)
    assert issubclass(gmmf.ModelError, gmmf.GmmfError) and issubclass(gmmf.DataError, gmmf.GmmfError)
    assert issubclass(gmmf.GmmfError, ValueError) and issubclass(gmmf.GmmfWarning, UserWarning)


def estimates():
    model = gmmf.load_model("model.toml")
    tracks = gmmf.open_tracks(data="monday.csv", model=model)
    assert tracks.y.dims == ("trajectory", "step")
    result = gmmf.filter(tracks=tracks, model=model, workers=1)
    assert "smoothed_mean" not in result and result.trajectory.values.tolist() == ["007", "north"]
    for given in ("mon*.csv", [Path("monday.csv")], pd.read_csv("monday.csv")):
        same(gmmf.filter(given, model), result)
    same(gmmf.smooth(tracks=tracks, model=model, workers=2).filtered_mean, result.filtered_mean)
    lazy = gmmf.filter(tracks.chunk(trajectory=1), model)
    assert lazy.filtered_mean.chunks
    assert gmmf.save(dataset=lazy, path="new/result.nc") is None
    same(xr.load_dataset("new/result.nc"), result)
    assert gmmf.open_tracks(pd.read_csv("monday.csv")[::-1], model).attrs["gmmf_notes"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gmmf.filter(pd.read_csv("monday.csv")[::-1], model)
    assert gmmf.GmmfWarning in [warning.category for warning in caught]

    mixture = {"weights": [0.5, 0.3, 0.2], "means": [[0], [0.01], [9]], "covs": np.ones((3, 1, 1))}
    weights, means, covs = gmmf.reduce(**mixture)
    assert np.allclose(weights, [0.8, 0.2]) and np.allclose(means, [[0.00375], [9]])
    assert covs.shape == (2, 1, 1)
    assert len(gmmf.reduce(*mixture.values(), min_components=1, max_components=1, threshold=0)[0]) == 1


def fitting():
    model = gmmf.Model(
        states=["x", "v"],
        observations=["y"],
        parameters={"r": {"value": 0.5, "fit": True, "min": 0, "max": 100}},
        prior=[{"mean": 0, "cov": 10}],
        process=[{"matrix": np.array([[1, 1], [0, 1]]), "cov": 0.01}],
        measurement=[{"matrix": [1, 0], "sqrt_cov": "r"}],
    )
    tracks = gmmf.simulate(model=model.updated({"r": 2}), trajectories=5, steps=40)
    assert tracks.truth.dims == ("trajectory", "step", "state")
    same(gmmf.simulate(model.updated({"r": 2}), like=tracks, seed=0), tracks)
    fitted = gmmf.fit(tracks=tracks, model=model, workers=1, scheduler=None)
    assert fitted.converged and fitted.message and fitted.model.parameters == fitted.parameters
    assert abs(fitted.parameters["r"] - 2) < 3 * fitted.standard_errors["r"] < 1
    assert np.isclose(fitted.aic, 2 - 2 * fitted.log_likelihood)
    return [fitted.parameters["r"], fitted.standard_errors["r"], fitted.log_likelihood]


def answers(result):
    """What the accessor says of a result, as arrays."""
    ask, grid = result.gmmf, np.linspace(-2, 2, 3)
    truth = result.filtered_mean + 0.1
    assert ask.model == gmmf.load_model(STORED / "model.toml")
    table = ask.to_dataframe(level=0.9, stage="filtered")
    found = {
        "track": ask.track(trajectory="007").filtered_mean,
        "density": ask.density(grid={"x": grid}, stage="predicted"),
        "joint density": ask.density({"x": grid, "v": grid[:2]}),
        "cdf": ask.cdf(state="x", values=grid, stage=None),
        "probability": ask.probability(state="x", lower=0, upper=1, stage="filtered"),
        "tail": ask.probability("v", 0),
        "quantile": ask.quantile(q=[0.1, 0.5], stage="filtered"),
        "interval": ask.interval(),
        "half interval": ask.interval(level=0.5, stage="filtered").sel(bound="upper"),
        "modes": ask.modes(state="x", stage="filtered").location.isel(mode=0),
        "sample": ask.sample(count=2, seed=3, stage="filtered"),
        "component_cov": ask.component_cov(stage="filtered").isel(component=0),
        "residuals": ask.residuals(),
        "autocorrelation": ask.residual_autocorrelation(lags=2),
        "outliers": ask.outliers(components="wild", stage="filtered"),
        "costly_merges": ask.costly_merges(above=1e-3, stage="filtered"),
        "table": table[["mean", "sd", "lower", "upper"]],
        **ask.metrics(truth=truth, level=0.9, stage="filtered").data_vars,
    }
    return {name: np.asarray(values, float) for name, values in found.items()}


def study_answers(study):
    table = study.gmmf.summary(baseline="smoother")
    assert table["against"].notna().any()
    columns = ["trials", "mean", "lower", "upper", "difference", "difference_lower", "difference_upper"]
    return table[columns].to_numpy(float)


def plots():
    model = gmmf.load_model("model.toml")
    tracks = gmmf.simulate(model, like="monday.csv", seed=2)
    ask, study = gmmf.smooth(tracks, model).gmmf, xr.load_dataset(STORED / "study.nc").gmmf
    one = {"trajectory": tracks.trajectory.values[0]}
    for draw, options in (
        (ask.plot_state, one | {"state": "x", "stage": "filtered", "level": 0.9, "truth": tracks}),
        (ask.plot_density, one | {"state": "x", "stage": "filtered", "truth": tracks}),
        (ask.plot_mixture, one | {"x": "x", "y": "v", "step": 2, "stage": "smoothed"}),
        (ask.plot_track, one | {"x": "x", "y": "v", "stage": None, "level": 0.9, "truth": tracks}),
        (ask.plot_residuals, one),
        (ask.plot_autocorrelation, one | {"lags": 3}),
        (study.plot_study, {"metric": "rmse", "against": "q", "state": "x"}),
    ):
        ax = Figure().subplots()
        assert draw(ax=ax, **options) is ax and ax.has_data()


def command(line, status=0):
    """All that `gmmf LINE` prints. It runs in this process, to spare a start-up for each."""
    (script,) = entry_points(group="console_scripts", name="gmmf")
    printed, before, handler = io.StringIO(), sys.argv, signal.getsignal(signal.SIGTERM)
    sys.argv = ["gmmf", *line.split()]
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            script.load()()
    except SystemExit as stop:
        assert (stop.code or 0) == status, printed.getvalue()
    finally:
        sys.argv = before
        signal.signal(signal.SIGTERM, handler)
    return printed.getvalue()


def commands():
    assert gmmf.__version__ in command("--version")
    assert command("-h") == command("--help") != ""
    assert "level" in command("examples")
    command("examples level")
    command("examples level there")
    assert gmmf.load_model("level.toml") == gmmf.load_model("there/level.toml")
    assert "q = 3" in command("check model.toml --set q=3")
    command("check model.toml monday.csv tuesday.csv")

    model = gmmf.load_model("model.toml")
    command("simulate model.toml -o drawn.nc --like monday.csv")
    same(xr.load_dataset("drawn.nc").truth, gmmf.simulate(model, like="monday.csv", seed=0).truth)
    command("simulate model.toml --output drawn.nc --like monday.csv --trajectories 9 --steps 8 --seed 1")
    assert xr.load_dataset("drawn.nc").y.shape == (9, 8)
    command("fit model.toml drawn.nc -o fitted.toml --workers 1")
    assert gmmf.load_model("fitted.toml").parameters["q"] != 0.1

    command("run model.toml monday.csv -o out.nc --no-prefect --workers 1 --set q=0.2 --set wild=40")
    assert "smoothed_mean" not in xr.load_dataset("out.nc")
    command("run model.toml tuesday.csv --output out.nc --no-prefect --smooth --resume out.nc")
    same(xr.load_dataset("out.nc"), gmmf.smooth(["monday.csv", "tuesday.csv"], model))
    command("trials study.toml -o study.nc --no-prefect --workers 1")
    assert xr.load_dataset("study.nc").sizes["trial"] == 6


def statuses():
    pd.read_csv("monday.csv").assign(noise=-1).to_csv("bad.csv", index=False)
    command("run model.toml bad.csv -o out.nc --no-prefect", status=3)
    assert xr.load_dataset("out.nc").status.all()
    Path("failing.toml").write_text(
        '[truth]\ndata = "bad.csv"\ncolumns = { x = "height" }\n[[filter]]\nname = "a"\nmodel = "model.toml"'
    )
    command("trials failing.toml -o study.nc --no-prefect", status=3)
    command("run model.toml absent.csv -o none.nc --no-prefect", status=2)
    command("report monday.csv --output none.html", status=2)
    command("run --no-such-flag", status=2)
    assert not list(Path().glob("none.*"))
    # A flag that had gone would give status 2 too, but not this message.
    both = "--workers 1 --scheduler tcp://127.0.0.1:1"
    for line in (
        "run model.toml monday.csv -o out.nc --no-prefect",
        "fit model.toml monday.csv -o fitted.toml",
        "trials study.toml -o study.nc --no-prefect",
        "serve model.toml . -o out --interval 5 --smooth --set q=1",
        "serve model.toml . --output out --cron @daily",
    ):
        assert "not both" in command(f"{line} {both}", status=2)
    Path("in-the-way/manoeuvre.toml").parent.mkdir()
    Path("in-the-way/manoeuvre.toml").write_text("mine")
    assert "there already" in command("demo -o in-the-way --no-prefect", status=2)
    Path(".blocked.nc.partial").write_text("A file, where the run needs a folder.")
    command("run model.toml monday.csv -o blocked.nc --no-prefect", status=1)


def flows():
    from gmmf_flows import run_flow, serve_flow, trials_flow

    where, model = {"workers": 1, "scheduler": None}, gmmf.load_model("model.toml")
    first = run_flow("model.toml", "monday.csv", "out.nc")
    assert (first.output, first.trajectories, first.rows, first.failed) == ("out.nc", 2, 20, 0)
    assert np.isclose(first.log_likelihood, xr.load_dataset("out.nc").log_likelihood.sum())
    options = {"model": "model.toml", "smooth": True, "changes": {"q": 0.3}} | where
    second = run_flow(data=["tuesday.csv"], output="out.nc", resume="out.nc", **options)
    assert second.notes and all(isinstance(note, str) for note in second.notes)
    expected = gmmf.smooth(["monday.csv", "tuesday.csv"], model.updated({"q": 0.3}))
    same(xr.load_dataset("out.nc"), expected)

    Path("inbox").mkdir()
    assert serve_flow("model.toml", "inbox", "out") is None
    for name in ("monday.csv", "tuesday.csv"):
        shutil.copy(name, "inbox")
    assert serve_flow(inbox="inbox", output="out", **options).rows == second.rows
    same(xr.load_dataset("out/result.nc"), expected)

    outcome = trials_flow(study="study.toml", output="study.nc", **where)
    assert (outcome.failed, Path(outcome.output).name, outcome.notes) == (0, "study.nc", [])
    assert {line["filter"] for line in outcome.table()} == {"mixture", "smoother"}


if __name__ == "__main__":
    for part in (models, estimates, fitting, plots, commands, statuses, flows):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            copy_inputs()
            part()
        print(f"{part.__name__}: as promised")
