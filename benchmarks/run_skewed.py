"""One track of a million rows beside 10,000 of ten, against the same 1.1 million rows in equal tracks.

Padded, the first would have 9,000 times the cells. A trajectory is filtered whole, so its own result
must fit in memory.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from running import judge, measure, prepare, run_call, scratch
from workloads import model_m

import gmmf


def write(name, model, *sizes):
    frames = []
    for seed, (trajectories, steps) in enumerate(sizes):
        tracks = gmmf.simulate(model, trajectories=trajectories, steps=steps, seed=seed)
        ids = np.repeat([f"{seed}-{i}" for i in range(trajectories)], steps)
        frames.append(
            pd.DataFrame({"trajectory": ids} | {k: tracks[k].values.ravel() for k in ("time", "x", "y")})
        )
    pd.concat(frames).to_csv(name, index=False)


def cost_of(name):
    cost = measure(run_call(name, "out.nc"))
    size = Path("out.nc").stat().st_size
    Path("out.nc").unlink()
    print(f"{name}: {cost.seconds:.1f} s, {cost.cpu_seconds:.1f} s of CPU, "
          f"{cost.peak_bytes / 1e6:.0f} MB of memory, {size / 1e6:.0f} MB on disk")  # fmt: skip
    return cost, size


with scratch():
    model = model_m("mixtures")
    prepare(model)
    write("equal.csv", model, (1100, 1000))
    write("skewed.csv", model, (5000, 10), (1, 1_000_000), (5000, 10))
    (equal, equal_size), (skewed, size) = cost_of("equal.csv"), cost_of("skewed.csv")
    slower = skewed.cpu_seconds / equal.cpu_seconds
    judge(slower < 5, f"CPU time is {slower:.1f} times that of equal tracks (under 5)")
    judge(size < 1.5 * equal_size, f"disk is {size / equal_size:.2f} times theirs (under 1.5)")
    judge(
        skewed.peak_bytes < 2 * size, f"memory is {skewed.peak_bytes / size:.2f} times the result (under 2)"
    )
