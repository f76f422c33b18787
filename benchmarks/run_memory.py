"""The peak memory of `gmmf run` on 10,000 and 100,000 tracks of 50 steps of the paper's example 2."""

from pathlib import Path

from running import judge, measure, prepare, run_call, scratch

import gmmf
from gmmf_flows import examples

with scratch():
    model = gmmf.load_model(examples.folder() / "paper-2.toml").updated({"output.store": "mixtures"})
    prepare(model, few=(10_000, 50), many=(100_000, 50))
    peaks = []
    for name in ("few", "many"):
        cost = measure(run_call(f"{name}.nc", "out.nc"))
        peaks.append(cost.peak_bytes / 1e6)
        size = Path("out.nc").stat().st_size / 1e6
        print(f"{name}: {peaks[-1]:.0f} MB of memory, {cost.seconds:.1f} s, {size:.0f} MB on disk")
    judge(peaks[1] < 1500, f"100,000 tracks peak at {peaks[1]:.0f} MB (under 1,500)")
    judge(
        peaks[1] <= 1.3 * peaks[0],
        f"that is {peaks[1] / peaks[0]:.2f} times the peak for 10,000 (at most 1.3)",
    )
