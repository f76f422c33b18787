"""What the checks of whole runs share: calling the command as a user would, and judging the outcome."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

import gmmf

GMMF = [sys.executable, "-m", "gmmf_flows"]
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
    with xr.open_dataset(one, cache=False) as first, xr.open_dataset(other, cache=False) as second:
        return first.equals(second)


def wait_for(condition: Any, seconds: float = 180) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True
