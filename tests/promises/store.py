"""How gmmf 0.1.0 (commit addf270) wrote the files in stored/, from the model and the study there.

They stand for users' files, so never make them again. A later release adds files of its own:
parts-1 is monday.csv under `gmmf run --parts`, carried on by tuesday.csv.
"""

import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from program import STORED, answers, command, fitting, study_answers
from surface import signatures

from gmmf_flows import serve_flow

with contextlib.chdir(STORED):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "buoy": ["007", "north"] * 13 + ["new"] * 2,
            "when": pd.Timestamp("2024-03-18 23:00")
            + pd.to_timedelta(random.integers(20, 90, 28).cumsum(), "s"),
            "height": (random.normal(size=28).cumsum() / 2 + 12 * (np.arange(28) == 8)).round(2),
            "noise": random.choice([0.5, 1], 28),
        }
    )
    table.loc[5, "height"] = np.nan
    table[:18].to_csv("monday.csv", index=False)
    table[18:].to_csv("tuesday.csv", index=False)

    command("run model.toml monday.csv -o filtered.nc --no-prefect")
    command("run model.toml monday.csv -o smoothed.nc --no-prefect --smooth")
    command("run model.toml tuesday.csv -o carried-on.nc --no-prefect --smooth --resume smoothed.nc")
    command("trials study.toml -o study.nc --no-prefect")

    # The inbox holds a file that is taken, a copy of it, and one that is refused.
    Path("inbox").mkdir()
    shutil.copy("monday.csv", "inbox/monday.csv")
    shutil.copy("monday.csv", "inbox/same-again.csv")
    Path("inbox/notes.csv").write_text("no tracks here\n")
    serve_flow("model.toml", "inbox", "served")

    said = {
        f"{k} {name}": v
        for k in ("filtered", "smoothed")
        for name, v in answers(xr.load_dataset(f"{k}.nc")).items()
    }
    np.savez_compressed(
        "answers.npz", study=study_answers(xr.load_dataset("study.nc")), fit=fitting(), **said
    )
    lines = (f" {json.dumps(name)}: {json.dumps(parameters)}" for name, parameters in signatures().items())
    Path("signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
