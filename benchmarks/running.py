"""What the checks of whole runs share: calling the command as a user would, and judging the outcome."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

import gmmf

GMMF = [sys.executable, "-m", "gmmf_flows"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
_missed: list[str] = []

# Linux counts a parent's memory in its child's peak, so a small process starts the one that is measured.
_MEASURE = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024)
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: float


@contextmanager
def scratch() -> Iterator[None]:
    """Work in an empty folder with a Prefect home of its own, and exit with 1 if a `judge` said no."""
    with tempfile.TemporaryDirectory(prefix="gmmf-check-") as folder:
        os.chdir(folder)
        os.environ["PREFECT_HOME"] = f"{folder}/prefect"
        os.environ.pop("PREFECT_API_URL", None)
        try:
            yield
        finally:
            os.chdir("/")
    sys.exit(bool(_missed))


def judge(holds: Any, claim: str) -> None:
    print(f"{'ok  ' if holds else 'MISS'}  {claim}", flush=True)
    if not holds:
        _missed.append(claim)


def run_call(data: str, output: str, *options: str) -> list[str]:
    return [*GMMF, "run", "model.toml", data, "-o", output, "--no-prefect", *options]


def measure(call: list[str], cores: int | None = None) -> Cost:
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    ended = subprocess.run(
        [sys.executable, "-S", "-c", _MEASURE, *call],
        capture_output=True,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    if ended.returncode:
        raise RuntimeError(ended.stderr)
    return Cost(*map(float, ended.stdout.split()))


def prepare(model: gmmf.Model, **sizes: tuple[int, int]) -> None:
    """Write model.toml, and NAME.nc for each size of (trajectories, steps), and compile what a run needs."""
    Path("model.toml").write_text(model.to_toml())
    for name, (trajectories, steps) in (sizes | {"tiny": (2, 50)}).items():
        tracks = gmmf.simulate(model, trajectories=trajectories, steps=steps, seed=0)
        gmmf.save(tracks.drop_vars(["truth", "state"]), f"{name}.nc")
    measure(run_call("tiny.nc", "tiny-result.nc"))


def same_numbers(one: str, other: str) -> bool:
    """Of two results, some trajectories at a time."""
    with gmmf.open_result(one) as first, gmmf.open_result(other) as second:
        size = max(1, 10**8 * first.sizes["trajectory"] // first.nbytes)
        some = [{"trajectory": slice(at, at + size)} for at in range(0, first.sizes["trajectory"], size)]
        return first.sizes == second.sizes and all(first[each].equals(second[each]) for each in some)


def table_of(tracks: xr.Dataset) -> pd.DataFrame:
    """Tracks of one length, as a user's table would have them."""
    frame = tracks[["x", "y"]].to_dataframe().reset_index().round(3)
    return frame.assign(trajectory="track " + frame["trajectory"].astype(str))[
        ["trajectory", "time", "x", "y"]
    ]


def wait_for(condition: Any, seconds: float = 180) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True


@contextmanager
def cluster(count: int, *, own_cache: bool = True) -> Iterator[tuple[str, Any, list[Any]]]:
    """An address, a scheduler and workers, which start in an empty folder. An `own_cache` is empty too."""
    dask = [sys.executable, "-m", "dask"]
    file = Path("scheduler.json").absolute()
    file.unlink(missing_ok=True)
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", str(file)]
    processes = [subprocess.Popen([*dask, "scheduler", *common, "--port", "0"], **QUIET)]
    try:
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        Path("away").mkdir(exist_ok=True)
        cache = {"GMMF_CACHE_DIR": os.path.abspath("away/cache")} if own_cache else {}
        elsewhere = {"cwd": "away", "env": os.environ | cache}
        worker = [*dask, "worker", *common, "--nthreads", "1", "--no-nanny"]
        processes += [subprocess.Popen(worker, **elsewhere, **QUIET) for _ in range(count)]
        yield json.loads(file.read_text())["address"], processes[0], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()
