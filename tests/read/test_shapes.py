"""Tables that are not one column for each observation, with one row for each time."""

import pickle

import pandas as pd
import pytest
import xarray as xr

from gmmf import DataError, ModelError
from gmmf.read.sources import open_source
from tests.read.reading import listed, model_of, noted, read, write


def columns_of(data, model):
    found = open_source(data, model).read_all().columns
    return {name: [None if x != x else x for x in values.tolist()] for name, values in found.items()}


@pytest.mark.parametrize("keys", [("lon", "lat"), ("longitude", "latitude")])
def test_missing_values_for_one_column(tmp_path, keys):
    frame = pd.DataFrame({"lon": [11, 181], "lat": [56, 91], "cog": [91, 181]})
    missing = dict(zip(keys, ([181], [91, "void"]), strict=True))
    model = model_of("east", "north", inputs=["cog"], geographic={}, missing=missing)
    for given in (frame, frame.to_xarray(), write(tmp_path, frame.to_csv().replace(",91,181", ",void,181"))):
        found = columns_of(given, model)
        assert (found["longitude"], found["latitude"], found["cog"]) == ([11, None], [56, None], [91, 181])


def test_missing_values_for_no_column_are_refused():
    with pytest.raises(DataError, match=r"no column 'yy'.*\[data\] missing"):
        read(pd.DataFrame({"y": [1]}), model_of(missing={"yy": [1]}))
    with pytest.raises(ModelError, match=r"data\.missing: .* Give a list"):
        model_of(missing={"y": 1})


def test_a_file_for_each_sensor(tmp_path):
    first = write(tmp_path, "id,time,x\ncar,0,0\ncar,1,1\ncar,2,2\n", "a.csv")
    second = write(tmp_path, "id,time,y\ncar,0.5,5\ncar,1.5,6\n", "b.csv")
    xr.Dataset({"id": "car", "y": ("time", [5, 6])}, {"time": [0.5, 1.5]}).to_netcdf(tmp_path / "b.nc")
    rows = [(0, 0, None), (0.5, None, 5), (1, 1, None), (1.5, None, 6), (2, 2, None)]
    for other in (second, tmp_path / "b.nc"):
        source = pickle.loads(pickle.dumps(open_source([first, other], model_of("x", "y"))))
        assert listed(source) == {"car": rows}
        assert noted(source, f"no column for 'x' in {other}")


@pytest.mark.parametrize(
    ("text", "absent"),
    [("id,time,x\ncar,1,1\n", "y"), ("time,y\n1,1\n", "x"), ("id,time,z\ncar,1,1\n", "x")],
    ids=["in no file", "no ids to join by", "no observation"],
)
def test_a_column_that_no_other_file_makes_up_for_is_refused(tmp_path, text, absent):
    paths = [write(tmp_path, "id,time,x\ncar,0,0\n", "a.csv"), write(tmp_path, text, "b.csv")]
    with pytest.raises(DataError, match=f"there is no column '{absent}'"):
        read(paths, model_of("x", "y"))


WIDE = "t,AAA,rate,007\n2,2.5,7,-1\n1,1,6,\n"


@pytest.mark.parametrize("text", [WIDE, f"Prices\n{WIDE}{WIDE}", WIDE.replace(",", ";").replace(".", ",")])
def test_a_wide_table(tmp_path, text):
    model = model_of(inputs=["rate"], wide=True, missing={"007": [-1]})
    rows = {"AAA": [(1, 1, 6), (2, 2.5, 7)], "007": [(1, None, 6), (2, None, 7)]}
    assert read(write(tmp_path, text), model) == rows


def test_wide_frames_and_files_that_continue(tmp_path):
    frame = pd.DataFrame({"a": [1, 2], "b": [3, 4]}, pd.to_datetime(["2024-01-01", "2024-01-02"]))
    days = ["2024-01-01T00:00:00", "2024-01-02T00:00:00"]
    rows = {name: list(zip(days, frame[name], strict=True)) for name in frame}
    paths = [write(tmp_path, frame[i:].to_csv(), f"{i}.csv") for i in (0, 1)]
    assert read(frame, model_of(wide=True)) == read(paths, model_of(wide=True)) == rows
    assert read(frame.reset_index(drop=True), model_of(wide=True, time=""))["b"] == [(1, 3), (2, 4)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,a\n1990,1\n", "no column is known for the time"),
        ("t,a,a\n1,2,3\n", "a name of its own"),
        ("t,a,b\n1,2,3\n2,2,oops\n", "line 3, column 'b': 'oops'"),
    ],
)
def test_bad_wide_tables(tmp_path, text, message):
    with pytest.raises(DataError, match=message):
        read(write(tmp_path, text), model_of(wide=True))


def test_a_wide_table_holds_one_observation():
    with pytest.raises(ModelError, match="data.wide"):
        model_of("x", "y", wide=True)


@pytest.mark.parametrize(
    "header",
    [
        "scorer,net,net,net,net\nbodyparts,nose,nose,tail,tail\ntime,x,y,x,y\n",
        "Mouse 4\ntime,nose,,tail,\n,x,y,x,y\n",
    ],
)
def test_a_stacked_header(tmp_path, header):
    path = write(tmp_path, header + "0,1,2,3,4\n5,6,7,8,9\n")
    model = model_of("x", "y", columns={"x": "tail.x", "y": "tail_y"})
    assert read(path, model) == {"data": [(0, 3, 4), (5, 8, 9)]}
    with pytest.raises(DataError, match=r"nose\.x, nose\.y, tail\.x, tail\.y.*\[data\] columns"):
        read(path, model_of("x", "y"))


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("place", "52.5,-13.25"),
        ("place", "(52.5, -13.25)"),
        ("place", "52°30'N 13°15'W"),
        ("place", "POINT (-13.25 52.5)"),
        ("lon_lat", "[-13.25, 52.5]"),
    ],
)
def test_a_position_in_one_cell(tmp_path, name, cell):
    model = model_of("east", "north", geographic={"latitude": name, "longitude": name})
    frame = pd.DataFrame({"t": [1, 2], name: [cell, None]})
    for given in (frame, write(tmp_path, frame.to_csv(sep=";"))):
        found = columns_of(given, model)
        assert (found["latitude"], found["longitude"]) == ([52.5, None], [-13.25, None])
    with pytest.raises(DataError, match="row 1.*not a latitude and a longitude"):
        read(frame.assign(**{name: "52,5,13,25"}), model)
