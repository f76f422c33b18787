"""How a result's variables are stored, and the attributes that a result carries in memory and on disk."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.kernels.cusum import MONITOR_SIZE
from gmmf.model import Model, cache_per_model
from gmmf.result.variables import FORMAT, ROW, Variable, labels, variables

VERSION = version("gmmf")
COORDINATES = ("time", "observed_longitude", "observed_latitude")
"""The variables that say when and where a row is."""
NO_DATE = np.iinfo(np.int64).min
DATES = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
"""Dates are stored as whole nanoseconds, so that a time read back is the very same."""


class Origin(NamedTuple):
    """The name and the SHA-256 digest of an input file that a result's rows came from."""

    name: str
    sha256: str


class Field(NamedTuple):
    """A variable as it is stored: its dimensions, NetCDF type, fill value and attributes."""

    dims: tuple[str, ...]
    dtype: str
    fill: Any
    attrs: dict[str, Any]

    @property
    def on_rows(self) -> bool:
        """Whether the variable's first dimensions are (trajectory, step)."""
        return self.dims[:2] == ROW

    @property
    def on_components(self) -> bool:
        """Whether the variable has a value for each mixture component of a row."""
        return self.dims[2:3] == ("component",)

    def stored(self, values: NDArray[Any]) -> NDArray[Any]:
        """Convert `values` to the stored type, with the fill value for what is missing."""
        if values.dtype.kind == "M":
            return values.astype("M8[ns]", copy=False).view(np.int64)
        if values.dtype.kind == "f" and np.dtype(self.dtype).kind != "f":
            values = np.where(np.isnan(values), self.fill, values)
        with np.errstate(over="ignore"):
            return values.astype(self.dtype, copy=False)


@dataclass(frozen=True)
class Definition:
    """The dimensions, variables, labels and attributes of a result, which are all known before filtering."""

    sizes: dict[str, int]
    fields: dict[str, Field]
    known: dict[str, NDArray[Any]]
    """The values of the labels and the units."""
    attrs: dict[str, Any]

    @property
    def row_bytes(self) -> int:
        """The bytes that one row takes in memory, if every component slot is used."""
        on_rows = (field for field in self.fields.values() if field.on_rows)
        return 8 * sum(math.prod(self.sizes[dim] for dim in field.dims[2:]) for field in on_rows)


def definition_of(
    model: Model,
    ids: NDArray[Any],
    steps: int,
    *,
    dates: bool,
    smooth: bool,
    origins: Sequence[Origin] = (),
    notes: Sequence[str] = (),
) -> Definition:
    """Return the definition of a result of `model` with these trajectory `ids` and at most `steps` rows in
    each.

    `dates` says whether the times are dates. `origins` and `notes` go into the global attributes.
    """
    blank = blank_definition(model, ids.dtype, dates=dates, smooth=smooth)
    files = _lines(f"{origin.sha256}  {origin.name}" for origin in origins)
    return Definition(
        blank.sizes | {"trajectory": len(ids), "step": steps},
        dict(blank.fields),
        {name: values.copy() for name, values in blank.known.items()} | {"trajectory": ids},
        blank.attrs | {"gmmf_sources": files, "gmmf_notes": _lines(notes)},
    )


