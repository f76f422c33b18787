"""Resuming in parts under 20 kills, a killed worker and a full disk, which needs the right to mount.

Half of the kills come at a random moment of the run, and half at one of a merge or of what follows it.
"""

import random
import shutil
import subprocess
import time
from pathlib import Path

from running import (
    QUIET,
    cluster,
    judge,
    measure,
    prepare,
    run_call,
    same_numbers,
    scratch,
    table_of,
    wait_for,
)
from workloads import model_m

import gmmf

DAYS, ROWS = 8, 30
FULL_DISK = """
mount -t tmpfs -o size=$1 none small || exit 77
shift
cp -r before small/out
"$@"; echo "status $?"
diff -r before small/out && mount -o remount,size=500m small && "$@" > /dev/null && cp -r small/out after
"""


def adding(data, output="out", *options):
    return run_call(data, output, "--parts", "--resume", output, *options)


def restore():
    shutil.rmtree("out", ignore_errors=True)
    shutil.copytree("before", "out")


def is_merging():
    return any(Path("out").glob(".part-*"))


def kills(seconds):
    draw, found, merging = random.Random(0), [], 0
    while len(found) < 20:
        restore()
        with gmmf.open_result("out") as reader, subprocess.Popen(adding("last.csv"), **QUIET) as process:
            while len(found) % 2 and process.poll() is None and not is_merging():
                time.sleep(0.001)
            time.sleep(draw.uniform(0, 0.4) if len(found) % 2 else draw.uniform(0.5, 1) * seconds)
            process.kill()
            if process.wait() != -9:
                seconds *= 0.9  # It had ended already.
                continue
            merging += is_merging()
            state = (
                "old"
                if same_numbers("out", "old.nc")
                else "new"
                if same_numbers("out", "new.nc")
                else "broken"
            )
            measure(adding("last.csv"))
            unharmed = reader.equals(gmmf.open_result("old.nc"))
        tidy = not list(Path("out").glob(".*"))
        found.append(state if same_numbers("out", "new.nc") and unharmed and tidy else "broken")
    counts = {name: found.count(name) for name in ("old", "new", "broken")}
    judge(merging and not counts["broken"], f"20 kills, {merging} of them inside a merge, left: {counts}")


def full_disk(megabytes, when):
    shutil.rmtree("after", ignore_errors=True)
    Path("small").mkdir(exist_ok=True)
    call = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        FULL_DISK,
        "sh",
        f"{megabytes}m",
        *adding("last.csv", "small/out"),
    ]
    ended = subprocess.run(call, capture_output=True, text=True)
    holds = (
        ended.stdout.split() == ["status", "1"] and "No space left" in ended.stderr and not ended.returncode
    )
    said = next((line for line in ended.stderr.splitlines() if line.startswith("Error")), ended.stderr)
    judge(holds and same_numbers("after", "new.nc"), f"a disk that fills {when} loses nothing: {said}")


def killed_worker():
    measure(run_call("tracks.nc", "whole.nc"))
    with cluster(2, own_cache=False) as (address, _, workers):
        call = run_call("tracks.nc", "far", "--parts", "--scheduler", address)
        with subprocess.Popen(call) as client:
            midway = wait_for(lambda: len(list(Path("far").glob(".partial/*/*.json"))) > 5)
            workers[0].kill()
    holds = midway and client.returncode == 0 and same_numbers("far", "whole.nc")
    judge(holds and not list(Path("far").glob(".*")), "a run ends right, though a worker is killed midway")


with scratch():
    model = model_m("mixtures")
    prepare(model, tracks=(1500, 200))
    frame = table_of(gmmf.simulate(model, trajectories=40, steps=ROWS * DAYS))
    days = [rows for _, rows in frame.groupby((frame["time"] - 1) // ROWS)]
    for day, rows in enumerate(days[:-1]):
        rows.to_csv(f"day-{day}.csv", index=False)
        measure(adding(f"day-{day}.csv", "before") if day else run_call("day-0.csv", "before", "--parts"))
    days[-1].to_csv("last.csv", index=False)
    measure(run_call("day-*.csv", "old.nc"))
    measure(run_call("*.csv", "new.nc"))
    restore()
    kills(measure(adding("last.csv")).seconds)
    used = sum(path.stat().st_size for path in Path("before").iterdir()) // 2**20
    full_disk(used + 3, "as a part is written")
    full_disk(used + 15, "as parts are merged")
    killed_worker()
