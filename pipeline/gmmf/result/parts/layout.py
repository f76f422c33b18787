"""The file names and the variables of a result in parts, declared once.

A part holds at most one segment of each trajectory, which the format calls a piece.
"""

import json
import re
import secrets

import numpy as np

from gmmf.array_types import Floats
from gmmf.result.definition import DATES, NO_DATE, Definition, Field

FORMAT = 1
MANIFEST = "manifest.json"
FILE_NAME = re.compile(r"(index|part)-\d{6,}-[0-9a-f]{8}(-\d+)?\.nc")
CHECKPOINT_ROWS = 256
"""The rows of data between permanent checkpoints, which merging keeps."""

Columns = dict[str, tuple[str, tuple[str, ...], str]]
"""The type, the further dimensions and the meaning of each column of a table."""
_SLOT, _STATE = "checkpoint_slot", ("state", "state2")

PIECE: Columns = {
    "trajectory_id": ("id", (), "id of the piece's trajectory"),
    "track": ("i8", (), "number of that trajectory in the result, from 0"),
    "first_step": ("i8", (), "step of the piece's first row"),
    "row_count": ("i8", (), "rows in the piece"),
}
CHECKPOINT: Columns = {
    "track": ("i8", (), "number of the trajectory"),
    "step": ("i8", (), "rows so far"),
    "seen": ("i8", (), "rows of data so far"),
    "time": ("time", (), "time of the last row"),
    "first_time": ("time", (), "time of the first row"),
    "t": ("f8", (), "the model's t at the last row"),
    "inputs": ("f8", ("checkpoint_input",), "inputs of the last row"),
    "firsts": ("f8", ("checkpoint_column",), "values that the prior takes from the first rows"),
    "size": ("i8", (), "components of the filtered mixture; 0 after a failure"),
    "weight": ("f8", (_SLOT,), "weight of each component"),
    "mean": ("f8", (_SLOT, _STATE[0]), "mean of each component"),
    "sqrt_cov": ("f8", (_SLOT, *_STATE), "upper triangular factor of each component"),
    "mode": ("f8", (_SLOT,), "switching mode of each component"),
    "monitor": ("f8", ("monitor_cell",), "running sums behind the warning"),
    "log_likelihood": ("f8", (), "sum over the rows so far"),
    "components": ("f8", (), "sum of the filtered counts so far"),
    "shortest": ("f8", (), "shortest gap above 0 so far"),
    "longest": ("f8", (), "longest gap so far"),
    "fixes": ("f8", (), "rows with a longitude and a latitude so far"),
    "strays": ("f8", (), "fixes far from the first"),
    "first_fix": ("f8", ("axis",), "longitude and latitude of the first fix"),
    "last_fix": ("f8", ("axis",), "longitude and latitude of the last fix"),
}
TRAJECTORY: Columns = {
    "id": ("id", (), "id of the trajectory"),
    "length": ("i4", (), "number of rows"),
    "status": ("i1", (), "0 where the run succeeded"),
    "message": ("str", (), "why the run failed"),
    "warning": ("str", (), "why the result is not to be trusted, if so"),
    "projection": ("str", (), "PROJ string of the map of east and north, if there is one"),
    "log_likelihood": ("f8", (), "sum over the rows"),
    "components": ("f8", (), "sum of the filtered counts"),
    "uneven": ("i1", (), "1 where the times are uneven under a model without dt"),
    "coarse": ("i1", (), "1 where single precision is too coarse"),
    "monitor": ("f8", ("monitor_cell",), "running sums behind the warning; private"),
    "findings": ("str", (), "what the warning rests on; private"),
    "run": ("i8", (), "number of the last run that changed it"),
}
PART: Columns = {
    "name": ("str", (), "name of the file"),
    "bytes": ("i8", (), "size of the file"),
    "rows": ("i8", (), "rows in the file"),
    "live": ("i8", (), "rows of them that no later part replaces"),
    "first_track": ("i8", (), "lowest number of a trajectory in it"),
    "last_track": ("i8", (), "highest number of a trajectory in it"),
    "run": ("i8", (), "number of the earliest run whose rows it holds"),
}


