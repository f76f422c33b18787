"""How gmmf 0.2.0 (commit bbb7fec) wrote the files in stored-0.2/, from the models there.

They stand for users' files, so never make them again.
"""

import contextlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from tests.promises.program import command
from tests.promises.program_0_2 import MODELS, STORED, answers, fitting, smoothed
from tests.promises.surface import signatures

with contextlib.chdir(STORED):
    random = np.random.default_rng(0)
    months = pd.date_range("2021-01-01 12:00", periods=14, freq="MS").repeat(2)
    rows = pd.DataFrame({"id": ["a", "b"] * 14, "t": np.arange(14).repeat(2), "when": months})
    rows = rows.assign(year=months.year, month=months.month, day=1, tries=12)
    for name in ("x", "y", "price"):
        rows[name] = (0.5 * random.normal(size=(14, 2)).cumsum(0) + 0.3 * random.normal(size=(14, 2))).ravel()
    rows = rows.assign(count=random.poisson(1.5, 28), seen=random.integers(0, 2, 28)).round({"x": 2, "y": 2})
    rows.loc[9, "y"] = -999
    rows.round({"price": 2}).to_csv("rows.csv", index=False)

    grid = np.linspace(-20, 20, 41)
    xr.Dataset({"depth": ("level", grid + np.sin(grid / 4))}, {"level": grid}).to_netcdf("models/depth.nc")

    gauges = pd.DataFrame({"year": range(2001, 2007), "weir": [1, 2, 4, 3, 5, 6], "ford": [9, 7, 8, 6, 6, 4]})
    with pd.ExcelWriter("gauges.xlsx") as book:
        (gauges + 1).to_excel(book, sheet_name="draft", index=False)
        gauges.to_excel(book, sheet_name="gauges", index=False)

    points = (
        f'<rtept lat="{50 + k / 1e4:.5f}" lon="{4 + k * k / 1e5:.5f}">'
        f"<time>2024-05-01T10:00:{5 * k:02}Z</time></rtept>"
        for k in range(8)
    )
    Path("route.gpx").write_text(
        '<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">\n<rte><name>lane</name>\n'
        + "\n".join(points)
        + '\n</rte>\n<trk><trkseg><trkpt lat="1" lon="1"/></trkseg></trk>\n</gpx>\n'
    )

    # More than 50 trajectories, so that their own values go into a file beside the model.
    levels = (random.uniform(1, 3, (52, 1)) * random.normal(size=(52, 20))).cumsum(1)
    fleet = pd.DataFrame({"id": np.repeat([f"b{k:02}" for k in range(52)], 20), "t": [*range(20)] * 52})
    fleet.assign(y=(levels + random.normal(size=(52, 20))).ravel().round(1)).to_csv("fleet.csv", index=False)
    command("fit fleet.toml fleet.csv -o fitted.toml")
    pd.read_csv("fleet.csv").query("t < 2").to_csv("first.csv", index=False)
    command("run fitted.toml first.csv -o fitted.nc --no-prefect --set output.compress=true")
    rows.round({"price": 2})[:20].to_csv("early.csv", index=False)
    command("run models/turning.toml early.csv -o parts --parts --smooth --no-prefect")
    Path("first.csv").unlink()
    Path("early.csv").unlink()

    numbers = {"fit": fitting(), **answers(smoothed("route"))}
    for name in MODELS:
        result = smoothed(name)
        numbers[f"{name} log_likelihood"] = result.log_likelihood.values
        for stage in ("filtered", "smoothed"):
            numbers[f"{name} {stage} mean"] = result[f"{stage}_mean"].values
            numbers[f"{name} {stage} sd"] = np.sqrt(np.einsum("...ii->...i", result[f"{stage}_cov"].values))
    np.savez_compressed("answers.npz", **numbers)
    lines = (f" {json.dumps(name)}: {json.dumps(parameters)}" for name, parameters in signatures().items())
    Path("signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
