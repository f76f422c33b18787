"""Pound/dollar volatility beside a bootstrap particle filter: python -m benchmarks.volatility CSV

The CSV holds the 945 daily log returns of Harvey, Ruiz and Shephard, in percent, as its column `y`.
Both filters are warm, on one core, and give the log-likelihood and each row's filtered mean and variance.
"""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import gmmf
from benchmarks.timing import HEADING, Bench, faster, require

PHI, SIGMA, BETA = 0.9731, 0.1726, 0.6338
EXACT = -918.658
"""The log-likelihood on a fine grid."""
PARTICLES = 10_000
MODEL = gmmf.Model(
    states=["h"],
    observations=["y"],
    prior={"mean": 0, "cov": SIGMA**2 / (1 - PHI**2)},
    process={"matrix": PHI, "sqrt_cov": SIGMA},
    measurement={"matrix": 0, "cov": f"{BETA}**2 * exp(h)"},
)


class Filtered(NamedTuple):
    log_likelihood: float
    mean: NDArray[np.float64]
    variance: NDArray[np.float64]


def bootstrap(returns: NDArray[np.float64], seed: int = 0) -> Filtered:
    """It resamples systematically, in linear time, and only when under half the particles are effective."""
    rng = np.random.default_rng(seed)
    h = rng.normal(0, SIGMA / np.sqrt(1 - PHI**2), PARTICLES)
    weight, log_likelihood = np.full(PARTICLES, 1 / PARTICLES), 0.0
    mean, variance = np.empty((2, len(returns)))
    for row, y in enumerate(returns):
        weight *= np.exp(-0.5 * (h + (y / BETA) ** 2 * np.exp(-h)))
        total = weight.sum()
        weight /= total
        log_likelihood += np.log(total / (BETA * np.sqrt(2 * np.pi)))
        mean[row] = weight @ h
        variance[row] = weight @ h**2 - mean[row] ** 2
        if weight @ weight > 2 / PARTICLES:
            reached = np.floor(PARTICLES * np.cumsum(weight) + rng.random()).astype(np.intp)
            reached[-1] = PARTICLES
            h = np.repeat(h, np.diff(reached, prepend=0))
            weight.fill(1 / PARTICLES)
        h *= PHI
        h += rng.normal(0, SIGMA, PARTICLES)
    return Filtered(log_likelihood, mean, variance)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv")
    frame = pd.read_csv(parser.parse_args().csv)
    returns, tracks = frame["y"].to_numpy(), gmmf.open_tracks(frame, MODEL)
    calls = {"gmmf": lambda: gmmf.filter(tracks, MODEL, workers=1), "particles": lambda: bootstrap(returns)}
    result, draws = calls["gmmf"](), [bootstrap(returns, seed) for seed in range(5)]
    ours, theirs = float(result["log_likelihood"].sum()), [draw.log_likelihood for draw in draws]
    require(abs(np.mean(theirs) - EXACT) < 1, f"the particles' log-likelihood is {np.mean(theirs):.3f}")
    gap = (result["filtered_mean"].values.ravel() - draws[0].mean) / np.sqrt(draws[0].variance)
    print(f"Log-likelihood: exact {EXACT}, gmmf {ours:.3f} (within 0.3 is the target),", end=" ")
    print(f"particles {np.mean(theirs):.3f} with an sd of {np.std(theirs, ddof=1):.3f} over 5 seeds.")
    print(f"The filtered means differ by {np.sqrt(np.mean(gap**2)):.3f} posterior sds (RMS).\n")
    seconds = Bench([]).medians(calls)
    work, against = f"Volatility, {len(returns)} rows", f"{PARTICLES:,} particles in numpy"
    row = faster(work, seconds["gmmf"], against, seconds["particles"], 20, abs(ours - EXACT) <= 0.3)
    print(HEADING, row.markdown(), sep="\n")


if __name__ == "__main__":
    main()
