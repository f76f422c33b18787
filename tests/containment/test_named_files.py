"""Coordinate systems, databases, stored models and inboxes may not name other files."""

import sqlite3
from contextlib import closing

import geopandas
import h5py
import pandas as pd
import pytest
import shapely
import xarray as xr

import gmmf
from gmmf.report import write_report
from gmmf.resume.inbox import Inbox
from tests.analysis.built import walk
from tests.engine import runs
from tests.read.reading import model_of, read, write
from tests.resume.test_intake import drop, holds, look

WKT = (
    'PROJCS["a",GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]],PROJECTION["custom_proj4"],UNIT["metre",1],{}]'
)


@pytest.mark.parametrize(
    "text", ["+init={}:key", "+proj=merc +nadgrids=@{}", "+proj=pipeline +step +init={}:key"]
)
def test_a_projection_that_names_a_file_is_never_applied(tmp_path, text):
    private = write(tmp_path, "<key> +proj=merc +lon_0=77 +ellps=WGS84 <>\n", "private")
    model = walk(("east", "north"), data={"geographic": {"unit": "km"}})
    result = gmmf.smooth(pd.DataFrame({"time": [0, 1], "lon": [3, 3.01], "lat": 50.0}), model)
    result["projection"] = result["projection"].copy(data=[text.format(private)])
    gmmf.save(result, tmp_path / "result.nc")
    for use in (
        result.gmmf.plot_track,
        lambda: result.gmmf.sample_paths(1),
        lambda: write_report(tmp_path / "result.nc", tmp_path / "page.html"),
    ):
        with pytest.raises(gmmf.DataError, match="projection: gmmf did not make"):
            use()


def geopackage(folder, script):
    geopandas.GeoDataFrame({"y": [1.0]}, geometry=[shapely.Point(0, 0)], crs=32633).to_file(folder / "a.gpkg")
    with closing(sqlite3.connect(folder / "a.gpkg")) as database:
        database.executescript(script)
    return folder / "a.gpkg"


def with_system(folder, node):
    change = f"organization = 'NONE', definition = '{WKT.format(node)}'"
    return geopackage(folder, f"UPDATE gpkg_spatial_ref_sys SET {change} WHERE srs_id = 32633")


@pytest.mark.parametrize(
    "node",
    [
        'EXTENSION["PROJ4","+init={}:key"]',
        'EXTENSION["PROJ4","+proj=merc +nadgrids = @null,{}"]',
        'EXTENSION["PROJ4","+proj=merc +geoidgrids={}"]',
        'EXTENSION["PROJ4","+proj=pipeline +step +proj=tinshift +file={}"]',
        'EXTENSION["PROJ4_GRIDS","{}"]',
        'PARAMETERFILE["Latitude and longitude difference file","{}"]',
    ],
)
def test_a_coordinate_system_that_names_a_file_is_refused(tmp_path, node):
    private = write(tmp_path, "<key> +proj=merc +lon_0=77 +ellps=WGS84 <>\n", "private")
    with pytest.raises(gmmf.DataError, match=r"a\.gpkg: its coordinate system names another file"):
        read(with_system(tmp_path, node.format(private)), model_of("longitude"))


def test_the_null_grid_of_web_maps_names_no_file(tmp_path):
    path = with_system(
        tmp_path, 'EXTENSION["PROJ4","+proj=merc +R=6378137 +lon_0=9 +nadgrids=@null +wktext"]'
    )
    assert read(path, model_of("longitude"))["a"][0][1] == pytest.approx(9)


@pytest.mark.parametrize(
    ("kind", "definition"),
    [
        ("table", "VIRTUAL TABLE b USING VirtualText(''{}'', ''UTF-8'', 1, POINT, DOUBLEQUOTE, '','')"),
        ("view", "VIEW b AS SELECT length(BlobFromFile(''{}'')) AS y"),
        ("view", "VIEW b AS SELECT fid AS time, y FROM a"),
    ],
)
def test_a_layer_may_use_only_plain_sqlite(tmp_path, kind, definition):
    private = write(tmp_path, "name,y\nsecret,42\n")
    path = geopackage(
        tmp_path,
        "INSERT INTO gpkg_contents (table_name, data_type) VALUES ('b', 'attributes');"
        "PRAGMA writable_schema = ON;"
        f"INSERT INTO sqlite_master VALUES ('{kind}', 'b', 'b', 0, 'CREATE {definition.format(private)}')",
    )
    if "{}" not in definition:
        assert read(path, model_of(layer="b")) == {"a": [(1, 1)]}
        return
    with pytest.raises(gmmf.DataError, match=r"a\.gpkg: 'b' needs more than plain SQLite"):
        read(path, model_of(layer="b"))


@pytest.mark.parametrize(
    "addition",
    [
        '[tables.height]\nfile = "{}/private.nc"\nvariable = "z"',
        '[parameters.r]\nvalue = 1\nper = "trajectory"\nvalues = "{}/private.json"',
    ],
)
def test_a_stored_model_reads_no_file_of_its_choosing(tmp_path, addition):
    xr.Dataset({"z": ("a", [1.0, 2])}, {"a": [0, 1]}).to_netcdf(tmp_path / "private.nc")
    write(tmp_path, '{"r": {"000": 42}}', "private.json")
    result = gmmf.filter(runs.table([5]), runs.model())
    result.attrs["gmmf_model"] += "\n" + addition.format(tmp_path)
    gmmf.save(result, tmp_path / "result.nc")
    with pytest.raises(gmmf.ModelError, match="names a file"):
        result.gmmf.to_dataframe()
    later = runs.csv(runs.table([9])[5:], tmp_path / "b.csv")
    with pytest.raises(gmmf.ModelError, match="names a file"):
        runs.run(runs.model(), later, tmp_path / "new.nc", resume=tmp_path / "result.nc")


@pytest.fixture
def inbox(tmp_path, monkeypatch):
    monkeypatch.setattr("gmmf.resume.inbox.SETTLE_SECONDS", 0)
    (tmp_path / "real").mkdir()
    (tmp_path / "in").symlink_to("real")
    return Inbox(tmp_path / "in", tmp_path / "out")


def test_a_link_in_an_inbox_is_refused_once_and_the_other_files_are_taken(inbox, tmp_path):
    link, frame = inbox.folder / "link.csv", runs.table([5, 5])
    link.symlink_to(runs.csv(frame[5:], tmp_path / "private.csv"))
    drop(inbox, "a.csv", frame[:5])
    assert look(inbox)[1] == [f"Refused {link}: it is a symbolic link. Put the file itself in the inbox."]
    holds(inbox, frame[:5])
    assert look(inbox) == (None, [])
    (tmp_path / "private.csv").replace(link)
    look(inbox)
    holds(inbox, frame)


def test_the_sources_of_a_result_do_not_lead_out_of_the_kept_copies(inbox, tmp_path):
    frame = runs.table([9])
    runs.csv(frame[:5], tmp_path / "a.csv")
    drop(inbox, "a.csv", frame[:5])
    look(inbox)
    with h5py.File(inbox.result, "r+") as file:
        file.attrs["gmmf_sources"] = f"{tmp_path}  a.csv"
    drop(inbox, "a.csv", frame)
    assert "No copy of its earlier version was kept" in look(inbox)[0]
