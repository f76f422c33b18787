"""Small models, and a plain view of what was read."""

import io
import zipfile

import numpy as np

import gmmf
from gmmf.read.sources import open_source


def model_of(*observations, inputs=(), cov=1, **data):
    names = list(observations or ["y"])
    same = {"matrix": np.eye(len(names)), "cov": 1}
    prior = {"mean": [0] * len(names), "cov": 1}
    return gmmf.Model(
        states=names,
        observations=names,
        inputs=inputs,
        prior=prior,
        process=same | {"cov": cov},
        measurement=same,
        data=data,
    )


def listed(source):
    """{id: [(time, value, ...)]}, with dates as text and None for a missing value."""
    rows = source.read(0, len(source.ids))
    assert rows.lengths.tolist() == source.lengths.tolist()
    assert rows.time.dtype == source.time_dtype
    dated = rows.time.dtype.kind == "M"
    times = [str(time).rstrip("0").rstrip(".") for time in rows.time] if dated else rows.time.tolist()
    columns = [[None if np.isnan(x) else x for x in values.tolist()] for values in rows.columns.values()]
    cells = list(zip(times, *columns, strict=True))
    return {name: cells[rows.offsets[i] : rows.offsets[i + 1]] for i, name in enumerate(source.ids.tolist())}


def read(data, model=None):
    return listed(open_source(data, model or model_of()))


def write(folder, content, name="data.csv"):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def noted(source, text):
    return any(text in note for note in source.notes)


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner.csv", content)
    return buffer.getvalue()
