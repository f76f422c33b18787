"""The cost of adding a day to a result in parts, after 10, 100 and 1,000 days. It needs 9 GB of disk.

A day is 100 rows for each of 13 trajectories of M, with mixtures. Every day is a real run. Eight in a row are
measured at each size, so that one of them merges, and the sizes take turns.
"""

import os
import shutil
import time
from contextlib import closing
from itertools import product
from pathlib import Path
from statistics import median

from merges import after_runs
from running import judge, measure, prepare, run_call, same_numbers, scratch, table_of
from workloads import model_m

import gmmf
from gmmf_flows.loading import load_job

TRACKS, ROWS, MEASURED = 13, 100, 8
SIZES = (10, 100, 1000)
YEAR = 35_040
"""Runs, at one every 15 minutes."""

with scratch():
    model = model_m("mixtures")
    prepare(model)
    days = SIZES[-1] + MEASURED
    frame = table_of(gmmf.simulate(model, trajectories=TRACKS, steps=ROWS * days, seed=0))
    for day, rows in frame.groupby((frame["time"] - 1) // ROWS):
        rows.to_csv(name := f"day-{day:.0f}.csv", index=False)
        if day in SIZES:
            shutil.copytree("out", f"after-{day:.0f}", copy_function=os.link)
        if day < SIZES[-1]:
            with closing(load_job(model, [name], "out", parts=True, resume="out" if day else None)) as job:
                job.filter(workers=1)
                job.write()
    shutil.rmtree("out")
    costs, last = {size: [] for size in SIZES}, f"after-{SIZES[-1]}"
    for day, size in product(range(MEASURED), SIZES):
        folder = f"after-{size}"
        costs[size].append(measure(run_call(f"day-{size + day}.csv", folder, "--parts", "--resume", folder)))
    for what, unit, scale in (("cpu_seconds", "s of CPU", 1), ("peak_bytes", "MB of memory", 1e6)):
        found = {size: [getattr(cost, what) / scale for cost in some] for size, some in costs.items()}
        first = median(found[SIZES[0]])
        for size, values in found.items():
            usual, worst = median(values), max(values)
            figures = (
                f"{usual:.2f} {unit}, {usual / first:.2f} times; the worst day {worst / first:.2f} times"
            )
            judge(usual <= 1.25 * first, f"after {size:,} days: {figures}")

    start = time.perf_counter()
    with gmmf.open_result(last) as result:
        opened = time.perf_counter() - start
        result["log_likelihood"][0, -1].load()
    parts, found = len(list(Path(last).glob("part-*"))), time.perf_counter() - start
    print(f"{parts} parts open in {opened:.3f} s, and give their first value after {found:.3f} s.")
    for size in (40_000, 4_000_000):
        left = len(after_runs(YEAR, size)[0])
        print(f"A year of 15-minute runs of {size:,} bytes leaves {left:,} parts.")

    frame.to_csv("all.csv", index=False)
    measure(run_call("all.csv", "all.nc"))
    judge(same_numbers(last, "all.nc"), f"{days:,} days equal one run over all, to the bit")
    sizes = sum(path.stat().st_size for path in Path(last).iterdir()), Path("all.nc").stat().st_size
    print(f"The parts take {sizes[0] / 1e6:,.0f} MB, and the one file {sizes[1] / 1e6:,.0f}.")
