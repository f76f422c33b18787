"""Write the gallery from data/examples: python docs/make_gallery.py [NAME...]

It draws each example's data in numpy, runs its model on the CSV, and saves the picture and the page.
"""

import io
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.special import expit

import gmmf

DOCS = Path(__file__).resolve().parent
EXAMPLES, PAGE = DOCS.parent / "data" / "examples", DOCS / "gallery.md"
MAP = EXAMPLES / "terrain-map.nc"
INTRODUCTION = """# Gallery

Each model here ships with simulated data, and runs as it is:

```sh
gmmf examples counts .
gmmf run counts.toml counts.csv -o result.nc --smooth
```

The pictures come from [the result's plots](analysis.md#plots). `python docs/make_gallery.py`
writes them, the data and this page.
"""

Columns = dict[str, Any]
Drawn = tuple[Columns, Columns]
"""The columns of the CSV, and the true states."""


def walk(rng: Generator, rows: int, sd: float, memory: float = 1) -> NDArray[np.float64]:
    return lfilter([1], [1, -memory], rng.normal(0, sd, rows))


def heavy_tails(rng: Generator) -> Drawn:
    level = 10 + walk(rng, 150, 0.2)
    return {"time": range(150), "reading": level + 0.5 * rng.standard_t(2, 150)}, {"level": level}


def counts(rng: Generator) -> Drawn:
    log_rate, traps = 0.5 + walk(rng, 120, 0.15), rng.integers(2, 5, 120)
    moths = rng.negative_binomial(8, 8 / (8 + traps * np.exp(log_rate)))
    return {"time": range(120), "traps": traps, "moths": moths}, {"log_rate": log_rate}


def binomial(rng: Generator) -> Drawn:
    log_odds, tested = walk(rng, 120, 0.15) - 1, rng.integers(5, 20, 120)
    positive = rng.binomial(tested, expit(log_odds))
    return {"time": range(120), "tested": tested, "positive": positive}, {"log_odds": log_odds}


def censored(rng: Generator) -> Drawn:
    level = 4 + walk(rng, 150, 0.45, 0.97)
    return {"time": range(150), "reading": rng.normal(level, 0.3).clip(2.5, 5)}, {"level": level}


def volatility(rng: Generator) -> Drawn:
    h = walk(rng, 300, 0.25, 0.97)
    return {"time": range(300), "change": rng.normal(0, np.exp(h / 2))}, {"h": h}


def floods(rng: Generator) -> Drawn:
    mode = 5 + walk(rng, 100, 0.08)
    return {"time": range(1921, 2021), "flood": rng.gumbel(mode, 0.4)}, {"mode": mode}


def epidemic(rng: Generator) -> Drawn:
    def change(_: float, logs: NDArray[np.float64]) -> list[float]:
        return [-0.5 * np.exp(logs[1]), 0.5 * np.exp(logs[0]) - 0.2]

    days = np.arange(60)
    log_s, log_i = solve_ivp(change, (0, 59), [0, -6.5], t_eval=days, rtol=1e-9).y
    truth = {"log_s": log_s, "log_i": log_i, "contact": np.full(60, 0.5)}
    return {"day": days, "patients": rng.poisson(500 * np.exp(log_i))}, truth


def radar(rng: Generator) -> Drawn:
    seconds = np.arange(180)
    turn_rate = np.interp(seconds, [30, 45, 85, 115, 160, 175], [0, 0.045, 0.045, -0.04, -0.04, 0])
    place = (-3000 + 2000j + np.cumsum(60 * np.exp(1j * np.cumsum(turn_rate))))[::3]
    bearing = np.degrees(np.arctan2(place.real, place.imag))
    seen = {"range": rng.normal(abs(place), 30), "bearing": rng.normal(bearing, 1) % 360}
    return {"time": seconds[::3]} | seen, {"x": place.real, "y": place.imag, "turn_rate": turn_rate[::3]}


def terrain(rng: Generator) -> Drawn:
    axis = np.arange(0.0, 5001, 100)
    hills = gaussian_filter(rng.normal(size=(len(axis), len(axis))), 3, mode="wrap")
    elevation = np.round(300 + 40 * hills / hills.std(), 1).astype(np.float32)
    coords = {name: (name, axis, {"units": "m"}) for name in ("north", "east")}
    ground = xr.Dataset({"elevation": (("north", "east"), elevation, {"units": "m"})}, coords)
    ground.to_netcdf(MAP, format="NETCDF3_CLASSIC")
    heading = np.linspace(0.1, 1.3, 40)
    steps = np.round(80 * np.c_[np.cos(heading), np.sin(heading)])
    east, north = np.cumsum(np.r_[[[1100, 1800]], rng.normal(steps[:-1], 10)], axis=0).T
    height = rng.normal(RegularGridInterpolator((axis, axis), elevation.astype(float))((north, east)), 5)
    columns = {"time": range(40), "step_east": steps[:, 0], "step_north": steps[:, 1], "height": height}
    return columns, {"east": east, "north": north}


def sales(rng: Generator) -> Drawn:
    months = np.arange(72)
    level = 100 + 0.6 * months + walk(rng, 72, 1)
    season = 14 * np.sin(np.pi * months / 6) + 6 * np.cos(np.pi * months / 3)
    promotion = np.isin(months, [9, 10, 27, 40, 41, 58]).astype(int)
    sold = rng.normal(level + season + 20 * promotion, 3)
    sold[[20, 50]] -= 45
    dates = pd.date_range("2018-01-01", periods=72, freq="MS")
    return {"date": dates, "promotion": promotion, "sales": sold}, {}


