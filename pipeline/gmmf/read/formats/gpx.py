"""GPX 1.0 and 1.1: a row for each point, and a trajectory for each track."""

import codecs
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any
from xml.sax import SAXParseException
from xml.sax.handler import ContentHandler

import defusedxml.sax
import pandas as pd

from gmmf.errors import DataError
from gmmf.model.schema import DataSection
from gmmf.read.cells.cells import Cells, factorize_text, locator
from gmmf.read.cells.times import read_times
from gmmf.read.formats.input_file import InputFile
from gmmf.read.formats.records import from_records, number_or_text, position_names
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.table.decoding import to_utf8
from gmmf.read.table.input_table import InputTable

_LAYERS = {"trkpt": "tracks", "rtept": "routes", "wpt": "waypoints"}
_ID_COLUMN = "trajectory"
_XML_ROOT = re.compile(r"(?:<\?.*?\?>|<!--.*?-->|<![^>]*>|[\s\]>])*+<(?:[\w.-]+:)?([\w.-]+)[\s/>]", re.DOTALL)
"""Skips an XML declaration, comments and a DOCTYPE, and captures the name of the first element."""


@dataclass
class _GpxTrack:
    """One track or route of a GPX file, or all its waypoints."""

    name: str = ""
    points: list[tuple[int, dict[str, Any]]] = field(default_factory=list)
    """Each point's line number, and its values by column name."""


class _GpxHandler(ContentHandler):
    """A SAX handler that collects a GPX file's points in `layers`, by layer and track.

    `position` has the column names for longitude and latitude. Namespace prefixes are removed and not
    resolved, since many writers never declare theirs.
    """

    _locator: Any

    def __init__(self, position: Sequence[str]) -> None:
        """Start with no tracks, routes or waypoints, outside any element."""
        self.position = position
        self.layers: dict[str, list[_GpxTrack]] = {"tracks": [], "routes": [], "waypoints": [_GpxTrack()]}
        self.path: list[str] = []
        self.text: list[str] = []
        self.track, self.depth = _GpxTrack(), 0
        """`depth` is that of the open point, if there is one."""
        self.point: dict[str, Any] = {}

    def startElement(self, name: str, attrs: Any) -> None:
        """Start a new track at a child of the root, and a new point at `trkpt`, `rtept` or `wpt`."""
        tag = name.rpartition(":")[2]
        self.path.append(tag)
        self.text = []
        if len(self.path) == 2:
            self.track = self.layers["waypoints"][0] if tag == "wpt" else _GpxTrack()
            if tag in ("trk", "rte"):
                self.layers[_LAYERS[f"{tag}pt"]].append(self.track)
        if tag in _LAYERS and not self.depth and "extensions" not in self.path:
            longitude, latitude = self.position
            self.point = {longitude: number_or_text(attrs.get("lon", ""))}
            self.point[latitude] = number_or_text(attrs.get("lat", ""))
            self.track.points.append((self._locator.getLineNumber(), self.point))
            self.depth = len(self.path)

    def characters(self, content: str) -> None:
        """Collect the text of the current element, which may arrive in several calls."""
        self.text.append(content)

    def endElement(self, name: str) -> None:
        """Close the point, or store the element's text as a value of the point or as the track's name."""
        text, self.text = "".join(self.text).strip(), []
        if len(self.path) == self.depth:
            self.depth = 0
        elif self.depth and text and "link" not in self.path:
            tag = self.path[-1]
            self.point.setdefault(tag, text if tag in ("time", "name") else number_or_text(text))
        elif self.path[1:] in (["trk", "name"], ["rte", "name"]):
            self.track.name = " ".join(text.split())
        self.path.pop()


def xml_root(text: str) -> str:
    """Return the name of the XML element that opens the text, without its prefix, or "" if none does."""
    match = _XML_ROOT.match(text)
    return match[1] if match else ""


def matches(file: InputFile) -> bool:
    """Return whether the file is XML with the root element `gpx`."""
    return xml_root(file.ends[0]).lower() == "gpx"


def read(file: InputFile, request: Request, notes: Notes) -> InputTable:
    """Read the points of one layer (tracks, routes or waypoints), with a column of their tracks' names."""
    path = file.path
    tracks = _choose_layer(_parse(file.pop_content(), path, request, notes), path, request.data.layer, notes)
    rows = [
        (line, point | {_ID_COLUMN: label})
        for label, track in zip(_track_ids(tracks, file.default_id), tracks, strict=True)
        for line, point in track.points
    ]
    timed = [(line, point) for line, point in rows if "time" in point]
    if timed and request.data.time != "":
        notes.count("GPX points with no time dropped", len(rows) - len(timed))
        rows = timed
    lines, points = zip(*rows, strict=True)
    table = from_records(str(path), points, locator(f"{path}, line", lines), request.data)

    @cache
    def cells_at(i: int) -> Cells:
        """Return a column, with the times already parsed."""
        cells = table.cells_at(i)
        if cells.name != "time":
            return cells
        # GPX defines its times as UTC. The model's time_format and time_zone are for its other files.
        return cells.with_values(read_times(cells, DataSection(), notes))

    roles = {"trajectory": _ID_COLUMN} | ({"time": "time"} if "time" in table.names else {})
    return replace(table, cells_at=cells_at, fixed_roles=roles)


