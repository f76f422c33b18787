"""Do the 95% intervals of a correctly specified model cover 94 to 96%, whatever the number of workers?

Runs 10,000 trials of the shipped manoeuvre model with one worker and with two.
"""

import sys
import tempfile
import time
from pathlib import Path

import xarray as xr

from gmmf.study import run_study
from gmmf_flows import examples

STUDY = """
trials = 10_000
steps = 50

[truth]
model = "manoeuvre.toml"
"""


def main() -> int:
    results = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        examples.copy("manoeuvre", folder)
        (folder / "study.toml").write_text(STUDY)
        for workers in (1, 2):
            start = time.perf_counter()
            run_study(folder / "study.toml", folder / "study.nc", workers=workers)
            print(f"{workers} worker(s): {time.perf_counter() - start:.1f} s")
            results.append(xr.load_dataset(folder / "study.nc").drop_vars("seconds_per_row"))
    lines = results[0].gmmf.summary().query("metric in ('coverage', 'nees')")
    print(lines[["metric", "state", "trials", "mean", "lower", "upper"]].fillna("").to_string(index=False))
    covers = lines.query("metric == 'coverage'")["mean"].between(0.94, 0.96).all()
    same = results[0].identical(results[1])
    print(f"Coverage within 94 to 96%: {covers}. The same numbers for both: {same}.")
    return 0 if covers and same else 1


if __name__ == "__main__":
    sys.exit(main())
