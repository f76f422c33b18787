"""Exporting each trajectory's mean path as GeoJSON or GPX."""

import json
import re
from collections.abc import Iterator
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple, TextIO
from xml.sax.saxutils import escape

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis.export.segments import date_unit, format_iso, get_ids, get_messages, iter_segments
from gmmf.array_types import Floats
from gmmf.errors import GmmfError
from gmmf.result.definition import VERSION
from gmmf.tracks.geographic import POSITION

_POINTS_PER_WRITE = 10_000
"""How many points are turned into text at once."""
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class _MeanPath(NamedTuple):
    """One trajectory's mean positions, with its id, its times, and its texts from `get_messages`."""

    id: Any
    messages: dict[str, str]
    time: NDArray[Any]
    points: Floats
    """(rows, 2): longitude and latitude, on the rows that have an estimate."""


def write_geojson(result: xr.Dataset, stage: str, path: Path) -> None:
    """Write a stage as a GeoJSON collection, with one feature for each trajectory."""
    unit = date_unit(result)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        for i, track in enumerate(_iter_paths(result, stage)):
            times = np.r_[track.time[:1], track.time[-1:]]
            start, end = (format_iso(times, unit) if unit else times).tolist() or (None, None)
            properties = {"trajectory": track.id, "start": start, "end": end, **track.messages}
            text = json.dumps(properties, ensure_ascii=False)
            file.write(f'{"," if i else ""}\n{{"type": "Feature", "properties": {text}, "geometry": ')
            _write_geometry(file, track.points)
            file.write("}")
        file.write("\n]}\n")


def write_gpx(result: xr.Dataset, stage: str, path: Path) -> None:
    """Write a stage as GPX 1.1, with one track for each trajectory, split where it crosses the date line."""
    unit = date_unit(result)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write('<?xml version="1.0" encoding="UTF-8"?>\n')
        file.write(
            f'<gpx version="1.1" creator="gmmf {VERSION}" xmlns="http://www.topografix.com/GPX/1/1">\n'
        )
        for track in _iter_paths(result, stage):
            description = "\n".join(filter(None, track.messages.values()))
            file.write(f"<trk>{_xml_element('name', str(track.id))}{_xml_element('desc', description)}\n")
            # GPX has a longitude of -180, but none of 180.
            points = np.minimum(track.points, 180 - 1e-9)
            # A point on the date line would be taken for a fix, so segments only stop short of it.
            for start, stop in pairwise(
                [0, *_date_line_crossings(points), len(points)] if len(points) else []
            ):
                file.write("<trkseg>\n")
                for rows in _slices(start, stop):
                    times = format_iso(track.time[rows], unit).tolist() if unit else [""] * len(points[rows])
                    file.writelines(
                        f'<trkpt lat="{y:.9f}" lon="{x:.9f}">{time and f"<time>{time}</time>"}</trkpt>\n'
                        for (x, y), time in zip(points[rows].tolist(), times, strict=True)
                    )
                file.write("</trkseg>\n")
            file.write("</trk>\n")
        file.write("</gpx>\n")


def cut_at_date_line(points: Floats) -> list[Floats]:
    """Split a path of (longitude, latitude) into lines that do not cross the date line.

    Each has two points or more. Where the path crosses, one line ends on the edge of the map and the next
    starts on the other edge.
    """
    points, on_edge = points.copy(), np.abs(points[:, 0]) == 180
    # A point on the edge stays on the side that the path came from.
    last = np.maximum.accumulate(np.where(on_edge, np.argmin(on_edge), np.arange(len(points))))
    points[on_edge, 0] = np.copysign(180, points[last[on_edge], 0])
    lines = np.split(points, _date_line_crossings(points))
    for i in range(1, len(lines)):
        (x0, y0), (x1, y1) = lines[i - 1][-1], lines[i][0]
        edge = np.copysign(180, x0)
        y = y0 + (y1 - y0) * (edge - x0) / (x1 + 2 * edge - x0)
        if x0 != edge:
            lines[i - 1] = np.r_[lines[i - 1], [[edge, y]]]
        lines[i] = np.r_[[[-edge, y]], lines[i]]
    return lines


def _date_line_crossings(points: Floats) -> NDArray[np.intp]:
    """Return the rows whose shortest way from the previous row crosses the date line."""
    return np.flatnonzero(np.abs(np.diff(points[:, 0])) > 180) + 1


def _write_geometry(file: TextIO, points: Floats) -> None:
    """Write a path as a GeoJSON geometry: null, a Point, a LineString, or a MultiLineString if it is cut."""
    if len(points) < 2:
        file.write(json.dumps({"type": "Point", "coordinates": points[0].tolist()} if len(points) else None))
        return
    lines = cut_at_date_line(points)
    kind, depth = ("LineString", 1) if len(lines) == 1 else ("MultiLineString", 2)
    file.write(f'{{"type": "{kind}", "coordinates": {"[" * depth}')
    for i, line in enumerate(lines):
        file.write("], [" if i else "")
        for rows in _slices(0, len(line)):
            file.write((", " if rows.start else "") + json.dumps(line[rows].tolist())[1:-1])
    file.write("]" * depth + "}")


def _iter_paths(result: xr.Dataset, stage: str) -> Iterator[_MeanPath]:
    """Yield each trajectory's mean path in turn, or raise a `GmmfError` if the result is not geographic."""
    names = [f"{stage}_{axis}" for axis in POSITION]
    if not set(names) <= set(result.variables):
        raise GmmfError(
            "this result has no longitude and latitude to put on a map. Export it as .csv or .parquet, "
            "or run a model with [data.geographic] and the states east and north."
        )

    def iter_rows() -> Iterator[tuple[int, NDArray[Any], Floats]]:
        """Yield the index, times and points of each trajectory in each segment."""
        for start, segment in iter_segments(result, names):
            points = np.stack([segment[name].values for name in names], axis=-1, dtype=np.float64).round(9)
            for i, (time, track_points) in enumerate(zip(segment["time"].values, points, strict=True), start):
                known = np.isfinite(track_points).all(axis=1)
                yield i, time[known], track_points[known]

    ids, messages = get_ids(result).tolist(), get_messages(result)
    for i, items in groupby(iter_rows(), lambda item: item[0]):
        _, times, points = zip(*items, strict=True)
        track_messages = {name: str(texts[i]) for name, texts in messages.items()}
        yield _MeanPath(ids[i], track_messages, np.concatenate(times), np.concatenate(points))


def _slices(start: int, stop: int) -> Iterator[slice]:
    """Split a range of rows into slices of at most `_POINTS_PER_WRITE`."""
    return (
        slice(first, min(first + _POINTS_PER_WRITE, stop)) for first in range(start, stop, _POINTS_PER_WRITE)
    )


def _xml_element(tag: str, text: str) -> str:
    """Return an XML element with its text escaped, or "" if there is no text."""
    return f"<{tag}>{escape(_NOT_XML.sub(' ', text))}</{tag}>" if text else ""
