"""A small model, ragged tracks for it, and runs on files."""

from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmmf
from gmmf.model import from_toml
from gmmf_flows.loading import load_job

MODEL = """
states = ["x", "v"]
observations = ["y"]
inputs = ["noise"]
units = { x = "m", y = "m" }

[parameters]
q = 0.1

[[prior]]
mean = [0, 0]
cov = 10

[[process]]
matrix = [[1, "dt"], [0, 1]]
cov = ["q*dt", "q*dt"]

[[measurement]]
name = "good"
weight = 0.9
matrix = [[1, 0]]
cov = "noise"

[[measurement]]
name = "wild"
weight = 0.1
matrix = [[1, 0]]
cov = 50

[reduction]
max_components = 4
threshold = 1e-3
"""


def on_untuned_engines(test):
    """Use the fixture `engine` without tuned code, which takes seconds to compile for each size of model."""
    engines = pytest.mark.parametrize("engine", ["default", "batched", "checked"], indirect=True)
    return engines(pytest.mark.usefixtures("engine")(test))


def model(changes=None):
    return from_toml(MODEL).updated(changes or {})


def table(lengths=(30, 1, 7, 30, 12), *, seed=0, dates=False):
    random = np.random.default_rng(seed)
    frames = []
    for i, length in enumerate(lengths):
        time = np.cumsum(random.integers(1, 4, length)).astype(float)
        y = np.cumsum(random.normal(size=length)) + 9 * (random.random(length) < 0.1)
        y[random.random(length) < 0.1] = np.nan
        when = pd.Timestamp("2024-03-20 00:00:00.000000123") + pd.to_timedelta(time, "s") if dates else time
        frames.append(pd.DataFrame({"trajectory": f"{i:03}", "time": when, "y": y.round(3), "noise": 0.5}))
    return pd.concat(frames, ignore_index=True)


def csv(frame, path):
    frame.to_csv(path, index=False)
    return path


def run(model, data, output, *, smooth=False, resume=None, parts=False, **options):
    how = {"smooth": smooth, "resume": resume, "parts": parts, "scheduler": options.get("scheduler")}
    with closing(load_job(model, [data], output, **how)) as job:
        job.filter(**options)
        job.write()
        return job.summarise()


def assert_same_numbers(path, expected):
    with gmmf.open_result(path) if Path(path).is_dir() else xr.open_dataset(path) as result:
        xr.testing.assert_equal(result, expected)


def assert_as_one_run(path, frame, model, smooth=False):
    assert_same_numbers(path, (gmmf.smooth if smooth else gmmf.filter)(frame, model))


def zero_a_chunk(path, name):
    """Overwrite the first stored piece of a variable, as a failing disk might."""
    with h5py.File(path) as file:
        stored = file[name].id
        chunk = file[name].chunks and stored.get_chunk_info(0)
        start, size = (
            (chunk.byte_offset, chunk.size) if chunk else (stored.get_offset(), stored.get_storage_size())
        )
    with open(path, "r+b") as file:
        file.seek(start)
        file.write(bytes(size))
