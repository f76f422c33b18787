"""`gmmf run` on a million steps of M with mixtures, against the kernel's own time, and the warm start.

Needs about 4 GB free in the temporary folder, and a quiet machine.
"""

import os
import time
from pathlib import Path
from statistics import median

from running import judge, measure, prepare, run_call, scratch
from workloads import model_m

from gmmf.engine.filtering.dispatch import ensure_compiled
from gmmf.engine.parallel import plan
from gmmf.engine.parallel.block import filter_block
from gmmf.read.sources import open_source

REPEATS = 3


def kernel_seconds(model, source):
    """One core, storing the mixtures in memory a block at a time, with no reading or writing."""
    blocks = [source.read(*span) for span in plan.split_into_blocks(source.lengths, max_rows=10_000)]
    start = time.perf_counter()
    for rows in blocks:
        filter_block(rows, model)
    return time.perf_counter() - start


def whole_run(cores):
    Path("out.nc").unlink(missing_ok=True)
    os.sync()
    return measure(run_call("million.nc", "out.nc", "--workers", str(cores)), cores)


with scratch():
    model = model_m("mixtures")
    prepare(model, million=(5000, 200))
    ensure_compiled(model, 10**6)
    source = open_source("million.nc", model)
    start_up = median(measure(run_call("tiny.nc", "tiny-result.nc")).seconds for _ in range(5))
    rounds = [(kernel_seconds(model, source), whole_run(1), whole_run(2)) for _ in range(REPEATS)]
    kernel = median(seconds for seconds, _, _ in rounds)
    one, two = (median(costs[cores].seconds for costs in rounds) - start_up for cores in (1, 2))
    print(f"result {Path('out.nc').stat().st_size / 1e9:.2f} GB; last runs: {rounds[-1][1:]}")
    judge(start_up <= 3, f"a warm run on a small file takes {start_up:.2f} s (at most 3)")
    judge(
        one <= 1.5 * kernel,
        f"one core: {one:.2f} s, {one / kernel:.2f} times the kernel's {kernel:.2f} s (at most 1.5)",
    )
    judge(one >= 1.7 * two, f"two cores: {two:.2f} s, {one / two:.2f} times faster (at least 1.7)")
