"""Decoding stored values by the CF conventions: fill values, valid ranges, packing and times."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cftime
import numpy as np
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.model.schema import DataSection
from gmmf.read.cells import times, timestamps
from gmmf.read.cells.cells import Cells, Locator, cell_text, from_array
from gmmf.read.netcdf import time_units
from gmmf.read.netcdf.stores import VariableInfo
from gmmf.read.notes import Notes

_UNWRITTEN = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
"""What NetCDF gives for a value that was never written, where no _FillValue is set. Bytes have none.

The format fixes these values. They are listed here so that reading data in memory does not load HDF5.
"""


def _numeric_attrs(array: VariableInfo, *keys: str) -> list[Any]:
    """Return all the numbers in these attributes, including any written as text, such as `"-999.f"`."""
    numbers = []
    for value in (value for key in keys if key in array.attrs for value in np.ravel(array.attrs[key])):
        with suppress(ValueError):
            is_number = isinstance(value, np.number)
            numbers.append(value if is_number else np.float64(cell_text(value).rstrip("fF")))
    return numbers


def _first_number(array: VariableInfo, key: str, default: float) -> Any:
    """Return the first number in an attribute, or `default` if it has none."""
    return next(iter(_numeric_attrs(array, key)), default)


def is_fill_value(raw: NDArray[Any], array: VariableInfo) -> NDArray[np.bool_]:
    """Return a mask of the stored numbers that equal `missing_value`, or `_FillValue` or else its default."""
    fills = _numeric_attrs(array, "_FillValue", "missing_value")
    if "_FillValue" not in array.attrs and raw.dtype.str[1:] in _UNWRITTEN:
        fills.append(raw.dtype.type(_UNWRITTEN[raw.dtype.str[1:]]))
    mask = np.zeros(raw.shape, bool)
    with np.errstate(over="ignore"):
        for fill in (fill for fill in fills if fill == fill):
            # The attribute and the values may differ in precision: -999.9 is two different floats.
            is_single = raw.dtype.kind == "f" and "f4" in (raw.dtype.str[1:], fill.dtype.str[1:])
            mask |= raw.astype("f4", copy=False) == np.float32(fill) if is_single else raw == fill
    return mask


def unpack(
    raw: NDArray[Any], array: VariableInfo, locate: Locator = str, notes: Notes | None = None
) -> Cells:
    """Decode a variable's flat stored values as `raw * scale_factor + add_offset`, NaN or "" where missing.

    The valid range is applied only if `notes` is given, where the values outside it are counted.
    """
    if raw.dtype.kind not in "fiu":
        for fill in (array.attrs[key] for key in ("_FillValue", "missing_value") if key in array.attrs):
            if raw.dtype.kind in "OSU" and isinstance(fill, str | bytes):
                raw = np.where((raw == fill) | (raw == cell_text(fill)), raw.dtype.type(""), raw)
        return from_array(raw, array.name, locate)
    missing = is_fill_value(raw, array)
    values = raw = raw.astype(raw.dtype.newbyteorder("="), copy=False)
    if array.stored:
        missing |= _missing_as_stored(raw, array.stored, notes)
    if _is_unsigned(array):
        values = raw = raw.view(f"u{raw.itemsize}")
    scale, offset = _scale_and_offset(array)
    if (scale, offset) != (1, 0):
        values = raw.astype(np.float64) * scale + offset
    if notes is not None:
        invalid = _outside_valid_range(raw, values, array) & ~missing
        notes.count(
            f"Values of {array.name!r} outside its valid range, read as missing", np.count_nonzero(invalid)
        )
        missing |= invalid
    return Cells(np.where(missing, np.nan, values) if missing.any() else values, array.name, locate)


def _is_unsigned(array: VariableInfo) -> bool:
    """Return whether signed integers stand for unsigned ones, which classic NetCDF has no type for."""
    return array.text_attr("_Unsigned").lower() == "true" and array.dtype.kind == "i"


def _scale_and_offset(array: VariableInfo) -> tuple[float, float]:
    """Return `scale_factor` and `add_offset`, by default 1 and 0. A scale of zero counts as absent."""
    return float(_first_number(array, "scale_factor", 1)) or 1, float(_first_number(array, "add_offset", 0))


def _missing_as_stored(values: NDArray[Any], stored: VariableInfo, notes: Notes | None) -> NDArray[np.bool_]:
    """Return a mask of the values decoded by xarray that would be missing if read from the file directly.

    xarray applies neither valid ranges nor default fill values, so its numbers are packed again to test them.
    """
    scale, offset = _scale_and_offset(stored)
    raw = (values.astype(np.float64) - offset) / scale
    kind = np.dtype(f"u{stored.dtype.itemsize}") if _is_unsigned(stored) else stored.dtype
    fits = np.isfinite(raw)
    if kind.kind in "iu":
        raw = np.round(raw)
        fits = (raw >= np.iinfo(kind).min) & (raw < np.iinfo(kind).max + 1.0)
    missing = np.zeros(values.shape, bool)
    missing[fits] = np.isnan(unpack(raw[fits].astype(kind).view(stored.dtype), stored, str, notes).values)
    return missing


def _outside_valid_range(raw: NDArray[Any], unpacked: NDArray[Any], array: VariableInfo) -> NDArray[np.bool_]:
    """Return a mask of the values outside `valid_range`, or `valid_min` and `valid_max`."""
    bounds = _numeric_attrs(array, "valid_range")
    if len(bounds) != 2:
        bounds = [_first_number(array, "valid_min", -np.inf), _first_number(array, "valid_max", np.inf)]
    if _is_unsigned(array):
        # The bounds are stored as the values are, so a large one looks negative.
        bounds = [int(end) % 256**raw.itemsize if isinstance(end, np.integer) else end for end in bounds]
    low, high = bounds
    if not low < high or (low, high) == (-np.inf, np.inf):
        return np.zeros(raw.shape, bool)
    if (low, high) in ((-180, 180), (0, 360)) and "east" in array.text_attr("units").lower():
        low, high = -180, 360  # Files often declare one convention for longitude and use the other.
    # CF gives the range in stored units, but a float range on packed integers can only be unpacked.
    has_float_bounds = any(isinstance(bound, np.floating) and np.isfinite(bound) for bound in bounds)
    values = unpacked if has_float_bounds and raw.dtype.kind != "f" else raw
    if values.dtype == np.float32:
        low, high = np.clip([low, high], -3e38, 3e38).astype(np.float32)
    return (values < low) | (values > high)


def unpack_times(
    raw: NDArray[Any],
    array: VariableInfo,
    locate: Locator,
    data: DataSection,
    notes: Notes,
    track_indices: Callable[[], NDArray[np.int64]] | None = None,
) -> NDArray[Any]:
    """Decode a time variable's flat stored values, by its CF units if it has any, and else by `read_times`.

    `track_indices` returns each value's trajectory, as in `Cells`.
    """
    units, calendar = array.text_attr("units"), array.text_attr("calendar").lower()
    if raw.dtype.kind == "O" and (object_units := time_units.cftime_units(raw)):
        (units, calendar), dates = object_units, raw
        raw = np.full(len(dates), np.nan)
        raw[dates == dates] = cftime.date2num(dates[dates == dates], units, calendar)
    cells, missing = replace(unpack(raw, array, locate), track_indices=track_indices), None
    is_packed = bool(_numeric_attrs(array, "scale_factor", "add_offset"))
    if raw.dtype.kind in "iu" and raw.itemsize == 8 and not is_packed:
        # Beside NaN these would be floats, which cannot hold every digit of a count of nanoseconds.
        missing = is_fill_value(raw, array) | (raw == np.iinfo(np.int64).min)
        cells = cells.with_values(np.where(missing, raw[missing.argmin()], raw) if missing.any() else raw)
        if missing.all():
            cells = cells.with_values(np.full(len(raw), np.nan))
    numeric = not cells.is_text and cells.values.dtype.kind in "fiu"
    if numeric and time_units.has_origin(units):
        try:
            decoded = time_units.decode_times(cells, units, calendar, data)
        except DataError:
            # A model's time_format is mostly meant for its tables, so it only replaces units that fail.
            if data.time_format not in timestamps.EPOCHS:
                raise
            decoded = times.read_times(cells, data, notes)
    else:
        decoded = times.read_times(cells, data, notes)
    return timestamps.mask_times(decoded, missing) if missing is not None and missing.any() else decoded