def state_alone(figure: Figure, result: xr.Dataset, truth: Any) -> None:
    result.gmmf.plot_state(truth=truth, ax=figure.subplots())


def observation_and(state: str, stage: str = "smoothed") -> Callable[[Figure, xr.Dataset, Any], None]:
    def draw(figure: Figure, result: xr.Dataset, truth: Any) -> None:
        figure.set_figheight(4.4)
        above, below = figure.subplots(2, sharex=True)
        result.gmmf.plot_observation(ax=above).set_xlabel("")
        result.gmmf.plot_state(state, truth=truth, stage=stage, ax=below)

    return draw


def track_and_turn(figure: Figure, result: xr.Dataset, truth: Any) -> None:
    figure.set_figheight(3.6)
    left, right = figure.subplots(1, 2)
    result.gmmf.plot_track(truth=truth, ax=left).locator_params(axis="x", nbins=4)
    result.gmmf.plot_state("turn_rate", truth=truth, ax=right)


def places_on_the_map(figure: Figure, result: xr.Dataset, truth: Any) -> None:
    ground = xr.load_dataset(MAP)["elevation"]
    for ax, step in zip(figure.subplots(1, 3, sharey=True), (0, 3, 20), strict=True):
        ax.contour(ground["east"], ground["north"], ground, 6, colors="0.8", linewidths=0.5)
        row = result.isel(trajectory=0, step=step)
        axis = np.linspace(0, 3600, 241)
        density = row.gmmf.density({"north": axis, "east": axis}, stage="filtered")
        shade = np.sqrt(density / density.max()).transpose("north", "east")
        ax.pcolormesh(axis, axis, shade.where(shade > 0.05), cmap="Blues", vmin=-0.2, zorder=2)
        path = truth.isel(trajectory=0, step=slice(step + 1)).sel(state=["east", "north"]).values.T
        ax.plot(*path, color="#d55e00", lw=1, marker="+", markevery=[step], zorder=3, label="truth")
        ax.set(xlim=(0, 3600), ylim=(0, 3600), aspect=1, xlabel="east (m)", title=f"filtered, step {step}")
    figure.axes[0].set_ylabel("north (m)")
    figure.axes[0].legend(fontsize="small")


class Entry(NamedTuple):
    title: str
    manual: str
    simulate: Callable[[Generator], Drawn]
    draw: Callable[[Figure, xr.Dataset, Any], None]


GALLERY = {
    "heavy-tails": Entry("Heavy tails", "noise.md#heavy-tails", heavy_tails, state_alone),
    "counts": Entry("Counts", "noise.md#counts", counts, observation_and("log_rate")),
    "binomial": Entry("Yes or no", "noise.md#counts", binomial, observation_and("log_odds")),
    "censored": Entry("Censored values", "noise.md#censored-values", censored, state_alone),
    "volatility": Entry(
        "Volatility", "noise.md#noise-that-depends-on-the-state", volatility, observation_and("h")
    ),
    "log-density": Entry("Any log density", "noise.md#any-log-density", floods, observation_and("mode")),
    "epidemic": Entry(
        "A differential equation",
        "model-file.md#differential-equations",
        epidemic,
        observation_and("contact", "filtered"),
    ),
    "radar": Entry("A turn seen by radar", "blocks.md", radar, track_and_turn),
    "terrain": Entry("A map", "model-file.md#tables", terrain, places_on_the_map),
    "sales": Entry("Months and a forecast", "blocks.md", sales, observation_and("level")),
}


def make(name: str) -> None:
    columns, states = GALLERY[name].simulate(np.random.default_rng(list(GALLERY).index(name)))
    data = EXAMPLES / f"{name}.csv"
    pd.DataFrame(columns).to_csv(data, index=False, float_format="%.5g", lineterminator="\n")
    with warnings.catch_warnings(action="error", category=gmmf.GmmfWarning):
        result = gmmf.smooth(data, gmmf.load_model(data.with_suffix(".toml")))
    truth = None
    if states:
        coords = {"trajectory": result["trajectory"].values, "state": list(states)}
        truth = xr.DataArray([np.transpose(list(states.values()))], coords, ("trajectory", "step", "state"))
    figure, picture = Figure(figsize=(8, 3), layout="constrained"), io.BytesIO()
    GALLERY[name].draw(figure, result, truth)
    figure.savefig(picture, dpi=100)
    # A palette makes the file a third of the size.
    small = Image.open(picture).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
    small.save(DOCS / "figures" / f"{name}.png", optimize=True)


def section(name: str) -> str:
    entry, lines = GALLERY[name], (EXAMPLES / f"{name}.toml").read_text("utf-8").splitlines()
    problem = " ".join(line.removeprefix("# ") for line in lines[: lines.index("#")])
    model = "\n".join(line for line in lines if not line.startswith("#"))
    return (
        f"## {entry.title}\n\n`{name}`: {problem} See [the keys]({entry.manual}).\n\n"
        f"```toml\n{model}\n```\n\n![{lines[0].removeprefix('# ')}](figures/{name}.png)\n"
    )


def page() -> str:
    return "\n".join([INTRODUCTION, *map(section, GALLERY)])


if __name__ == "__main__":
    for name in sys.argv[1:] or GALLERY:
        make(name)
    PAGE.write_text(page(), "utf-8")
