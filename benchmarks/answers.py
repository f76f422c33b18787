"""What it costs to read a result, against making it."""

import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import ndtr

import gmmf
from benchmarks.processes import GMMF
from benchmarks.timing import Row, figure, micro, require, require_close
from benchmarks.workloads import model_m

EXAMPLES = Path(__file__).parents[1] / "data" / "examples"


def questions(bench):
    model, tracks, steps = model_m("mixtures"), bench.size(100, 20), 200
    smooth = partial(gmmf.smooth, gmmf.simulate(model, trajectories=tracks, steps=steps), model, workers=1)
    result = smooth()
    bounds, table = result.gmmf.interval().values, result.gmmf.to_dataframe()
    below = mass_below(result, bounds)
    require_close("the mass below a bound", below, np.broadcast_to([0.025, 0.975], below.shape), 1e-11)
    require_close("the table", table[["lower", "upper"]].to_numpy(), bounds.reshape(-1, 2), 0)

    calls = {"smooth": smooth, "ask": lambda: (result.gmmf.interval(), result.gmmf.to_dataframe())}
    making, asking = (seconds / (tracks * steps) for seconds in bench.medians(calls, 5).values())
    work, ratio = "M smoothed, `interval` and `to_dataframe`, a step", f"{figure(asking / making)}× the cost"
    yield Row(work, micro(asking), "smoothing", micro(making), ratio, "0.5×", asking <= 0.5 * making)


def mass_below(result, bounds):
    """(trajectory, step, state, bound), straight from the stored components."""
    weight, mean, factor = (
        result[f"smoothed_{name}"].values for name in ("weight", "component_mean", "component_sqrt_cov")
    )
    sd = np.sqrt((factor**2).sum(axis=-2))
    return np.nansum(
        weight[..., None, None] * ndtr((bounds[:, :, None] - mean[..., None]) / sd[..., None]), axis=2
    )


def report(bench):
    """Whole processes, by the wall clock."""
    with tempfile.TemporaryDirectory(prefix="gmmf-bench-") as name:
        folder, model = Path(name), model_m("mixtures")
        (folder / "m.toml").write_text(model.to_toml())
        gmmf.save(gmmf.simulate(model, trajectories=8, steps=200), folder / "m.nc")
        for file in ("vessel.toml", "vessel.csv"):
            shutil.copy(EXAMPLES / file, folder)
        yield report_row(bench, folder, "M, 8 × 200 rows", ("m.toml", "m.nc"), tracks=8)
        yield report_row(bench, folder, "the vessel example", ("vessel.toml", "vessel.csv"), tracks=2)


def report_row(bench, folder, title, inputs, tracks):
    def command(*arguments):
        return partial(subprocess.run, [*GMMF, *arguments], check=True, capture_output=True, cwd=folder)

    calls = {
        "run": command("run", *inputs, "-o", "out.nc", "--smooth", "--no-prefect"),
        "report": command("report", "out.nc", "-o", "out.html"),
    }
    for call in calls.values():
        call()
    pictures = (folder / "out.html").read_text(encoding="utf-8").count("<img")
    require(pictures == tracks + 2, f"the page of {tracks} tracks has {pictures} pictures")
    run, page = bench._replace(clock=time.perf_counter).medians(calls, 5).values()
    against, ratio = "`gmmf run --smooth --no-prefect`, warm", f"{figure(page / run)}× the time"
    return Row(
        f"`gmmf report`, {title}", f"{page:.2f} s", against, f"{run:.2f} s", ratio, "4×", page <= 4 * run
    )
