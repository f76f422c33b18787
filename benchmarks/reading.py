"""Time and peak memory of reading tracks.

`python benchmarks/reading.py` makes its own files. Each figure comes from a fresh process.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MODEL = """
states = ["level"]
observations = ["y"]
prior = { mean = [0], cov = 1 }
process = { matrix = [[1]], cov = 1 }
measurement = { matrix = [[1]], cov = 1 }
"""
RAGGED = {"even": [1100] * 1000, "uneven": [1_000_000] + [10] * 10_000}
GRIDS = (10_000, 100_000, 400_000)


def make(folder: Path) -> None:
    import numpy as np
    import pandas as pd
    import xarray as xr

    rng = np.random.default_rng(0)
    (folder / "model.toml").write_text(MODEL)
    for name, lengths in (RAGGED | {"small": [10]}).items():
        owner = np.repeat(np.arange(len(lengths)), lengths)
        columns = {"time": np.concatenate([np.arange(n) for n in lengths]), "y": rng.normal(size=len(owner))}
        pd.DataFrame({"track": owner} | columns).to_csv(folder / f"{name}.csv", index=False)
        variables = {key: ("obs", values) for key, values in columns.items()}
        counts = ("trajectory", lengths, {"sample_dimension": "obs"})
        xr.Dataset(variables | {"rowSize": counts}).to_netcdf(folder / f"{name}.nc")
    for count in GRIDS:
        dims, times = ("trajectory", "step"), np.tile(np.arange(50.0), (count, 1))
        grid = xr.Dataset({"y": (dims, rng.normal(size=(count, 50))), "time": (dims, times)})
        grid.to_netcdf(folder / f"{count}x50.nc")


def read(path: Path) -> None:
    import gmmf
    from gmmf.read.sources import open_source

    model = gmmf.load_model(path.parent / "model.toml")
    start = time.perf_counter()
    source = open_source(path, model)
    for first in range(0, len(source.ids), 1000):
        source.read(first, first + 1000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(json.dumps({"seconds": round(time.perf_counter() - start, 2), "peak_mb": round(peak)}))


def memory(_: Path) -> None:
    import numpy as np
    import xarray as xr

    from gmmf.model import from_toml
    from gmmf.read.sources import open_source

    dataset, model = xr.Dataset({"y": (("trajectory", "step"), np.ones((2000, 200)))}), from_toml(MODEL)
    seconds = []
    for _repeat in range(21):
        start = time.perf_counter()
        open_source(dataset, model).read(0, 2000)
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"median_ms": round(1000 * float(np.median(seconds)), 1)}))


def main() -> None:
    ragged = [f"{name}.{kind}" for kind in ("csv", "nc") for name in ("small", *RAGGED)]
    jobs = [("make", ""), ("memory", "2000x200")]
    jobs += [("read", name) for name in (*ragged, *(f"{count}x50.nc" for count in GRIDS))]
    with tempfile.TemporaryDirectory() as folder:
        for job, name in jobs:
            command = [sys.executable, __file__, job, str(Path(folder, name))]
            if figures := subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout:
                print(f"{job:8}{name:14}{figures}", end="", flush=True)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        {"make": make, "read": read, "memory": memory}[sys.argv[1]](Path(sys.argv[2]))
    else:
        main()
