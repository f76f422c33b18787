"""How often a run warns: python -m benchmarks.alarms [--scale S | --cost]

First on data simulated from the model, under adequate settings, where at most 1 run in 100 may. Then
under each kind of fault, where the share of tracks that are told the right cause is printed.
"""

import argparse
import time
import warnings

import numpy as np

import gmmf
from benchmarks.workloads import ACCELERATION, STEP, example, model_k, model_m
from gmmf.engine.parallel.block import filter_block
from gmmf.read.sources import open_source

MOMENTS = {"output.store": "moments"}


def seen_from_the_origin(observations, mean, cov):
    sensor = {"range": ("hypot(x, y)", 100), "bearing": ("atan2(y, x)", 1e-4)}
    functions, variances = zip(*(sensor[name] for name in observations), strict=True)
    return gmmf.Model(
        states=["x", "vx", "y", "vy"],
        observations=observations,
        angles={"bearing": 2 * np.pi},
        prior={"mean": mean, "cov": cov},
        process={"matrix": STEP, "cov": 0.1 * ACCELERATION},
        measurement={"function": list(functions), "cov": list(variances)},
    )


RADAR = seen_from_the_origin(["range", "bearing"], [5000, 10, 5000, 0], [1e4, 100, 1e4, 100])
BEARINGS = seen_from_the_origin(["bearing"], [500, 10, 500, 0], [4e4, 25, 4e4, 25])
STEADY = gmmf.Model(
    observations=["x", "y"],
    parameters={"outlier_rate": 0.02},
    block=[{"kind": "constant-velocity", "sd": 0.02, "prior_mean": 0, "prior_sd": [1e4, 10, 1e4, 10]}],
    measurement=[{"sqrt_cov": 15}, {"weight": "outlier_rate", "sqrt_cov": 3000}],
    reduction={"max_components": 4, "threshold": 1e-3},
)
TAYLOR = {"nonlinear.linearisation": "taylor", "nonlinear.split": "none"}
ADEQUATE = {  # The model, the rows of a track, and the runs of 10,000 tracks.
    "K": (model_k(), 100, 100),
    "radar, extended Kalman filter": (RADAR, 50, 20),
    "M": (model_m(), 50, 10),
    "manoeuvre example": (example("manoeuvre"), 50, 5),
    "level example": (example("level"), 50, 5),
    "vessel example": (example("vessel"), 50, 5),
    "paper's example 4": (example("paper-4"), 50, 5),
}


def warned(tracks, model):
    return gmmf.filter(tracks, model.updated(MOMENTS))["warning"].values


def faults(count):
    """What is wrong, the words that name it, and the warnings."""

    def drawn(model, steps=100):
        return gmmf.simulate(model, trajectories=count, steps=steps, seed=1)

    growth, jumped = example("paper-4"), drawn(STEADY)
    jumped["x"][:, 40:] += 2000
    yield "a jump that the model forbids", "lost", warned(jumped, STEADY)
    yield (
        "20% outliers where 2% are allowed",
        "outliers",
        warned(drawn(STEADY.updated({"outlier_rate": 0.2})), STEADY),
    )
    noisy = drawn(model_k())
    noisy["x"] += np.random.default_rng(0).normal(0, 4, noisy["x"].shape)
    yield "K, with one sensor 4 times as noisy", "innovations", warned(noisy, model_k())
    yield "K on the data of M", "innovations", warned(drawn(model_m()), model_k())
    yield "M at a cap of 1", "cap", warned(drawn(model_m()), model_m(cap=1))
    yield (
        "example 4 at a cap of 2",
        "cap",
        warned(drawn(growth), growth.updated({"reduction.max_components": 2})),
    )
    yield "example 4 under Taylor", "linearisation", warned(drawn(growth), growth.updated(TAYLOR))
    yield "bearings only under Taylor", "linearisation", warned(drawn(BEARINGS, 50), BEARINGS)


def cost(model, steps):
    """The share of a block's time that judging takes, as the median over pairs of runs."""
    model = model.updated(MOMENTS)
    count = 500 if model.is_gaussian else 100
    rows = open_source(gmmf.simulate(model, trajectories=count, steps=steps, seed=0), model).read(0, count)

    def seconds(judge):
        start = time.process_time()
        filter_block(rows, model, diagnose=judge)
        return time.process_time() - start

    return float(np.median([1 - seconds(False) / seconds(True) for _ in range(41)]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="of the numbers of runs")
    parser.add_argument("--cost", action="store_true", help="only time the judging")
    given = parser.parse_args()
    scale, missed = given.scale, False
    warnings.simplefilter("ignore", gmmf.GmmfWarning)
    if given.cost:
        shares = {name: cost(model, steps) for name, (model, steps, _) in ADEQUATE.items()}
        print(*(f"{name}: {share:.1%}" for name, share in shares.items()), sep="\n")
        raise SystemExit(max(shares.values()) > 0.1)
    for name, (model, steps, runs) in ADEQUATE.items():
        runs = max(round(scale * runs), 1)
        found = np.array(
            [
                warned(gmmf.simulate(model, trajectories=10_000, steps=steps, seed=seed), model)
                for seed in range(runs)
            ]
        )
        alarms = int((found != "").any(axis=1).sum())
        missed |= alarms > runs / 100
        tracks = f"{(found != '').sum()} of {found.size:,} tracks of {steps} rows"
        print(
            f"{name}: {tracks}, {alarms} of {runs} runs",
            flush=True,
        )
        for text in found[found != ""][:3]:
            print(f"    {text}")
    for name, words, found in faults(500):
        named = np.mean([words in text for text in found])
        print(f"{name}: {np.mean(found != ''):.1%} of tracks warn, and {named:.1%} name it", flush=True)
    raise SystemExit(missed)


if __name__ == "__main__":
    main()
