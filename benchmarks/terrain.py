"""Navigation over a real elevation model, against a grid filter: python -m benchmarks.terrain

The map is matplotlib's Jacksboro fault, with cells of 74 by 93 m. A vehicle starts anywhere in a prior
with an sd of 1 km, moves by dead reckoning, and reads the height of the ground.

The total variation of a row is half the summed difference between the two filtered probabilities of every
grid cell, with the mixture's mass outside the grid counted as a difference. A seed's figures are the mean and
the largest over all its rows, from the first on.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import cbook
from numpy.typing import NDArray
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter

import gmmf

Array = NDArray[np.float64]

START, PRIOR_SD = np.array([12_000.0, 12_000.0]), 1000.0
STEP, STEP_SD = np.array([120.0, 80.0]), 20.0
HEIGHT_SD, ROWS = 15.0, 30
REACH = 5000.0
"""Of the grid, to each side of the dead-reckoned position. The grid moves with it, so a step only blurs."""


def elevation() -> xr.DataArray:
    with cbook.get_sample_data("jacksboro_fault_dem.npz") as file:
        height, degrees = file["elevation"][::-1].astype(float), float(file["dx"])
        latitude = (file["ymin"] + file["ymax"]) / 2
    metres = 111_195 * degrees * np.array([1, np.cos(np.radians(latitude))])
    north, east = (size * np.arange(count) for size, count in zip(metres, height.shape, strict=True))
    return xr.DataArray(height, {"north": north, "east": east}, name="elevation")


def model_on(path: Path, cap: int, tolerance: float, threshold: float, pieces: int) -> gmmf.Model:
    return gmmf.Model(
        states=["north", "east"],
        observations=["height"],
        tables={"ground": {"file": str(path), "variable": "elevation"}},
        prior={"mean": START, "sqrt_cov": PRIOR_SD},
        process={"matrix": 1, "offset": STEP, "sqrt_cov": STEP_SD},
        measurement={"function": "ground(north, east)", "sqrt_cov": HEIGHT_SD},
        nonlinear={
            "linearisation": "sigma-point",
            "split": "adaptive",
            "tolerance": tolerance,
            "max_pieces": pieces,
        },
        reduction={"max_components": cap, "threshold": threshold},
    )


def simulate(ground: RegularGridInterpolator, seed: int) -> Array:
    rng = np.random.default_rng(seed)
    moves = np.r_[[rng.normal(START, PRIOR_SD)], rng.normal(STEP, STEP_SD, (ROWS - 1, 2))]
    return rng.normal(ground(np.cumsum(moves, axis=0)), HEIGHT_SD)


def grid_filter(
    ground: RegularGridInterpolator, heights: Array, cell: float
) -> Iterator[tuple[Array, Array, Array]]:
    """For each row: the two axes, and the filtered probability of each cell."""
    offsets = np.arange(-REACH, REACH + cell / 2, cell)
    mass = np.exp(-0.5 * np.add.outer(offsets**2, offsets**2) / PRIOR_SD**2)
    for row, height in enumerate(heights):
        north, east = (START + row * STEP)[:, None] + offsets
        mass = mass * np.exp(-0.5 * ((height - ground((north[:, None], east))) / HEIGHT_SD) ** 2)
        mass /= mass.sum()
        yield north, east, mass
        mass = gaussian_filter(mass, STEP_SD / cell, mode="constant", truncate=6)


def mixture_on(north: Array, east: Array, row: xr.Dataset) -> Array:
    """Its probability of each cell, by the midpoint rule, out to 6 sds from each component."""
    mass, cell = np.zeros((len(north), len(east))), north[1] - north[0]
    parts = (row[f"filtered_{name}"].values for name in ("weight", "component_mean", "component_sqrt_cov"))
    for weight, mean, factor in zip(*parts, strict=True):
        if weight > 0:
            cov = factor.T @ factor
            reach, precision = 6 * np.sqrt(np.diag(cov)), np.linalg.inv(cov)
            rows = slice(*np.searchsorted(north, [mean[0] - reach[0], mean[0] + reach[0]]))
            columns = slice(*np.searchsorted(east, [mean[1] - reach[1], mean[1] + reach[1]]))
            n, e = north[rows, None] - mean[0], east[columns] - mean[1]
            distance = precision[0, 0] * n**2 + 2 * precision[0, 1] * n * e + precision[1, 1] * e**2
            peak = weight * cell**2 / (2 * np.pi * np.sqrt(np.linalg.det(cov)))
            mass[rows, columns] += peak * np.exp(-distance / 2)
    return mass


def total_variation(
    ground: RegularGridInterpolator, heights: Array, result: xr.Dataset, cell: float
) -> Iterator[float]:
    for row, (north, east, exact) in enumerate(grid_filter(ground, heights, cell)):
        mass = mixture_on(north, east, result.isel(trajectory=0, step=row))
        yield (np.abs(mass - exact).sum() + max(0, 1 - mass.sum())) / 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cap", type=int, default=512, help="max_components")
    parser.add_argument("--pieces", type=int, default=4096, help="max_pieces")
    parser.add_argument("--tolerance", type=float, default=0.1)
    parser.add_argument("--threshold", type=float, default=1e-6)
    parser.add_argument("--cell", type=float, default=10, help="of the grid, in metres")
    options = parser.parse_args()
    dem = elevation()
    ground = RegularGridInterpolator((dem["north"].values, dem["east"].values), dem.values)
    with tempfile.TemporaryDirectory() as folder:
        dem.to_netcdf(path := Path(folder) / "map.nc")
        model = model_on(path, options.cap, options.tolerance, options.threshold, options.pieces)
    print(", ".join(f"{name} {value:g}" for name, value in vars(options).items()), end="\n\n")
    print("| seed | mean TV | largest | at row | rows above 0.1 | last | seconds | warnings |")
    print("| --- " * 8 + "|")
    for seed in range(options.seeds):
        heights, start = simulate(ground, seed), time.perf_counter()
        with warnings.catch_warnings(record=True, action="always", category=gmmf.GmmfWarning) as doubts:
            result = gmmf.filter(pd.DataFrame({"height": heights}), model, workers=1)
        seconds = time.perf_counter() - start
        tv = np.array(list(total_variation(ground, heights, result, options.cell)))
        print(
            f"| {seed} | {tv.mean():.3f} | {tv.max():.3f} | {tv.argmax()} | {(tv > 0.1).sum()} of {ROWS} "
            f"| {tv[-1]:.3f} | {seconds:.1f} | {len(doubts)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
