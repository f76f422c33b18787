"""How the cost of a step depends on the size of the work."""

from functools import partial

import numpy as np

import gmmf
from benchmarks.timing import Row, figure, micro
from benchmarks.workloads import MANOEUVRES, OUTLIERS, model_m


def step_times(bench, cases, repeats):
    """Seconds a step for each case of (function, model, tracks, steps)."""
    calls = {}
    for name, (function, model, count, steps) in cases.items():
        calls[name] = partial(
            function, gmmf.simulate(model, trajectories=count, steps=steps), model, workers=1
        )
        if calls[name]().status.any():
            raise SystemExit(f"A trajectory failed in {name}.")
    return {
        name: seconds / np.prod(cases[name][2:]) for name, seconds in bench.medians(calls, repeats).items()
    }


def ladder(bench, cases, repeats=3):
    """One row a case, each against the first."""
    times = step_times(bench, cases, repeats)
    first, *rest = times
    yield Row(f"{first}, a step", micro(times[first]))
    for name in rest:
        yield Row(
            f"{name}, a step",
            micro(times[name]),
            first,
            ratio=f"{figure(times[name] / times[first])}× the cost",
        )


def smoothing(bench):
    rows, model = bench.size(20_000, 2000), model_m()
    cases = {"M filtered, 200 steps": (gmmf.filter, model, rows // 200, 200)}
    for steps in (200, 2000, 20_000)[: bench.size(3, 2)]:
        cases[f"M smoothed, {steps:,} steps"] = (gmmf.smooth, model, rows // steps, steps)
    filtered, short, *longer = ladder(bench, cases, 7)
    return filtered, short._replace(target="3×", met=float(short.ratio.partition("×")[0]) <= 3), *longer


def length(bench):
    rows = bench.size(100_000, 10_000)
    lengths = [steps for steps in (100, 1000, 10_000, 100_000) if steps <= rows]
    return ladder(
        bench, {f"M, {rows // n:,} × {n:,} steps": (gmmf.filter, model_m(), rows // n, n) for n in lengths}
    )


def track_count(bench):
    counts = (1, 10, 100, 1000, 10_000)[: bench.size(5, 3)]
    return ladder(bench, {f"M, {n:,} × 50 steps": (gmmf.filter, model_m(), n, 50) for n in counts})


def chain(size):
    """M's noises on a stable chain of states, each feeding the one before. The first two are observed."""
    matrix = 0.9 * np.eye(size) + 0.1 * np.eye(size, k=1)
    return gmmf.Model(
        states=[f"x{i}" for i in range(size)],
        observations=["a", "b"],
        prior=[{"mean": 0, "cov": 10}],
        process=[{"weight": w, "matrix": matrix, "cov": q} for w, q in MANOEUVRES],
        measurement=[{"weight": w, "matrix": np.eye(2, size), "cov": r} for w, r in OUTLIERS],
        reduction={"max_components": 8, "threshold": 0},
        output={"store": "moments"},
    )


def states(bench):
    sizes = (2, 4, 10, 20)[: bench.size(4, 2)]
    return ladder(bench, {f"{n} states, 8 components": (gmmf.filter, chain(n), 50, 200) for n in sizes})


def cap(bench):
    """With no threshold the mixture stays at its cap, which is the dearest case."""
    cases = {}
    for most in (1, 2, 4, 8, 16, 32, 64):
        model = model_m(cap=most).updated({"reduction.threshold": 0})
        cases[f"M, cap {most}, threshold 0"] = (gmmf.filter, model, bench.size(640, 64) // most, 200)
    return ladder(bench, cases)