@cache_per_model
def blank_definition(model: Model, id_dtype: np.dtype[Any], *, dates: bool, smooth: bool) -> Definition:
    """Return the definition of a result of `model` that has no trajectories.

    `dates` says whether its times are dates, and `smooth` whether the run smooths.
    """
    known = {"trajectory": np.empty(0, id_dtype)}
    known |= {dim: np.array(names, object) for dim, names in labels(model).items()}
    sizes = {dim: len(names) for dim, names in known.items()} | {"step": 0, "monitor_cell": MONITOR_SIZE}
    if model.spec.output.store == "mixtures":
        sizes["component"] = model.component_slots(smooth=smooth)
    fields = {dim: label_of(dim, names) for dim, names in known.items()}
    for dim in ("state", "observation", "input"):
        units = np.array([model.spec.units.get(name, "") for name in known.get(dim, ())], object)
        if any(units):
            known[f"{dim}_units"] = units
            fields[f"{dim}_units"] = _label(dim, units, f"units of each {dim}")
    declared = variables(model, smooth=smooth)
    coordinates = [name for name in COORDINATES if name in declared]
    for name, variable in declared.items():
        fields[name] = _field(variable, [] if name in coordinates else coordinates)
    attrs = {"long_name": fields["time"].attrs["long_name"]}
    if dates:
        attrs |= {"standard_name": "time", "units_metadata": "leap_seconds: none", **DATES}
    fields["time"] = Field(ROW, "i8" if dates else "f8", NO_DATE if dates else np.nan, attrs)
    return Definition(sizes, fields, known, _global_attrs(model, smooth))


def label_of(dim: str, names: NDArray[Any]) -> Field:
    """Return the field of the coordinate that holds the `names` along the dimension `dim`."""
    return _label(dim, names, f"name of the {dim.rstrip('2').replace('_', ' ')}")


def _label(dim: str, values: NDArray[Any], long_name: str) -> Field:
    """Return the field of a variable on `dim` alone. Text is stored as an array of characters."""
    dtype = "char" if values.dtype.kind in "OUT" else values.dtype.str[1:]
    return Field((dim,), dtype, None, {"long_name": long_name})


def _field(variable: Variable, coordinates: list[str]) -> Field:
    """Return how a declared variable is stored. One on rows gets a fill value and `coordinates`."""
    attrs = {"long_name": variable.long_name, **dict(variable.attrs)}
    if variable.dims[:2] != ROW:
        return Field(variable.dims, variable.dtype, None, attrs)
    fill = np.nan if variable.dtype.startswith("f") else -1
    placed = {"coordinates": " ".join(coordinates)} if coordinates else {}
    return Field(variable.dims, variable.dtype, fill, placed | attrs)


def _global_attrs(model: Model, smooth: bool) -> dict[str, Any]:
    """Return a result's global attributes, which include the model's text and its tables' digests."""
    files = [f"{table.sha256}  {table.section.file}" for table in model.tables if table.section.file]
    return {
        "Conventions": "CF-1.11",
        "title": f"Gaussian mixture {'smoother' if smooth else 'filter'} estimates",
        "history": f"made by gmmf {VERSION}",
        "gmmf_format": np.int32(FORMAT),
        "gmmf_version": VERSION,
        "gmmf_model": model.to_toml(),
        "gmmf_sources": "",
        "gmmf_notes": "",
    } | ({"gmmf_tables": _lines(files)} if files else {})


def _lines(texts: Iterable[str]) -> str:
    """Join texts into one attribute, with a line for each."""
    return "\n".join(one_line(text) for text in texts)


def one_line(text: str) -> str:
    """Escape `text` so that it is valid UTF-8 with no line break, which a file's name need not be."""
    return text.encode(errors="backslashreplace").decode().replace("\n", "\\n").replace("\0", "")


def origin_of(path: Path) -> Origin:
    """Return an input's name and SHA-256 digest.

    A folder, such as a Zarr store, has the digest of a list of its files and their digests.
    """
    if path.is_dir():
        files = sorted(file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file())
        listing = _lines(f"{origin_of(path / name).sha256}  {name}" for name in files)
        return Origin(one_line(path.resolve().name), hashlib.sha256(listing.encode()).hexdigest())
    with path.open("rb") as file:
        return Origin(one_line(path.name), hashlib.file_digest(file, "sha256").hexdigest())


def origins_in(attrs: Mapping[Any, Any]) -> list[Origin]:
    """Return the input files that a result's attribute `gmmf_sources` lists."""
    lines = (line.partition("  ") for line in str(attrs.get("gmmf_sources", "")).split("\n") if line)
    return [Origin(name, sha256) for sha256, _, name in lines]
