"""Exporting a result as CSV or Parquet, with a line for each row of each trajectory."""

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

from gmmf.analysis import lookup, posterior, summaries
from gmmf.analysis.export.segments import date_unit, format_iso, get_ids, get_messages, iter_segments
from gmmf.analysis.mixture import has_posterior
from gmmf.tracks.geographic import POSITION

_STORED = ("mean", "cov", "weight", "component_mean", "component_sqrt_cov", "measurement_probability")


def write_parquet(result: xr.Dataset, stage: str, path: Path) -> None:
    """Write a stage as Parquet. Dates are in microseconds if that is exact, as Spark refuses nanoseconds."""
    tables = _iter_tables(result, stage)
    if date_unit(result) not in (None, "ns"):
        time = pa.field("time", pa.timestamp("us", "UTC"))
        tables = (
            table.cast(table.schema.set(table.schema.get_field_index("time"), time)) for table in tables
        )
    _write_tables(pyarrow.parquet.ParquetWriter, tables, path)


def write_csv(result: xr.Dataset, stage: str, path: Path) -> None:
    """Write a stage as CSV, with ISO dates, and text that a spreadsheet will not run as a formula."""
    unit = date_unit(result)

    def format_column(column: Any) -> Any:
        """Turn dates into ISO text, escape other text, and leave numbers as they are."""
        if unit and pa.types.is_timestamp(column.type):
            return pa.array(format_iso(column.to_numpy(), unit), pa.string())
        return _escape_formulas(column) if pa.types.is_large_string(column.type) else column

    tables = (
        pa.table(list(map(format_column, table.columns)), table.column_names)
        for table in _iter_tables(result, stage)
    )
    _write_tables(pyarrow.csv.CSVWriter, tables, path)


def _write_tables(writer_type: Any, tables: Iterator[pa.Table], path: Path) -> None:
    """Write tables of one schema to a file, with a pyarrow writer of the class `writer_type`."""
    first = next(tables)
    with path.open("wb") as file, writer_type(file, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def _escape_formulas(text: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula, but not before a plain -5."""
    marked = pc.replace_substring_regex(text, r"^(\s*[=+@＝＋－＠-]|[\t\r])", r"'\1", max_replacements=1)
    return pc.if_else(pc.match_substring_regex(text, r"^-\d+(\.\d+)?$"), text, marked)


def _iter_tables(result: xr.Dataset, stage: str) -> Iterator[pa.Table]:
    """Yield the exported table one segment at a time, without padding."""
    names = [*(f"{stage}_{name}" for name in (*_STORED, *POSITION)), "observed", "added"]
    names += [f"observed_{axis}" for axis in POSITION]
    ids, messages = _to_arrow(get_ids(result)), {k: _to_arrow(v) for k, v in get_messages(result).items()}
    for start, segment in iter_segments(result, [name for name in names if name in result.variables]):
        has_time = segment["time"].notnull().values
        tracks = start + np.nonzero(has_time)[0]
        columns = {
            name: _to_arrow(array.values[has_time]) for name, array in _build_columns(segment, stage).items()
        }
        texts = {name: values.take(tracks) for name, values in messages.items()}
        yield pa.table({"trajectory": ids.take(tracks), **columns, **texts})


def _build_columns(segment: xr.Dataset, stage: str) -> dict[str, xr.DataArray]:
    """Return a segment's exported columns by name, each on (trajectory, step).

    Each name from the model gets a suffix, so that none can clash with another column's.
    """
    model, columns = lookup.get_model(segment), {"time": segment["time"]}
    columns |= {axis: segment[f"{stage}_{axis}"] for axis in POSITION if f"{stage}_{axis}" in segment}
    by_state = {"mean": segment[f"{stage}_mean"], "sd": summaries.standard_deviation(segment, stage)}
    if has_posterior(segment, stage):
        bounds = posterior.interval(segment, stage=stage)
        by_state |= {bound: bounds.sel(bound=bound) for bound in ("lower", "upper")}
    for state in model.states:
        columns |= {f"{state}_{name}": array.sel(state=state) for name, array in by_state.items()}
    observed = lookup.get_variable(segment, "observed")
    columns |= {
        f"{axis}_observed": segment[f"observed_{axis}"] for axis in POSITION if f"observed_{axis}" in segment
    }
    columns |= {f"{name}_observed": observed.sel(observation=name) for name in observed["observation"].values}
    if len(model.measurement.names) > 1 and f"{stage}_measurement_probability" in segment:
        probabilities = segment[f"{stage}_measurement_probability"].drop_isel(
            measurement_component=model.nominal_measurement
        )
        probability = probabilities.sum("measurement_component", skipna=False).clip(max=1)
        columns["outlier_probability"] = probability.where(observed.notnull().any("observation"))
    return columns | ({"added": segment["added"] == 1} if "added" in segment else {})


def _to_arrow(values: Any) -> Any:
    """Convert a numpy vector to Arrow, with dates in UTC and NaN as null."""
    kinds = {"M": pa.timestamp("ns", "UTC"), "O": pa.large_string(), "U": pa.large_string()}
    return pa.array(values, kinds.get(values.dtype.kind), from_pandas=True)
