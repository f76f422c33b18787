"""What whole processes take, by the wall clock: start-up, and a million steps from file to file."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import gmmf
from benchmarks.timing import Row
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


def million(bench):
    """The verdicts of run_speed.py, which takes one core and then two. It has no quick size."""
    if bench.quick:
        return
    script, pinned = Path(__file__).with_name("run_speed.py"), os.sched_getaffinity(0)
    os.sched_setaffinity(0, bench.cores)
    ended = subprocess.run([sys.executable, script], capture_output=True, text=True)
    os.sched_setaffinity(0, pinned)
    verdicts = [line for line in ended.stdout.splitlines() if line.startswith(("ok  ", "MISS"))]
    if not verdicts or "Traceback" in ended.stderr:
        raise SystemExit(f"run_speed.py failed:\n{ended.stderr}")
    for line in verdicts:
        # Each reads "one core: TIME, RATIO (TARGET)". Its warm start is left out, as `start_up` has one.
        if parts := re.fullmatch(r"(ok|MISS) +(.+): (.+ s), (.+) \((.+)\)", line):
            verdict, cores, seconds, ratio, target = parts.groups()
            work = f"M, a million steps with mixtures, file to file, {cores}"
            yield Row(work, seconds, ratio=ratio, target=target, met=verdict == "ok")
