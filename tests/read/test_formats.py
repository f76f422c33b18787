"""JSON Lines, layers of points, and the formats that are only named."""

import io
import json
import sqlite3
import sys
import zipfile
from contextlib import closing
from types import SimpleNamespace

import geopandas
import numpy as np
import pandas as pd
import pytest

from gmmf import DataError
from gmmf.read.formats import registry
from gmmf.read.formats.records import from_records
from gmmf.read.sources import open_source
from tests.read.reading import listed, model_of, noted, read, write

MAP = model_of("east", "north", "depth", geographic={})
CLEAN = """id,time,lon,lat,depth
007,2024-01-01T00:00:00Z,15.5,52.25,1.125
007,2024-01-01T00:00:01.5Z,,,2
b,2024-01-01T00:00:00Z,14.75,53,
"""


def layer(crs=4326):
    frame = pd.read_csv(io.StringIO(CLEAN), dtype={"id": str})
    points = geopandas.points_from_xy(frame.pop("lon"), frame.pop("lat"))
    points[1] = None
    frame["time"] = pd.to_datetime(frame["time"], format="ISO8601").dt.tz_convert("+02:00")
    return geopandas.GeoDataFrame(frame, geometry=points, crs=4326).to_crs(crs)


def saved(frame, path, **options):
    frame.to_file(path, **options)
    return path


def test_json_lines_give_the_rows_of_their_csv(tmp_path):
    text = """# logger 3
{"id": "007", "ns": 1704067200000000001, "fix": {"y": 1.125}, "v": [1, 2]}

// restarted
{"fix": null, "ns": 1704067200000000002, "id": "007", "v": [3, "4"], "more": true}
{"id": 7, "ns": 1704067200000000003, "fix": {"y": "n/a"}}
{"id": 7, "ns": 17040"""
    clean = "id,ns,fix.y,v.1\n007,1704067200000000001,1.125,2\n007,1704067200000000002,,4\n"
    clean += "7,1704067200000000003,,\n"
    data = {"columns": {"y": "fix.y", "w": "v.1"}, "time": "ns", "time_format": "epoch_ns"}
    source = open_source(write(tmp_path, text, "data.jsonl"), model_of("y", "w", decimal=",", **data))
    assert listed(source) == read(write(tmp_path, clean), model_of("y", "w", **data))
    assert noted(source, "line 7 is cut short")


@pytest.mark.parametrize("crs", [4326, 32633, 3035])
@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "geojsonl", None])
def test_points_give_the_rows_of_their_csv(tmp_path, suffix, crs):
    given = saved(layer(crs), tmp_path / f"data.{suffix}") if suffix else layer(crs)
    found, expected = (open_source(data, MAP).read_all() for data in (given, write(tmp_path, CLEAN)))
    assert found.ids.tolist() == expected.ids.tolist()
    np.testing.assert_array_equal(found.time, expected.time)
    for name, values in expected.columns.items():
        np.testing.assert_allclose(found.columns[name], values, atol=1e-4)


def test_x_and_y_are_in_the_system_of_the_layer(tmp_path):
    paths = [saved(layer(crs), tmp_path / f"{crs}.geojson") for crs in (32633, 3035)]
    assert read(paths[0], model_of())["b"][0][1] == pytest.approx(layer(32633).geometry.y[2])
    with pytest.raises(DataError, match="x and y would mix"):
        read(paths, model_of())


def test_a_file_goes_by_its_points_and_a_frame_by_its_columns(tmp_path):
    frame, model = layer().assign(lat=1.0), model_of("lat")
    assert read(frame, model)["b"][0][1] == 1
    assert read(saved(frame, tmp_path / "a.geojson"), model)["b"][0][1] == 53
    with pytest.raises(DataError, match=r"coordinate system \(none\)"):
        read(layer().set_crs(None, allow_override=True), MAP)


