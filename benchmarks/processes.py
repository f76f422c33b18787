"""What whole processes take, by the wall clock: start-up, and a million steps from file to file."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

import gmmf
from benchmarks.timing import Row, figure, require
from benchmarks.workloads import model_m

GMMF = [sys.executable, "-m", "gmmf_flows"]


def start_up(bench):
    with tempfile.TemporaryDirectory(prefix="gmmf-bench-") as name:
        folder, model = Path(name), model_m("mixtures")
        (folder / "model.toml").write_text(model.to_toml())
        gmmf.save(gmmf.simulate(model, trajectories=2, steps=100), folder / "small.nc")

        def seconds(*arguments):
            (folder / "out.nc").unlink(missing_ok=True)
            start = time.perf_counter()
            subprocess.run([*GMMF, *arguments], check=True, capture_output=True, cwd=folder)
            return time.perf_counter() - start

        run = ("run", "model.toml", "small.nc", "-o", "out.nc", "--no-prefect")
        seconds(*run)
        warm = median(seconds(*run) for _ in range(bench.size(5, 1)))
        yield Row("`gmmf run --no-prefect`, M, 200 rows, warm", f"{warm:.2f} s", target="3 s", met=warm <= 3)
        yield Row("`gmmf --help`", f"{median(seconds('--help') for _ in range(bench.size(5, 1))):.2f} s")


def parts(bench):
    """A million steps into parts, on one core and on two. It needs 3 GB free in the temporary folder."""
    if len(bench.cores) < 2:
        return
    with tempfile.TemporaryDirectory(prefix="gmmf-bench-") as name:
        folder, model, tracks = Path(name), model_m("mixtures"), bench.size(5000, 500)
        (folder / "model.toml").write_text(model.to_toml())
        data = gmmf.simulate(model, trajectories=tracks, steps=200).drop_vars(["truth", "state"])
        sample = {"trajectory": [0, tracks // 2, tracks - 1]}
        gmmf.save(data, folder / "large.nc")
        gmmf.save(data.isel(sample), folder / "small.nc")
        expected = gmmf.filter(data.isel(sample), model)

        def seconds(source, cores):
            shutil.rmtree(folder / "out", ignore_errors=True)
            os.sync()
            call = [*GMMF, "run", "model.toml", source, "-o", "out", "--parts", "--no-prefect"]
            own = os.sched_getaffinity(0)
            os.sched_setaffinity(0, bench.cores[-cores:])  # To be inherited.
            start = time.perf_counter()
            subprocess.run([*call, "--workers", str(cores)], check=True, capture_output=True, cwd=folder)
            os.sched_setaffinity(0, own)
            return time.perf_counter() - start

        def checked(cores):
            taken = seconds("large.nc", cores)
            with gmmf.open_result(folder / "out") as result:
                for key in ("log_likelihood", "filtered_component_mean"):
                    stored, wanted = result[key].isel(sample).values, expected[key].values
                    require(np.array_equal(stored, wanted, equal_nan=True), f"{key} with {cores} workers")
            return taken

        starting = median(seconds("small.nc", 1) for _ in range(3))
        rounds = [(checked(1), checked(2)) for _ in range(bench.size(3, 1))]
        one, two = (median(times) - starting for times in zip(*rounds, strict=True))
        work = f"M, {200 * tracks:,} steps with mixtures, file to parts, two cores, less start-up"
        ratio = f"{figure(one / two)}× as fast"
        yield Row(work, f"{two:.2f} s", "one core", f"{one:.2f} s", ratio, "1.8×", one >= 1.8 * two)
