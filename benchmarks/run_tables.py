"""The peak memory of `gmmf run` on 200,000 and 2 million rows of CSV, and the size of what it stores.

The model is M, with mixtures. It needs 10 GB of disk.
"""

import shutil
from pathlib import Path

from running import judge, measure, prepare, run_call, scratch, table_of
from workloads import model_m

import gmmf

SHORT = 50
LEAN = ("--set", 'output.stages=["smoothed"]', "--set", "output.precision=single")
CASES = {
    "one track": ("long", ()),
    "one track, smoothed, in parts": ("long", ("--smooth", "--parts")),
    "short tracks, by time": ("interleaved", ("--parts",)),
    "short tracks, shuffled": ("shuffled", ()),
}


def run(data, *options):
    """The cost, and the bytes stored."""
    cost, output = measure(run_call(data, "out", *options)), Path("out")
    size = sum(path.stat().st_size for path in (output.iterdir() if output.is_dir() else [output]))
    shutil.rmtree(output) if output.is_dir() else output.unlink()
    return cost, size


with scratch():
    model = model_m("mixtures")
    prepare(model, some=(500, 200))
    for rows in (200_000, 2_000_000):
        table_of(gmmf.simulate(model, trajectories=1, steps=rows)).to_csv(f"long-{rows}.csv", index=False)
        short = table_of(gmmf.simulate(model, trajectories=rows // SHORT, steps=SHORT))
        short.sort_values("time", kind="stable").to_csv(f"interleaved-{rows}.csv", index=False)
        short.sample(frac=1, random_state=0).to_csv(f"shuffled-{rows}.csv", index=False)
    for options in ((), ("--parts",)):
        # These compile what the others need, too.
        (_, whole), (_, lean) = (run("some.nc", "--smooth", *more) for more in ((), (*LEAN, *options)))
        claim = f"{lean / 1e6:.1f} MB, {lean / whole:.3f} of the {whole / 1e6:.1f} of all stages in one file"
        judge(
            lean <= whole / 5, f"the smoothed stage in single precision{' in parts' * len(options)}: {claim}"
        )
    for name, (data, options) in CASES.items():
        few, many = (run(f"{data}-{rows}.csv", *options)[0] for rows in (200_000, 2_000_000))
        growth = many.peak_bytes / few.peak_bytes
        peaks = f"{few.peak_bytes / 1e6:.0f} and {many.peak_bytes / 1e6:.0f} MB, {growth:.2f} times"
        judge(growth <= 1.5, f"{name}: {peaks}; the larger takes {many.seconds:.0f} s")
