"""`gmmf run` under 20 kills, a full disk and a dying cluster. The full disk needs the right to mount."""

import filecmp
import os
import random
import shutil
import subprocess
import time
from pathlib import Path

import xarray as xr
from running import QUIET, cluster, judge, measure, prepare, run_call, same_numbers, scratch, wait_for
from workloads import model_m

OLD = ("--set", "reduction.max_components=2")
FULL_DISK = """
mount -t tmpfs -o size=60m none small || exit 77
cp tiny-result.nc small/out.nc
"$@"; echo "status $?"
cmp tiny-result.nc small/out.nc && ls -A small
"""


def kills(seconds):
    measure(run_call("tiny.nc", "old.nc", *OLD))
    shutil.copy("old.nc", "out.nc")
    draw, found, killed, finished_work = random.Random(0), [], 0, 0
    with xr.open_dataset("out.nc", cache=False) as reader:
        while killed < 20 and len(found) < 100:  # A run that picks up work may end before its kill.
            with subprocess.Popen(run_call("tracks.nc", "out.nc"), **QUIET) as process:
                try:
                    process.wait(draw.uniform(0.1, 0.8) * seconds)
                except subprocess.TimeoutExpired:
                    process.kill()
            killed += process.returncode == -9
            finished_work += Path(".out.nc.partial/journal.json").exists()
            if filecmp.cmp("old.nc", "out.nc", shallow=False):
                found.append("old")
            else:
                found.append("new" if same_numbers("out.nc", "whole.nc") else "broken")
                shutil.copy("old.nc", "next.nc")
                os.replace("next.nc", "out.nc")
        judge(reader.equals(xr.load_dataset("old.nc")), "a reader of the old file is unharmed")
    counts = {name: found.count(name) for name in ("old", "new", "broken")}
    judge(
        killed == 20 and not counts["broken"],
        f"after {killed} kills in {len(found)} runs, the outputs: {counts}",
    )
    judge(finished_work, f"{finished_work} kills left finished work for the next")
    measure(run_call("tracks.nc", "out.nc"))
    judge(same_numbers("out.nc", "whole.nc"), "a rerun gives the uninterrupted numbers")
    judge(not list(Path().glob(".out*")), "nothing is left beside the output")


def full_disk():
    Path("small").mkdir()
    call = ["unshare", "--mount", "sh", "-c", FULL_DISK, "sh", *run_call("tracks.nc", "small/out.nc")]
    ended = subprocess.run(call, capture_output=True, text=True)
    holds = ended.stdout.split() == ["status", "1", "out.nc"] and "No space left" in ended.stderr
    judge(holds, f"a full disk leaves only the old result: {ended.stderr.strip()}")


def killed_worker():
    with cluster(2) as (address, _, workers):
        with subprocess.Popen(run_call("tracks.nc", "far.nc", "--scheduler", address)) as client:
            midway = wait_until_midway("far.nc")
            workers[0].kill()
        holds = midway and client.returncode == 0 and same_numbers("far.nc", "whole.nc")
        judge(holds, "two worker processes give the local numbers, though one is killed midway")


def lost_cluster(victim, words):
    shutil.copy("tiny-result.nc", "lost.nc")
    with cluster(1) as (address, scheduler, workers):
        call = run_call("tracks.nc", "lost.nc", "--scheduler", address)
        with subprocess.Popen(call, stderr=subprocess.PIPE, text=True) as client:
            midway, start = wait_until_midway("lost.nc"), time.monotonic()
            (scheduler if victim == "scheduler" else workers[0]).kill()
            if not wait_for(lambda: client.poll() is not None, 300):
                client.kill()
            said = client.stderr.read().splitlines()[-1:]
    holds = midway and client.returncode == 1 and words in str(said)
    judge(holds, f"{time.monotonic() - start:.0f} s after its {victim} is killed, a run says {said}")
    kept = filecmp.cmp("lost.nc", "tiny-result.nc", shallow=False)
    again = subprocess.run(run_call("tracks.nc", "lost.nc"), capture_output=True, text=True)
    holds = kept and "Picked up" in again.stderr and same_numbers("lost.nc", "whole.nc")
    judge(holds, "the old result is unharmed, and the next run picks up the finished work")


def wait_until_midway(output):
    partial, size = Path(f".{output}.partial/result"), Path("whole.nc").stat().st_size
    return wait_for(lambda: partial.exists() and partial.stat().st_size > size / 4, 600)


with scratch():
    prepare(model_m("mixtures"), tracks=(1500, 200))
    kills(measure(run_call("tracks.nc", "whole.nc")).seconds)
    full_disk()
    killed_worker()
    lost_cluster("last worker", "has no workers")
    lost_cluster("scheduler", "has stopped answering")