def check_track_names(tables: Sequence[InputTable], request: Request) -> None:
    """Refuse GPX files in which different tracks have the same name and overlap in time.

    Tracks of one name are joined into one trajectory. That suits a journey split over files, but devices give
    every track a default name such as `ACTIVE LOG`, which would mix two receivers' fixes. Points that are
    repeated exactly, as in a copy of a file, do not count as an overlap.
    """
    tables = [table for table in tables if table.fixed_roles == {"trajectory": _ID_COLUMN, "time": "time"}]
    if len(tables) < 2 or request.data.trajectory == "":
        return
    frames = []
    for table in tables:
        codes, names = factorize_text(table.cells(_ID_COLUMN))
        columns = {"time": table.cells("time").values, "longitude": table.cells_at(0).values}
        frames.append(pd.DataFrame({"name": pd.Index(names)[codes], **columns, "file": table.origin}))
    rows = pd.concat(frames).drop_duplicates(["name", "time", "longitude"])
    periods = rows.groupby(["name", "file"])["time"].agg(["min", "max"]).reset_index().sort_values("min")
    clashes = periods[periods["min"] < periods.groupby("name")["max"].shift()]
    for name, file in clashes[["name", "file"]].values:
        raise DataError(
            f"{file}: another file has a different track named {name!r} at the same time. Rename one, or set "
            '[data] trajectory = "" to make each file a trajectory.'
        )


def _parse(content: bytes, path: Path, request: Request, notes: Notes) -> dict[str, list[_GpxTrack]]:
    """Parse a GPX file, and return the tracks of each layer. XML entities are refused."""
    encoding = request.data.encoding
    if declared := re.match(rb"\s*<\?xml[^>]*encoding=.([\w-]+)", content):
        with suppress(LookupError):
            codec = codecs.lookup(declared[1].decode()).name
            # Files that say UTF-8 or UTF-16 often are not, and those two show in the bytes.
            encoding = None if codec.startswith(("utf", "ascii")) else codec
    data = request.data.model_copy(update={"encoding": encoding})
    text = re.sub(rb"\A(\s*)<\?xml[^>]*>", rb"\1", to_utf8(content, path, replace(request, data=data), notes))
    handler = _GpxHandler(position_names(request))
    try:
        defusedxml.sax.parseString(text, handler)
    except defusedxml.DefusedXmlException:
        raise DataError(
            f"{path}: it declares XML entities, which are not expanded. Remove its DOCTYPE."
        ) from None
    except SAXParseException as error:
        raise DataError(
            f"{path}, line {error.getLineNumber()}: this GPX is not well formed ({error.getMessage()}). "
            "Check that the file is whole."
        ) from None
    return handler.layers


def _choose_layer(
    layers: dict[str, list[_GpxTrack]], path: Path, requested: str | None, notes: Notes
) -> list[_GpxTrack]:
    """Return the non-empty tracks of the `requested` layer, or else of the first layer that has points."""
    filled = [layer for layer, tracks in layers.items() if any(track.points for track in tracks)]
    if not filled:
        raise DataError(f"{path}: this GPX has no points. Give a file with a track.")
    if requested and requested not in filled:
        raise DataError(
            f"{path}: it has no {requested!r}. Set [data] layer to {' or '.join(map(repr, filled))}."
        )
    layer = requested or filled[0]
    notes.add_detail("format", f"GPX {layer}")
    if not requested and filled != ["tracks"]:
        notes.add(f"The {layer} of a GPX file with {' and '.join(filled)} were read. [data] layer chooses.")
    return [track for track in layers[layer] if track.points]


def _track_ids(tracks: list[_GpxTrack], default_id: str) -> list[str]:
    """Return a distinct id for each track: its name, with ` (2)` after a repeat, or else the file's."""
    defaults = [f"{default_id}/{i}" for i in range(len(tracks))] if len(tracks) > 1 else [default_id]
    ids = [track.name or default for track, default in zip(tracks, defaults, strict=True)]
    taken, uses = set(ids), Counter[str]()
    for i, name in enumerate(ids):
        uses[name] += 1
        if uses[name] > 1:
            while f"{name} ({uses[name]})" in taken:
                uses[name] += 1
            ids[i] = f"{name} ({uses[name]})"
    return ids
