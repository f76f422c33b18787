"""Delimited text, Parquet and DataFrames: headers, encodings, numbers and bad cells."""

import bz2
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest

from gmmf import DataError, ModelError, open_tracks
from gmmf.read.sources import open_source
from tests.read.reading import listed, model_of, noted, read, write, zipped

MODEL = model_of("x", "y", trajectory="id", time="time")
CLEAN = "id,time,x,y\n007,1,1234.5,-2.25\n007,2.5,,4\nZoë,1,0.5,6\n"
ROWS = {"007": [(1, 1234.5, -2.25), (2.5, None, 4)], "Zoë": [(1, 0.5, 6)]}
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{
        pack.__module__: pack(CLEAN.encode()) for pack in (gzip.compress, bz2.compress, lzma.compress, zipped)
    },
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", " \n")},
    **{repr(between): CLEAN.replace(",", between) for between in ("\t", ";", "|", " , ")},
    **{
        f"missing {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "NULL", "#N/A", "-", "nan")
    },
    "decomposed accent": CLEAN.replace("ë", "e\u0308"),
    "aligned": CLEAN.replace(",,", ",NaN,").replace(",", "   "),
    "decimal comma": SEMICOLONS,
    "quoted decimal comma": "\n".join('"' + line.replace(";", '","') + '"' for line in SEMICOLONS.split()),
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u00a0234"),
    "separator line": "sep=;\n" + SEMICOLONS,
    "signs and exponents": CLEAN.replace("-2.25", "\u22122.25").replace(",4", ",+4").replace("0.5", "5D-1"),
    "header case and spacing": " ID , Time,X ,Y\n" + BODY,
    "units in the header": "id,time (s),x [m],y (m)\n" + BODY,
    "commented header": "# " + CLEAN,
    "titles": "Positions of x and y over time\nExported,2024-01-05\n\n" + CLEAN,
    "comments": f"# id,time,x,y\n{HEADER}\n# it's a \"note, with, three, commas\n#007,9,9,9\n{BODY}// end\n",
    "fenced": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\nZ", "\n,,,\n  \nZ") + ",,,\n",
    "units row": f"{HEADER}\n,s,m,m s-1\n{BODY}",
    "row of dashes": f"{HEADER}\n,,-,-\n{BODY}",
    "repeated header": CLEAN.replace("\nZ", f"\n{HEADER}\nZ"),
    "total": CLEAN + "Total,,1235,7.75\n",
    "line break in a cell": CLEAN.replace("y\n", "y,remark\n").replace("-2.25", '-2.25,"two\n# lines"'),
    "no last line end": CLEAN.rstrip(),
    "unsorted": f"{HEADER}\n007,2.5,,4\nZoë,1,0.5,6\n007,1,1234.5,-2.25\n",
    "repeated": CLEAN + BODY,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_rows(tmp_path, form):
    assert read(write(tmp_path, FORMS[form]), MODEL) == ROWS


@pytest.mark.parametrize(("name", "encoding"), [("Белый медведь", "cp1251"), ("ゴマフアザラシ", "cp932")])
def test_a_code_page_is_guessed_or_declared(tmp_path, name, encoding):
    path = write(tmp_path, f"id,time,y\n{name},1,2\n".encode(encoding))
    guessed = open_source(path, model_of())
    assert noted(guessed, "[data] encoding")
    assert listed(guessed) == read(path, model_of(encoding=encoding)) == {name: [(1, 2)]}


def test_frames_and_parquet(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN), dtype={"id": str})
    typed = (frame.convert_dtypes(), frame.convert_dtypes(dtype_backend="pyarrow"), frame.astype(object))
    for given in (frame, *typed, frame.astype({"id": "category"}), frame.set_index(["id", "time"])):
        given.to_parquet(tmp_path / "data.parquet")
        assert read(given, MODEL) == read(tmp_path / "data.parquet", MODEL) == ROWS