def test_a_layer_is_chosen_and_never_guessed(tmp_path):
    path = saved(layer(32633).set_geometry(layer(32633).buffer(9)), tmp_path / "a.gpkg", layer="zones")
    saved(layer(), path, layer="tags")
    with closing(sqlite3.connect(path)) as database:
        database.execute("pragma journal_mode = wal")
    assert list(read(path, MAP)) == ["007", "b"]
    saved(layer()[2:], path, layer="boats")
    assert list(read(path, model_of("depth", layer="boats"))) == ["b"]
    with pytest.raises(DataError, match=r"\[data\] layer.*'boats' \(Point\)"):
        read(path, MAP)
    with pytest.raises(DataError, match="layer 'zones', row 1: this is a Polygon"):
        read(path, model_of("depth", layer="zones"))


def test_a_missing_library_comes_with_its_command(tmp_path, monkeypatch):
    path = saved(layer(), tmp_path / "a.gpkg")
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(DataError, match="GeoPackage.*pip install pyogrio shapely"):
        read(path, MAP)


def features(geometry, **more):
    feature = {"type": "Feature", "properties": {"y": 1}, "geometry": geometry}
    return json.dumps({"type": "FeatureCollection", "features": [feature], **more}, indent=1)


def archive(*names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as made:
        for name in names:
            made.writestr(name, "t,y\n1,2\n")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            features({"type": "LineString", "coordinates": [[0, 0], [1, 1]]}),
            "feature 1: this is a LineString",
        ),
        (features(None, crs={"type": "link", "properties": {"href": "a.prj"}}), "does not name one system"),
        (features({"type": "Point", "coordinates": 3}), "feature 1: this JSON is not laid out"),
        (features(None)[:-9] + "}}", "not well formed"),
        ('[\n["t", "y"],\n[1, 2]\n]', "neither JSON Lines nor GeoJSON"),
        ('{"y": [1, 2, 3, 4, 5]}', "neither JSON Lines nor GeoJSON"),
        ('{"y": 1}\n{"y": \n{"y": 3}\n', "line 2: this is not one whole JSON object"),
        ('<?xml version="1.0"?>\n<kml>\nt,y\n1,2\n</kml>', "this is KML"),
        ("<!DOCTYPE html>\n<html>\n</html>\n", "a web page"),
        (b"SQLite format 3\0" + bytes(99), "no GeoPackage"),
        (b"SQLite format 3\0gpkg_contents" + bytes(99), "cannot be read as a GeoPackage"),
        (b"\x0e\x10\x00\x08\0\0\0\0.FIT\0\0", "a FIT activity"),
        (b"%PDF-1.4\nt,y\n1,2\n", "a PDF"),
        (archive("a.shp", "a.dbf"), "zipped shapefile"),
        (archive("a.csv", "b.csv"), "archive of 2 files"),
    ],
    ids=range(15),
)
def test_what_cannot_be_read_is_told_what_it_is(tmp_path, content, message):
    with pytest.raises(DataError, match=rf"data\.csv.*{message}"):
        read(write(tmp_path, content))


@pytest.mark.parametrize("title", ['{"logger": 3}\nt,y', "<Export>\nt,y", "[Data]\nt,y", "<T>,<Y>"])
def test_a_table_may_begin_like_json_or_xml(tmp_path, title):
    model = model_of(time="<T>", columns={"y": "<Y>"}) if "<T>" in title else model_of()
    assert read(write(tmp_path, f"{title}\n1,2\n"), model) == {"data": [(1, 2)]}


def test_a_new_format_needs_only_a_place_in_the_registry(tmp_path, monkeypatch):
    def read_pairs(file, request, notes):
        lines = file.content.decode().splitlines()[1:]
        records = [dict(pair.split("=") for pair in line.split()) for line in lines]
        return from_records(str(file.path), records, str, request.data)

    pairs = SimpleNamespace(matches=lambda file: file.content.startswith(b"PAIRS"), read=read_pairs)
    formats = [pairs, *registry.table_formats()]
    monkeypatch.setattr(registry, "table_formats", lambda: formats)
    path = write(tmp_path, "PAIRS\nid=a time=2 y=5\nid=a time=1 y=4\n")
    assert read(path) == {"a": [(1, 4), (2, 5)]}
