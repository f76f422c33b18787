"""A short cut for tracks in memory that leave nothing to find out.

Working out what each column is for takes longer than filtering a short track. Here the data has the model's
columns under their own names, perhaps a rising `time`, and nothing else that could bear on them. Anything
more, and every fault, is left to the readers, which give the same rows and notes for what is taken here.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.model import Model, cache_per_model
from gmmf.model.schema import DataSection
from gmmf.read.cells.cells import Cells
from gmmf.read.cells.quantities import read_column
from gmmf.read.cells.times import read_times
from gmmf.read.names import Request
from gmmf.read.netcdf.packing import has_unwritten
from gmmf.read.netcdf.stores import is_in_memory
from gmmf.read.netcdf.time_units import has_origin
from gmmf.read.notes import Notes
from gmmf.read.paged import RowsSource
from gmmf.read.roles.times import note_taken
from gmmf.result.variables import ROW
from gmmf.tracks import Rows

_DIMENSIONS = (ROW, ("trajectory", "time"), ("step",), ("time",))
_BESIDE = {"trajectory": ROW[:1], "length": ROW[:1], "truth": (*ROW, "state"), "state": ("state",)}
"""What `open_tracks` and `simulate` put beside the columns, on which dimensions."""
_IDLE_ATTRS = {"units", "long_name"}
_LEAST_END = np.finfo(np.float32).tiny
"""A trajectory that ends before this time may end in padding, of zeros or the like of -999."""


class _NotPlain(Exception):
    pass


def plain_source(data: Any, model: Model) -> RowsSource | None:
    """None unless the data is plain."""
    if not (isinstance(data, xr.Dataset | pd.DataFrame) and _asks_nothing(model)):
        return None
    notes = Notes()
    try:
        rows = (
            _of_arrays(data, model, notes) if isinstance(data, xr.Dataset) else _of_frame(data, model, notes)
        )
    except (_NotPlain, DataError):
        return None
    return RowsSource(rows, notes.sentences())


def _require(condition: Any) -> None:
    if not condition:
        raise _NotPlain


@cache_per_model
def _asks_nothing(model: Model) -> bool:
    data = model.spec.data
    is_clash = any(name in ("time", "step", *_BESIDE) for name in model.columns)
    has_own_values = any(given.values for given in model.spec.parameters.values())
    return data == DataSection(time_unit=data.time_unit) and not is_clash and not has_own_values


def _of_frame(frame: pd.DataFrame, model: Model, notes: Notes) -> Rows:
    from gmmf.read.table.input_table import from_frame

    _require(len(frame) and len(frame.columns) <= len(model.columns) + 1)
    table = from_frame(frame, "")
    timed = "time" in table.names
    _require(sorted(table.names) == sorted([*model.columns, *["time"] * timed]))
    if timed:
        note_taken(["time"], notes)
    columns = _columns({name: table.cells(name) for name in model.columns}, model, notes)
    time = _rising(table.cells("time"), 1, model, notes) if timed else _counted(1, table.size, model)
    return Rows(np.array(["0"], object), np.array([0, table.size]), time, columns)


def _of_arrays(data: xr.Dataset, model: Model, notes: Notes) -> Rows:
    variables: dict[Any, xr.Variable] = dict(data.variables.items())
    _require(all(name in variables for name in model.columns) and all(map(_is_bare, variables.values())))
    given = {name: variables.pop(name) for name in model.columns}
    dims, shape = given[model.columns[0]].dims, given[model.columns[0]].shape
    _require(dims in _DIMENSIONS and all(shape) and all(column.dims == dims for column in given.values()))
    count, steps = (1, *shape)[-2:]
    times, labels = variables.pop("time", None), variables.pop("trajectory", None)
    _require(len(dims) == 2 or (labels is None and not variables))
    for name, other in variables.items():
        _require(other.dims == _BESIDE.get(name) and (name == "state" or other.dtype.kind in "fi"))
    if times is None:
        _require(not variables)
        time = _counted(count, steps, model)
    else:
        _require(times.dims in (dims, dims[-1:]))
        cells = _cells("time", times)
        cells = cells if times.dims == dims else cells.with_values(np.tile(cells.values, count))
        time = _rising(cells, count, model, notes)
    columns = _columns({name: _cells(name, column) for name, column in given.items()}, model, notes)
    # With no times, the padding of a grid is whatever follows a trajectory's last value.
    _require(times is not None or not np.isnan(columns[model.observations[0]][steps - 1 :: steps]).any())
    ids = np.arange(count) if labels is None else _ids(labels)
    return Rows(ids, np.arange(0, (count + 1) * steps, steps), time, columns)


def _is_bare(variable: xr.Variable) -> bool:
    """Whether its values are at hand, and mean just what they say."""
    attrs = variable.attrs
    is_idle = not attrs or (attrs.keys() <= _IDLE_ATTRS and not has_origin(str(attrs.get("units")).strip()))
    return (
        is_idle and not variable.encoding and is_in_memory(variable) and isinstance(variable.dtype, np.dtype)
    )


def _cells(name: str, variable: xr.Variable) -> Cells:
    values = variable.values.ravel()
    _require(values.dtype.kind in "fiM" and values.dtype.isnative and not has_unwritten(values))
    return Cells(values, name, str)


def _columns(given: Mapping[str, Cells], model: Model, notes: Notes) -> dict[str, NDArray[np.float64]]:
    _require(not any(cells.is_text for cells in given.values()))
    request = Request.of(model)
    return {name: read_column(name, cells, request, notes) for name, cells in given.items()}


def _rising(cells: Cells, count: int, model: Model, notes: Notes) -> NDArray[Any]:
    """The times of `count` trajectories of one length."""
    _require(not cells.is_text and cells.values.dtype.kind in "fiM")
    time = np.require(read_times(cells, model.spec.data, notes), requirements=["C", "W"])
    grid = time.reshape(count, -1)
    # No comparison holds for a missing time, and the least integer stands for one.
    if time.dtype.kind == "M":
        _require(not np.isnat(grid[:, -1]).any())
    else:
        _require(grid[:, -1].min() > _LEAST_END and grid[:, 0].min() > -(2.0**63))
    _require((grid[:, 1:] > grid[:, :-1]).all())
    return time


def _counted(count: int, steps: int, model: Model) -> NDArray[np.float64]:
    _require(not model.uses_dt)
    return np.tile(np.arange(1.0, steps + 1), count)


def _ids(labels: xr.Variable) -> NDArray[Any]:
    """Rising numbers, or words that cannot be mistaken for one another."""
    _require(labels.dims == ROW[:1])
    ids = labels.values
    if ids.dtype.kind == "i":
        _require(ids.dtype.isnative and ids[0] >= 0 and (len(ids) == 1 or (ids[1:] > ids[:-1]).all()))
        return ids
    names = ids.tolist()
    _require(all(isinstance(name, str) and name.isascii() and name.isalnum() for name in names))
    _require(len({name.lower() for name in names}) == len(names))
    return np.array([str(name) for name in names], object)
