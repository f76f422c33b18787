"""Models and tracks of every kind that ties a row's result to more than the row before."""

import numpy as np
import pandas as pd

import gmmf
from tests.engine import runs
from tests.models import example

LENGTHS = (90, 1, 40, 70, 12)


def changed(**fields):
    return gmmf.Model(**runs.model().fields | fields)


def steady(**output):
    """It ignores dt, and is Gaussian."""
    return changed(
        process=[{"matrix": [[1, 1], [0, 1]], "cov": 0.1}],
        measurement=[{"matrix": [[1, 0]], "cov": "noise"}],
        output=output,
    )


def with_cells(frame, column, rows, value):
    frame.loc[rows, column] = value
    return frame


def jumping(seed):
    """Stretches of wild rows, which raise warnings."""
    frame, random = runs.table(LENGTHS, seed=seed), np.random.default_rng(seed)
    for start in (20, 100, 150):
        frame.loc[start : start + 39, "y"] += 15 * random.normal(size=40).round(2)
    return frame


def evenly(seed, step=1.0):
    frame = runs.table(LENGTHS, seed=seed)
    return frame.assign(time=step * frame.groupby("trajectory").cumcount())


def monthly(seed):
    frame = evenly(seed)
    return frame.assign(time=pd.date_range("2001-01-31", periods=100, freq="ME")[frame.time.astype(int)])


def local_days(seed):
    """Noon on some days about the start of summer time, as a clock shows it."""
    frame = runs.table(LENGTHS, seed=seed)
    return frame.assign(time=pd.Timestamp("2024-02-20 12:00") + pd.to_timedelta(frame.time, "D"))


def voyages(seed):
    """One ship goes too far for a map about its first fix. Some rows have none."""
    frame, random = runs.table(LENGTHS, seed=seed, dates=True), np.random.default_rng(seed)
    step = frame.groupby("trajectory").cumcount()
    longitude = (
        10 + step * np.where(frame.trajectory == "000", 0.3, 0.001) + random.normal(0, 1e-3, len(frame))
    )
    place = {"lon": longitude.where(frame.y.notna()).round(6), "lat": (50 + step * 0.001).round(6)}
    return frame[["trajectory", "time"]].assign(**place)


def sailing(**output):
    return gmmf.Model(
        states=["east", "north"],
        observations=["east", "north"],
        inputs=["grid_scale"],
        prior=[{"mean": ["first(east)", "first(north)"], "cov": 100}],
        process=[{"matrix": 1, "cov": "400 * dt * grid_scale"}],
        measurement=[{"matrix": 1, "cov": 1}],
        data={"geographic": {"longitude": "lon", "latitude": "lat", "unit": "km"}},
        output=output,
    )


def vague(**output):
    """Its prior takes its scales from the first change of each column, and from the first gap."""
    return gmmf.Model(
        observations=["y"],
        block=[{"kind": "trend", "sd": 0.3, "slope_sd": 0.3}, {"kind": "regression", "inputs": ["noise"]}],
        measurement=[{"sqrt_cov": 1}, {"weight": 0.1, "sqrt_cov": 10}],
        output=output,
    )


def late_changes(seed):
    frame = with_cells(table(seed, dates=True), "y", slice(0, 20), 3.0)
    return frame.assign(noise=1e9 * (frame.groupby("trajectory").cumcount() > 45))


def late_voyages(seed):
    frame = voyages(seed)
    frame.loc[:40, ["lon", "lat"]] = 10, 50
    return frame


def vague_sailing():
    block = [{"kind": "constant-velocity", "sd": 3}]
    fields = {key: sailing().fields[key] for key in ("observations", "data")}
    return gmmf.Model(block=block, measurement=[{"cov": 1}], **fields)


def table(seed, **options):
    return runs.table(LENGTHS, seed=seed, **options)


KINDS = {
    "mixtures": (runs.model, table),
    "moments, with dates": (
        lambda: runs.model({"output.store": "moments", "output.compress": True}),
        lambda seed: table(seed, dates=True),
    ),
    "one stage in single precision": (
        lambda: runs.model({"output.stages": ["predicted"], "output.precision": "single"}),
        table,
    ),
    "a grid and a forecast": (
        lambda: runs.model({"output.every": 0.7, "output.forecast": 9}),
        lambda seed: table(seed, dates=True),
    ),
    "a forecast in even steps": (lambda: steady(forecast=3), evenly),
    "a forecast in median steps": (lambda: steady(forecast=3), lambda seed: evenly(seed, 0.1)),
    "a forecast by the calendar": (lambda: steady(forecast=3).updated({"data.time_unit": "month"}), monthly),
    "switching, with t": (
        lambda: changed(
            process=[{"matrix": 1, "offset": "sin(t)", "cov": q} for q in ("dt * noise", 9)],
            switching={"process": [[0.9, 0.1], [0.3, 0.7]]},
        ),
        lambda seed: table(seed, dates=True),
    ),
    "a late first value": (
        lambda: changed(prior=[{"mean": ["first(y)", 0], "cov": 10}]),
        lambda seed: with_cells(table(seed), "y", slice(0, 50), np.nan),
    ),
    "a vague prior, on a grid": (lambda: vague(every=1.5), late_changes),
    "a vague prior, on maps": (vague_sailing, late_voyages),
    "failures": (
        lambda: changed(process=[{"matrix": 1, "cov": "dt * (2 - noise)"}]),
        lambda seed: with_cells(with_cells(table(seed), "noise", [47], 3), "noise", [140], -1),
    ),
    "warnings": (lambda: runs.model({"reduction.max_components": 1}), jumping),
    "warnings on a grid": (lambda: runs.model({"output.every": 1.5, "output.forecast": 2}), jumping),
    "splitting": (lambda: example("paper-4"), lambda seed: evenly(seed)),
    "maps": (lambda: sailing(every=5), voyages),
    "a grid from the first row": (lambda: runs.model({"output.every": 2.3, "output.align": "data"}), table),
    "a grid on local clocks": (
        lambda: changed(
            data={"time_unit": "d", "time_zone": "Europe/Berlin"},
            output={"every": 3, "forecast": 7, "align": "data"},
        ),
        lambda seed: local_days(seed).astype({"time": str}),
    ),
}