def test_a_frame_with_dates_for_an_index_and_numbers_for_ids():
    index = pd.date_range("2024-07-01 12:00", periods=2, tz="Europe/Oslo")
    frame = pd.DataFrame({"track": [7.0, 7.0], "y": [1, 2]}, index)
    assert read(frame) == {"7": [("2024-07-01T10:00:00", 1), ("2024-07-02T10:00:00", 2)]}
    assert read(pd.Series([5, 6])) == {"0": [(1, 5), (2, 6)]}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,3,oops,1", r"column 'x': 'oops' is not a number"),
        ("a,3,#DIV/0!,1", r"column 'x': '#DIV/0!' is not a number"),
        ("a,3,10²,1", r"column 'x'.* not a number"),
        ("a,3,1,-inf", r"column 'y': '-inf' is infinite"),
        ("a,3,1,1e999", r"column 'y'.* is infinite"),
        ('a,3,1,"1,5"', r"column 'y': '1,5' lacks the decimal mark"),
        ("a,,1,1", r"column 'time': the time is missing"),
        ("a,noon,1,1", r"column 'time': 'noon' is not a number"),
        (",3,1,1", r"column 'id': the id is missing"),
        ("a,3,1,5,1", r"there are 5 cells"),
        ('a,3,1,"1', r"a quotation mark opens here"),
    ],
)
@pytest.mark.parametrize("above", ["", "# a note\n\n"])
def test_a_bad_cell_is_named_by_file_line_and_column(tmp_path, row, message, above):
    path = write(tmp_path, f"Title\n{CLEAN}{above}{row}\na,4,1,1\n")
    with pytest.raises(DataError, match=rf"data\.csv, line {8 if above else 6}\W+{message}"):
        read(path, MODEL)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        ("id,time,x,why\na,1,2,3\n", "no column 'y'.* id, time, x, why"),
        ("id,stamp,x,y\na,1,2,3\n", "no column 'time'"),
        ("id,time,x,y,y\na,1,2,3,4\n", "'y' could be any"),
        ('id,time,x,y\na,1,"1,234",3\n', r"line 2.*\[data\] decimal"),
        ("id;time;x;y\na;1;1.234;3,5\n", r"line 2.*\[data\] decimal"),
        (gzip.compress(CLEAN.encode())[:-12], "cannot be decompressed"),
        (b"\xd0\xcf\x11\xe0" + bytes(60), "workbook"),
        (b"PAR1" + bytes(60), "cannot be read as Parquet"),
        (b"\x89HDF" + bytes(60), "cannot be read as NetCDF"),
        (np.random.default_rng(0).bytes(500), "not a text table|no column"),
    ],
    ids=range(12),
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(DataError, match=rf"data\.csv.*({message})"):
        read(write(tmp_path, content), MODEL)


def test_the_decimal_mark_and_missing_values_can_be_declared(tmp_path):
    path = write(tmp_path, 'y\n"1,234"\n-999\nvoid\n')
    for decimal, value in ((",", 1.234), (".", 1234)):
        model = model_of(decimal=decimal, missing=[-999, "void"])
        assert read(path, model) == {"data": [(1, value), (2, None), (3, None)]}
    assert noted(open_source(write(tmp_path, "y\n1\n-9999\n"), model_of()), "missing = [-9999]")


def test_empty_rows_are_missing_observations_where_nothing_else_could_mark_them(tmp_path):
    assert read(write(tmp_path, "y\n1,5\n\n3\n\n")) == {"data": [(1, 1.5), (2, None), (3, 3)]}
    assert read(write(tmp_path, "x,y\n,\n1,2\n"), model_of("x", "y")) == {
        "data": [(1, None, None), (2, 1, 2)]
    }
    assert read(write(tmp_path, "n,y\n1,1\n,\n2,3\n")) == {"data": [(1, 1), (2, 3)]}


def test_only_whole_repeats_with_a_time_are_dropped(tmp_path):
    source = open_source(write(tmp_path, "t,y,sensor\n2,5,a\n1,9,a\n2,5,b\n2,4,a\n2,5,a\n"), model_of())
    assert listed(source) == {"data": [(1, 9), (2, 5), (2, 5), (2, 4)]}
    assert noted(source, "repeats dropped: 1.") and noted(source, "now sorted: 1.")
    assert read(write(tmp_path, "y\n5\n5\n")) == {"data": [(1, 5), (2, 5)]}


def test_ids_stay_text(tmp_path):
    ids = ["007", "7", "7.0", "NA", "1e3", "#12", "#3 east", "``` a"]
    path = write(tmp_path, "id,t,y\n" + "".join(f"{name},1,2\n" for name in ids))
    assert list(read(path)) == ids


def test_obvious_ids_and_times_are_used_and_noted(tmp_path):
    path = write(tmp_path, "Track ID,Timestamp,y\na,5,1\nb,5,2\n")
    source = open_source(path, model_of())
    assert listed(source) == {"a": [(5, 1)], "b": [(5, 2)]}
    assert noted(source, "'Track ID'") and noted(source, "'Timestamp'")
    assert read(path, model_of(trajectory="", time="")) == {"data": [(1, 1), (2, 2)]}


@pytest.mark.parametrize("header", ["id,t,y", "track,t,y"])
def test_row_numbers_and_measurements_are_not_taken_for_ids(tmp_path, header):
    first, second = (1, 2) if header.startswith("id") else (90.5, 91.5)
    assert read(write(tmp_path, f"{header}\n{first},5,1\n{second},6,2\n")) == {"data": [(5, 1), (6, 2)]}


def test_a_temperature_is_not_taken_for_the_time(tmp_path):
    assert read(write(tmp_path, "T,y\n21,1\n19,2\n")) == {"data": [(1, 1), (2, 2)]}


def test_tracks_are_never_mixed_in_silence(tmp_path):
    path = write(tmp_path, "kayak,t,y\na,1,1\na,2,2\nb,1,3\nb,2,4\n")
    assert noted(open_source(path, model_of()), "If 'kayak' tells trajectories apart")
    with pytest.raises(DataError, match="no column 'kayaks'. Did you mean 'kayak'"):
        read(path, model_of(trajectory="kayaks"))


