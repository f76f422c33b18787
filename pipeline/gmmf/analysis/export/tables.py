"""A table with a line for each row of each trajectory, as CSV or Parquet."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
import xarray as xr

from gmmf.analysis import lookup, posterior
from gmmf.analysis.export.pieces import date_unit, ids_of, iso, pieces, remarks_of
from gmmf.analysis.mixture import has_posterior
from gmmf.tracks.geographic import POSITION

_STORED = ("mean", "cov", "weight", "component_mean", "component_sqrt_cov", "measurement_probability")


def write_parquet(result: xr.Dataset, stage: str, path: Path) -> None:
    """Write dates in microseconds unless that would round any of them, as Spark refuses nanoseconds."""
    tables = _tables(result, stage)
    if date_unit(result) not in (None, "ns"):
        time = pa.field("time", pa.timestamp("us", "UTC"))
        tables = (one.cast(one.schema.set(one.schema.get_field_index("time"), time)) for one in tables)
    _write(pyarrow.parquet.ParquetWriter, tables, path)


def write_csv(result: xr.Dataset, stage: str, path: Path) -> None:
    unit = date_unit(result)

    def plain(column: Any) -> Any:
        if unit and pa.types.is_timestamp(column.type):
            return pa.array(iso(column.to_numpy(), unit), pa.string())
        return _inert(column) if pa.types.is_large_string(column.type) else column

    tables = (pa.table(list(map(plain, one.columns)), one.column_names) for one in _tables(result, stage))
    _write(pyarrow.csv.CSVWriter, tables, path)


def _write(writer_of: Any, tables: Iterator[pa.Table], path: Path) -> None:
    first = next(tables)
    with path.open("wb") as file, writer_of(file, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def _inert(text: Any) -> Any:
    """An apostrophe before what a spreadsheet would run as a formula, quoted or not. -5 is only a number."""
    marked = pc.replace_substring_regex(text, r"^(\s*[=+@＝＋－＠-]|[\t\r])", r"'\1", max_replacements=1)
    return pc.if_else(pc.match_substring_regex(text, r"^-\d+(\.\d+)?$"), text, marked)


def _tables(result: xr.Dataset, stage: str) -> Iterator[pa.Table]:
    names = [*(f"{stage}_{name}" for name in (*_STORED, *POSITION)), "observed", "added"]
    names += [f"observed_{axis}" for axis in POSITION]
    ids, remarks = _arrow(ids_of(result)), {k: _arrow(v) for k, v in remarks_of(result).items()}
    for start, piece in pieces(result, [name for name in names if name in result.variables]):
        real = piece["time"].notnull().values
        owners = start + np.nonzero(real)[0]
        columns = {name: _arrow(array.values[real]) for name, array in _columns(piece, stage).items()}
        texts = {name: values.take(owners) for name, values in remarks.items()}
        yield pa.table({"trajectory": ids.take(owners), **columns, **texts})


def _columns(piece: xr.Dataset, stage: str) -> dict[str, xr.DataArray]:
    """The model's names all get an ending, so that none can clash with another column's."""
    model, found = lookup.get_model(piece), {"time": piece["time"]}
    found |= {axis: piece[f"{stage}_{axis}"] for axis in POSITION if f"{stage}_{axis}" in piece}
    by_state = {"mean": piece[f"{stage}_mean"], "sd": posterior.standard_deviation(piece, stage)}
    if has_posterior(piece, stage):
        bounds = posterior.interval(piece, stage=stage)
        by_state |= {bound: bounds.sel(bound=bound) for bound in ("lower", "upper")}
    for state in model.states:
        found |= {f"{state}_{name}": array.sel(state=state) for name, array in by_state.items()}
    observed = lookup.get_variable(piece, "observed")
    found |= {
        f"{axis}_observed": piece[f"observed_{axis}"] for axis in POSITION if f"observed_{axis}" in piece
    }
    found |= {f"{name}_observed": observed.sel(observation=name) for name in observed["observation"].values}
    if len(model.measurement.names) > 1 and f"{stage}_measurement_probability" in piece:
        shares = piece[f"{stage}_measurement_probability"].drop_isel(
            measurement_component=model.nominal_measurement
        )
        chance = shares.sum("measurement_component", skipna=False).clip(max=1)
        found["outlier_probability"] = chance.where(observed.notnull().any("observation"))
    return found | ({"added": piece["added"] == 1} if "added" in piece else {})


def _arrow(values: Any) -> Any:
    kinds = {"M": pa.timestamp("ns", "UTC"), "O": pa.large_string(), "U": pa.large_string()}
    return pa.array(values, kinds.get(values.dtype.kind), from_pandas=True)
