"""How long fits take: python -m benchmarks.fit_speed FOLDER [NAME...], where make bench has put the peers.

FOLDER is that of benchmarks.real_data. Times are beside statsmodels', or counted in runs of the filter.
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import gmmf
from benchmarks.timing import Bench
from benchmarks.workloads import example

POSITIVE = {"value": 1, "fit": True, "min": 0}
OWN = {"per": "trajectory"}


def timed(call: Callable[[], Any], repeats: int = 3) -> tuple[Any, float]:
    """With repeats, the median time of those after the first."""
    seconds = []
    for _ in range(repeats + (repeats > 1)):
        start = time.perf_counter()
        found = call()
        seconds.append(time.perf_counter() - start)
    return found, median(seconds[-repeats:])


def in_filter_runs(data: Path, model: gmmf.Model, most: int) -> bool:
    tracks = gmmf.open_tracks(data, model)
    gmmf.fit(tracks, model, time_limit=1e-9)  # This compiles.
    _, run = timed(lambda: gmmf.filter(tracks, model))
    fitted, seconds = timed(lambda: gmmf.fit(tracks, model), 1)
    print(f"{seconds:.1f} s, or {seconds / run:.0f} runs, to {fitted.log_likelihood:.1f}. {fitted.message}")
    return fitted.converged and seconds <= most * run


def seals(folder: Path) -> bool:
    return in_filter_runs(
        folder / "data/seals/argos.csv.gz", gmmf.load_model(folder / "models/argos-fit.toml"), 300
    )


def each_seal(folder: Path) -> bool:
    fields = example("argos").fields
    parameters = {
        name: given | OWN if name in ("speed", "memory") else given
        for name, given in fields["parameters"].items()
    }
    return in_filter_runs(
        folder / "data/seals/argos.csv.gz", gmmf.Model(**fields | {"parameters": parameters}), 40
    )


def gnss(folder: Path) -> bool:
    model = gmmf.load_model(folder / "models/gnss.toml")
    fitted, seconds = timed(lambda: gmmf.fit(folder / "data/gnss/berlin.csv.gz", model, starts=8), 1)
    print(f"{seconds:.0f} s: {fitted}")
    return fitted.log_likelihood >= -89_500


def levels(_: Path) -> bool:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    random = np.random.default_rng(0)
    steps, noises = (random.uniform(0.3, 3, (300, 1)) * random.normal(size=(300, 200)) for _ in range(2))
    y = steps.cumsum(axis=1) + noises
    model = gmmf.Model(
        states=["level"],
        observations=["y"],
        parameters={"r": POSITIVE | OWN, "q": POSITIVE | OWN},
        prior={"mean": 0, "cov": 1e6},
        process={"matrix": 1, "cov": "q"},
        measurement={"matrix": 1, "cov": "r"},
    )
    data = xr.Dataset({"y": (("trajectory", "step"), y)})
    fitted, ours = timed(lambda: gmmf.fit(data, model, workers=1))
    peers, theirs = timed(lambda: [UnobservedComponents(each, "llevel").fit(disp=False) for each in y], 1)
    found = fitted.table[["r", "q"]].to_numpy()
    errors = fitted.table[["r_standard_error", "q_standard_error"]].to_numpy()
    apart = np.nanmax(np.abs(found - [peer.params for peer in peers]) / errors)
    short = max(peer.llf - peer.model.loglike(each) for peer, each in zip(peers, found, strict=True))
    print(f"{ours:.3f} s against {theirs:.2f} s, {theirs / ours:.1f} times as fast. {fitted.message}")
    print(f"At most {apart:.3f} standard errors apart, and {short:.1g} lower on its likelihood.")
    return fitted.converged and 10 * ours <= theirs and short < 0.01


def drivers(folder: Path) -> bool:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    data = np.log(pd.read_csv(folder / "data/series/seatbelts.csv")[["drivers"]])
    model = gmmf.Model(
        observations=["drivers"],
        parameters=dict.fromkeys(["r", "q", "slope_q", "season_q"], POSITIVE | {"value": 0.01}),
        block=[
            {"kind": "trend", "sd": "sqrt(q)", "slope_sd": "sqrt(slope_q)"},
            {"kind": "season", "period": 12, "sd": "sqrt(season_q)"},
        ],
        measurement={"cov": "r"},
    )
    calls = {
        "ours": lambda: gmmf.fit(data, model, workers=1),
        "theirs": lambda: UnobservedComponents(data, "lltrend", seasonal=12).fit(disp=False),
    }
    fitted, peer = (call() for call in calls.values())
    ours, theirs = Bench([]).medians(calls, 21).values()
    print(f"{ours:.3f} s against {theirs:.3f} s: {fitted}\n{peer.params.to_dict()}")
    return fitted.converged and ours <= theirs


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    CASES = {case.__name__: case for case in (levels, drivers, each_seal, seals, gnss)}
    met = []
    for name in sys.argv[2:] or CASES:
        print(f"{name}: ", end="", flush=True)
        met.append(CASES[name](Path(sys.argv[1])))
    sys.exit(not all(met))