def test_many_files(tmp_path):
    write(tmp_path, "id,time,x,y\n007,2.5,,4\n007,1,1234.5,-2.25\n", "day1.csv")
    write(tmp_path, "y;x;time;id\n4;;2,5;007\n", "day2.csv")
    write(tmp_path, HEADER, "day3.csv")
    write(tmp_path, gzip.compress(b"time,x,y\n1,0.5,6\n"), "Zoë.csv.gz")
    source = open_source([tmp_path / "day*.csv", tmp_path / "Zoë.csv.gz", tmp_path / "day1.csv"], MODEL)
    assert listed(source) == ROWS
    assert [file.name for file in source.files] == ["day1.csv", "day2.csv", "day3.csv", "Zoë.csv.gz"]


def test_namesakes_in_two_folders_stay_apart(tmp_path):
    paths = [write(tmp_path, "y\n1\n", f"{folder}/track[1].csv") for folder in "ab"]
    assert list(read(paths)) == ["a/track[1].csv", "b/track[1].csv"]


def test_files_with_different_kinds_of_time_are_refused(tmp_path):
    paths = [write(tmp_path, "t,y\n1,1\n", "a.csv"), write(tmp_path, "t,y\n2024-01-01,1\n", "b.csv")]
    with pytest.raises(DataError, match="b.csv has dates for times, but .*a.csv has numbers"):
        read(paths)


@pytest.mark.parametrize(
    ("data", "message"),
    [("nowhere*.csv", "no such file"), (".", "is a folder"), ([], "no data"), (np.ones(3), "is not tracks")],
)
def test_what_is_not_data_is_refused(data, message):
    with pytest.raises(DataError, match=message):
        read(data)


def test_lookups(tmp_path):
    lookup = {"column": "class", "values": {"3": 0.25, "B": 8, "NA": 9}}
    path = write(tmp_path, "track,class,y\na,B,\na,3.0,1\na,b,2\na,,3\na,NA,4\na,Z,5\n")
    with pytest.raises(DataError, match=r"line 7, column 'class': 'Z' is not among .*lookup\.sd"):
        read(path, model_of(inputs=["sd"], lookup={"sd": lookup}))
    source = open_source(path, model_of(inputs=["sd"], lookup={"sd": lookup | {"default": 50}}))
    assert [row[2] for row in listed(source)["a"]] == [8, 0.25, 8, 50, 9, 50]
    assert noted(source, "given its default: 1.")
    assert noted(source, "Blank cells of 'class', given the default of [data.lookup.sd]: 1.")
    frame = pd.DataFrame({"class": [3, np.nan], "y": [1, 2]})
    assert read(frame, model_of(inputs=["sd"], lookup={"sd": lookup})) == {"0": [(1, 1, 0.25), (2, 2, None)]}


def test_extra_columns_and_the_description(tmp_path):
    source = open_source(write(tmp_path, CLEAN), model_of("x", time="time"), extra=["y"])
    assert listed(source) == ROWS
    lines = dict(source.describe())
    assert lines["trajectories"] == "2: 007, Zoë"
    assert lines["time span"] == "1 to 2.5"
    assert lines["gaps"] == "median 1.5; longest 1.5, in 007 after 1"
    assert lines["column x"] == "from 'x'; 0.5 to 1234.5; 1 missing (33.3%)"


def test_damaged_tables_give_rows_or_our_own_error(tmp_path):
    rng = np.random.default_rng(0)
    dated = CLEAN.replace(",1,", ",13/01/2024 10:00,").replace(",2.5,", ",14 Jan 2024 1:00 PM +01:00,")
    pieces = [bytes([byte]) for byte in b"\0\n\r\"',;\t #-+.:/e9T\xff\xc3"] + [b"", b"99999999999999999999"]
    refused = 0
    for _ in range(150):
        content = (CLEAN, dated, SEMICOLONS)[rng.integers(3)].encode()
        for at in rng.integers(len(content), size=2):
            content = content[:at] + pieces[rng.integers(len(pieces))] + content[at + rng.integers(2) :]
        try:
            assert read(write(tmp_path, content), MODEL)
        except DataError:
            refused += 1
    assert 15 < refused < 135


def test_unread_columns_may_hold_anything():
    frame = pd.DataFrame({"t": 1, "y": 2, "parts": [[1, 2], [1, 3], [1, 2]]})
    assert read(frame) == {"0": [(1, 2), (1, 2)]}


def test_a_column_may_not_hide_behind_a_name_of_the_dataset():
    frame = pd.DataFrame({"length": [5, 6], "step": [7, 8]})
    model = model_of("length")
    assert read(open_tracks(frame, model), model) == {"0": [(1, 5), (2, 6)]}
    with pytest.raises(ModelError, match="'step' has a meaning of its own"):
        open_tracks(frame, model_of("step"))
