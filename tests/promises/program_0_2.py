"""A user's program, written against gmmf 0.2.0, that calls what that release added.

It must go on working, so add to it and change nothing. `python -m tests.promises.program_0_2` runs it.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import gmmf
from tests.promises.program import command, same

STORED = Path(__file__).resolve().with_name("stored-0.2")
MODELS = sorted(path.stem for path in (STORED / "models").glob("*.toml"))
DATA = dict.fromkeys(MODELS, "rows.csv") | {"wide": "gauges.xlsx", "route": "route.gpx"}


def copy_inputs():
    shutil.copytree(STORED, ".", dirs_exist_ok=True)


def smoothed(name):
    return gmmf.smooth(DATA[name], gmmf.load_model(f"models/{name}.toml"))


def answers(result):
    """What the accessor's new methods say of a result, as arrays."""
    ahead = result.gmmf.predict_observations(level=0.9)
    again = result.gmmf.predict_observations(stage="smoothed")
    return {
        "predicted mean": ahead["mean"].values,
        "predicted interval": ahead["interval"].sel(bound=["lower", "upper"]).values,
        "smoothed interval": again["interval"].values,
    }


def analysis():
    result = smoothed("route")
    assert result.warning.dims == ("trajectory",)
    paths = result.gmmf.sample_paths(count=400, seed=1)
    assert paths.sizes["sample"] == 400 and {"longitude", "latitude"} <= set(paths.coords)
    assert abs(paths.mean("sample") - result.smoothed_mean).max() < 1.5
    same(result.gmmf.sample_paths(400, 1), paths)

    ax = Figure().subplots()
    one = result.trajectory.values[0]
    drawn = result.gmmf.plot_observation(observation="east", trajectory=one, stage=None, level=0.9, ax=ax)
    assert drawn is ax and ax.has_data()

    tails = smoothed("tails")
    assert 0 <= tails.filtered_tail_probability.min() < tails.smoothed_tail_probability.max() <= 1


def fitting():
    model = gmmf.load_model("fleet.toml")
    fitted = gmmf.fit("fleet.csv", model, starts=2, time_limit=600)
    low, high = fitted.intervals["noise"]
    assert low < fitted.parameters["noise"] < high
    assert np.isclose(np.asarray(fitted.correlations).item(), 1)
    columns = {"drift", "drift_standard_error", "log_likelihood", "converged", "message"}
    assert columns <= set(fitted.table) and len(fitted.table) == 52
    assert np.isclose(fitted.table.log_likelihood.sum(), fitted.log_likelihood)
    return [fitted.parameters["noise"], low, high, fitted.log_likelihood]


def commands():
    assert "slope" in command("check models/series.toml --matrices")
    command("check models/counts.toml rows.csv --accuracy")
    command("simulate models/density.toml -o drawn.nc --trajectories 2 --steps 3 --set reduction.threshold=0")
    command("fit fleet.toml fleet.csv -o again.toml --starts 1 --time-limit 600")
    assert gmmf.load_model("again.toml").parameters["noise"] != 2

    command("run models/route.toml route.gpx -o route --parts --smooth --strict --no-prefect")
    with gmmf.open_result(path="route") as result:
        same(result.smoothed_mean, smoothed("route").smoothed_mean)
    command("report route -o route.html")
    for suffix in ("csv", "parquet", "geojson", "gpx"):
        command(f"export route --output out.{suffix}")
    columns = {"trajectory", "time", "longitude", "latitude", "east_observed", "warning", "message"}
    columns |= {f"east_{name}" for name in ("mean", "sd", "lower", "upper")}
    assert columns <= set(pd.read_csv("out.csv")) == set(pd.read_parquet("out.parquet"))
    (feature,) = json.loads(Path("out.geojson").read_text())["features"]
    assert feature["geometry"]["type"] == "LineString"
    assert {"trajectory", "warning", "message", "start", "end"} <= set(feature["properties"])
    assert Path("out.gpx").read_text().count("<trkpt") == len(pd.read_csv("out.csv"))


def statuses():
    line = "run fleet.toml fleet.csv -o out.nc --no-prefect --set noise=0.01 --set drift=0.01"
    command(line)
    command(f"{line} --strict", status=4)
    assert any(xr.load_dataset("out.nc").warning.values)
    command("fit fleet.toml fleet.csv -o stopped.toml --time-limit 1e-9")
    command("fit fleet.toml fleet.csv -o stopped.toml --time-limit 1e-9 --strict", status=4)
    command("export out.nc -o out.gpx", status=2)
    assert "not both" in command(
        "serve fleet.toml . -o out --parts --interval 5 --workers 1 --scheduler tcp://127.0.0.1:1", status=2
    )


def flows():
    from gmmf_flows import fit_flow, run_flow, serve_flow

    options = {"starts": 1, "time_limit": None, "workers": 1, "scheduler": None}
    fitted = fit_flow(model="fleet.toml", data=["fleet.csv"], output="again.toml", **options)
    assert gmmf.load_model("again.toml").parameters["noise"] == fitted.parameters["noise"]
    summary = run_flow("fleet.toml", "fleet.csv", "in-parts", parts=True)
    Path("inbox").mkdir()
    shutil.copy2("fleet.csv", "inbox")
    assert serve_flow("fleet.toml", "inbox", "served", parts=True).rows == summary.rows
    with gmmf.open_result("in-parts") as run, gmmf.open_result("served") as served:
        same(run.filtered_mean, served.filtered_mean)


if __name__ == "__main__":
    for part in (analysis, fitting, commands, statuses, flows):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            copy_inputs()
            part()
        print(f"{part.__name__}: as promised")