def new_stem(kind: str, run: int) -> str:
    """Return a new name, without its suffix, for an index or a part of this run.

    No name is used twice, so a reader never finds other bytes under one.
    """
    return f"{kind}-{run:06}-{secrets.token_hex(4)}"


def fields_of(
    columns: Columns, dim: str, prefix: str = "", *, ids: str = "", dates: bool = False
) -> dict[str, Field]:
    """Return the stored fields of a table whose records lie along `dim`, with `prefix` before each name.

    `ids` is the stored type of the trajectories' ids, and `dates` says whether times are dates.
    """
    fields = {}
    for name, (dtype, dims, meaning) in columns.items():
        attrs = {"long_name": meaning} | (DATES if dates and dtype == "time" else {})
        stored = {"id": ids, "time": "i8" if dates else "f8"}.get(dtype, dtype)
        fields[prefix + name] = Field((dim, *dims), stored, NO_DATE if "units" in attrs else None, attrs)
    return fields


def id_type(definition: Definition) -> str:
    """Return the type in which parts and indexes store the trajectories' ids."""
    return definition.fields["trajectory"].dtype.replace("char", "str")


def has_dates(definition: Definition) -> bool:
    """Return whether a result's times are dates, and not plain numbers."""
    return "calendar" in definition.fields["time"].attrs


def widen(firsts: Floats, size: int) -> Floats:
    """Pad checkpoints' first values with NaN to `size` columns.

    Parts from gmmf 0.2 lack the scales of a vague prior. These then count as not yet found.
    """
    return np.pad(firsts, ((0, 0), (0, size - firsts.shape[1])), constant_values=np.nan)


def stage_of(name: str) -> str:
    """Return the stage that a variable's name starts with, such as "filtered"."""
    return name.partition("_")[0]


def part_fields(definition: Definition) -> dict[str, Field]:
    """Return the fields of a part's file: the result's variables without padding, its pieces and checkpoints.

    Rows lie end to end along `row`, and each stage's components along `STAGE_component`.
    """
    fields = {}
    for name, field in definition.fields.items():
        if name in definition.known and name != "trajectory":
            fields[name] = field._replace(dtype="str")
        elif field.on_components:
            attrs = {key: value for key, value in field.attrs.items() if key != "coordinates"}
            fields[name] = Field(
                (f"{stage_of(name)}_component", *field.dims[3:]), field.dtype, field.fill, attrs
            )
        elif field.on_rows:
            fields[name] = field._replace(dims=("row", *field.dims[2:]))
    fields |= fields_of(PIECE, "piece", ids=id_type(definition))
    fields["row_count"].attrs["sample_dimension"] = "row"
    return fields | fields_of(CHECKPOINT, "checkpoint", "checkpoint_", dates=has_dates(definition))


def describe_variables(definition: Definition) -> str:
    """Return the result's sizes, labels and variables as JSON, for the index.

    A later version opens the result from this text, and not from its own declarations.
    """
    labels = {name: values.tolist() for name, values in definition.known.items() if name != "trajectory"}
    fields = {
        name: {"dims": field.dims, "dtype": field.dtype, "attrs": field.attrs}
        for name, field in definition.fields.items()
    }
    return json.dumps({"sizes": definition.sizes, "labels": labels, "variables": fields})


def from_description(text: str, ids: np.ndarray, attrs: dict[str, object]) -> Definition:
    """Rebuild a result's definition from the JSON of `describe_variables`, its ids and its attributes."""
    given, fields = json.loads(text), {}
    for name, variable in given["variables"].items():
        field = Field(tuple(variable["dims"]), variable["dtype"], None, variable["attrs"])
        fill = NO_DATE if "calendar" in field.attrs else np.nan if field.dtype.startswith("f") else -1
        fields[name] = field._replace(fill=fill) if field.on_rows else field
    known = {name: np.array(values, object) for name, values in given["labels"].items()}
    return Definition(given["sizes"], fields, {"trajectory": ids} | known, attrs)
