"""Excel and OpenDocument workbooks."""

import zipfile
from datetime import date, datetime, time

import openpyxl
import pandas as pd
import pytest

from gmmf import DataError
from gmmf.read.sources import open_source
from tests.read.reading import listed, model_of, noted, read, write

CLEAN = "id,time,y\n007,2024-01-01 00:00:00,1.125\n007,2024-01-01 10:30:00.25,\n12,2024-01-02 00:00:00,3\n"
ROWS = [
    ["007", datetime(2024, 1, 1), 1.125],
    ["007", datetime(2024, 1, 1, 10, 30, 0, 250000), "n/a"],
    [12, datetime(2024, 1, 2), 3],
]
HEADER = ["id", "time", "y"]


def book(folder, *merges, **sheets):
    made = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = made.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cells in merges:
        sheet.merge_cells(cells)
    made.save(folder / "data.xlsx")
    return folder / "data.xlsx"


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(old, new))
    return path


@pytest.mark.parametrize("data", [{}, {"decimal": ",", "time_format": "%d.%m.%Y"}])
def test_a_sheet_gives_the_rows_of_its_csv(tmp_path, data):
    table = [["Tags, by time"], [], ["ID", "Time", "y\n(m)"], ["", "UTC", "m"], *ROWS, [], ["Source: us"]]
    path = book(tmp_path, "B1:D1", "B5:B6", About=[["Read me"]], Tags=[[None, *row] for row in table])
    source = open_source(path, model_of(**data))
    assert listed(source) == read(write(tmp_path, CLEAN))
    assert noted(source, "remarks below the table skipped: 1")


def test_opendocument_gives_the_rows_of_its_csv(tmp_path):
    path, frame = tmp_path / "data.ods", pd.DataFrame(ROWS, columns=HEADER)
    frame.set_index(["id", "time"]).to_excel(path, engine="odf", startrow=2, merge_cells=True)
    assert read(path) == read(write(tmp_path, CLEAN))
    rewritten(path, b'office:value="1.125"', b'xmlns:calcext="c" office:value="0" calcext:value-type="error"')
    with pytest.raises(DataError, match="row 4, column 'y': '#REF!'"):
        read(rewritten(path, b">1.125<", b">#REF!<"))


def test_merged_headings_and_a_day_beside_a_clock(tmp_path):
    rows = [["date", "clock", "nose", None, "tail"], [None, None, "x", "y", "x", "y"]]
    rows += [[date(2024, 7, 1), time(12), 1, 2, 3, 4], [None, time(13), 5, 6, 7, 8]]
    path = book(tmp_path, "A1:A2", "B1:B2", "C1:D1", "E1:F1", "A3:A4", "F3:F4", Pose=rows)
    model = model_of(columns={"y": "tail.y"}, time_zone="Europe/Berlin")
    assert read(path, model) == {"data": [("2024-07-01T10:00:00", 4), ("2024-07-01T11:00:00", None)]}


def test_a_sheet_is_chosen_and_never_guessed(tmp_path):
    path = book(tmp_path, May=[["y"], [1]], June=[["y"], [2]])
    assert read(path, model_of(sheet="june")) == {"data": [(1, 2)]}
    for model, message in [
        (model_of(), r"'May', 'June' could each.*\[data\] sheet"),
        (model_of(sheet="July"), "no sheet 'July'.*'May', 'June'"),
        (model_of("z"), "sheet 'May': there is no column 'z'.*'June'"),
    ]:
        with pytest.raises(DataError, match=message):
            read(path, model)


def test_errors_and_formulas_without_values_are_not_passed_over(tmp_path):
    with pytest.raises(DataError, match="sheet 'A', row 3, column 'y': '#DIV/0!'"):
        read(book(tmp_path, A=[["t", "y"], [1, 1], [2, "#DIV/0!"]]))
    assert noted(open_source(book(tmp_path, A=[["t", "y"], [1, "=1+2"]]), model_of()), "no value for")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'r="A2"', b'r="XFD1048576"', "XFD1048576, but is nearly empty"),
        (b"<sheetData>", b"<sheetData>" + b" " * 200_000, "which is the limit"),
        (b"<worksheet", b'<!DOCTYPE a [<!ENTITY a "b">]><worksheet', "XML entities"),
    ],
    ids=range(3),
)
def test_a_small_workbook_cannot_take_much_memory(tmp_path, monkeypatch, old, new, message):
    monkeypatch.setattr("gmmf.read.expansion.FREE_BYTES", 100_000)
    monkeypatch.setattr("gmmf.read.expansion.RATIO", 20)
    with pytest.raises(DataError, match=message):
        read(rewritten(book(tmp_path, A=[["y"], [1]]), old, new))
