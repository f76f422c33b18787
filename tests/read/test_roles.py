"""Which columns are taken for ids and times, in a table and in the same rows as a Dataset."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gmmf import DataError, ModelError
from gmmf.read.sources import open_source
from tests.read.reading import listed, model_of, noted, read, write

INSTANTS = ["2019-06-13T08:00:00", "2019-06-13T12:00:00", "2019-06-14T09:00:00", "2019-06-14T13:00:00"]
DAYS, CLOCKS = [time[:10] for time in INSTANTS], [time[11:] for time in INSTANTS]
EPOCHS = [1560412800, 1560427200, 1560502800, 1560517200]


@pytest.fixture(params=["text", "frame", "dataset"])
def opened(request, tmp_path):
    """Open some columns, beside a `y` that counts the rows."""

    def open_columns(columns, cov=1, **data):
        frame = pd.DataFrame(columns).assign(y=lambda frame: range(len(frame)))
        given = {
            "text": lambda: write(tmp_path, frame.to_csv(index=False)),
            "frame": lambda: frame,
            "dataset": lambda: xr.Dataset({name: ("obs", frame[name].to_numpy()) for name in frame}),
        }
        return open_source(given[request.param](), model_of(cov=cov, **data))

    return open_columns


def times(source):
    """In the order of the file."""
    return [time for time, _ in sorted(sum(listed(source).values(), []), key=lambda row: row[1])]


def tracks(source):
    return [[y for _, y in rows] for rows in listed(source).values()]


@pytest.mark.parametrize(
    ("day", "clock", "data"),
    [
        ("UTC_Date", "UTC_Time", {}),
        ("UTC_Date", "UTC_Time", {"time": "UTC_Date"}),
        ("UTC_Date", "UTC_Time", {"time": "UTC_Time"}),
        ("UTC_Date", "UTC_Time", {"time": "UTC_Date", "time_format": "%Y-%m-%d"}),
        ("UTC_Date", "UTC_Time", {"time": "UTC_Time", "time_format": "%H:%M:%S"}),
        ("UTC_Date", "UTC_Time", {"time": "UTC_Date", "time_format": "%Y-%m-%d %H:%M:%S"}),
        ("Day", "Time", {}),
        ("Datum", "Uhrzeit", {}),
        ("Datum", "Uhrzeit", {"time": "Datum"}),
        ("Datum", "Uhrzeit", {"time": ["Uhrzeit", "Datum"]}),
    ],
)
def test_a_date_and_a_clock_are_joined(opened, day, clock, data):
    assert times(opened({day: DAYS, clock: CLOCKS}, **data)) == INSTANTS


@pytest.mark.parametrize("form", ["%d-%b-%Y", "%Y%m%d", "%b %d, %Y", "%Y-%j", "%m/%d/%Y 12:00:00 AM"])
def test_a_clock_finds_its_day_however_that_is_spelt(opened, form):
    assert times(opened({"Day": pd.to_datetime(DAYS).strftime(form), "Time": CLOCKS})) == INSTANTS


def test_a_format_for_both_halves_overlooks_a_dates_midnight(opened):
    columns = {"date": [f"{day} 00:00:00" for day in DAYS], "time": CLOCKS}
    assert times(opened(columns, time_format="%Y-%m-%d %H:%M:%S")) == INSTANTS


def test_a_clock_that_the_rows_do_not_need_is_left_alone(opened):
    source = opened({"site": list("abab"), "date": DAYS, "sunrise": CLOCKS}, trajectory="site")
    assert times(source) == times(opened({"date": DAYS, "time": CLOCKS}, time=["date"]))
    assert times(source) == [f"{day}T00:00:00" for day in DAYS]


@pytest.mark.parametrize(
    ("columns", "data"),
    [
        ({"year": 2019, "month": 6, "day": [13, 13, 14, 14], "hour": [8, 12, 9, 13]}, {}),
        ({"Jahr": 2019, "Monat": "Jun", "Tag": [13, 13, 14, 14], "Stunde": [8, 12, 9, 13]}, {}),
        ({"YY": 19, "MM": 6, "DD": [13, 13, 14, 14], "hh": [8, 12, 9, 13], "mm": 0}, {}),
        ({"day": [13, 13, 14, 14], "month": 6, "year": 2019, "clock": CLOCKS}, {}),
        ({"year": 2019, "doy": [164, 164, 165, 165], "hour": [8, 12, 9, 13]}, {}),
        ({"date": DAYS, "hour": [8, 12, 9, 13]}, {}),
        ({"date": [20190613] * 2 + [20190614] * 2, "seconds": [28800, 43200, 32400, 46800]}, {}),
        ({"date": [43629, 43629, 43630, 43630], "clock": CLOCKS}, {"time_format": "excel"}),
        ({"date": DAYS, "hhmm": ["0800", "1200", "0900", "1300"]}, {"time_format": "%Y-%m-%d %H%M"}),
        ({"sec": EPOCHS, "nsec": 0}, {"time_format": "epoch_s"}),
        (
            {"date": DAYS, "clock": ["10:00", "2:00", "11:00", "3:00"], "half": ["AM", "PM"] * 2},
            {"time_zone": "Europe/Oslo"},
        ),
    ],
)
def test_several_columns_make_a_time(opened, columns, data):
    assert times(opened(columns, time=list(columns), **data)) == INSTANTS


def test_a_year_with_a_day_a_month_or_a_quarter(opened):
    for name, parts, expected in (
        ("day", [365.5, 1], "2017-12-31T12"),
        ("month", [12, 1], "2017-12-01T00"),
        ("quarter", ["Q4", "Q1"], "2017-10-01T00"),
    ):
        source = opened({"year": [2017, 2018], name: parts}, time=["year", name])
        assert times(source) == [f"{expected}:00:00", "2018-01-01T00:00:00"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"year": [2019], "month": 2, "day": 29}, "'day'.* is no day of its month"),
        ({"year": [2019], "month": 13, "day": 1}, "'month'.* is no month of its year"),
        ({"year": [2019], "doy": 366}, "'doy'.* is no day of its year"),
        ({"date": DAYS[:1], "hour": 1230}, "'hour'.* is no hour of its day"),
        ({"year": [2019], "month": [None], "day": 1}, "the time is missing"),
        ({"year": [2019], "week": 3}, "not clear how.*time_format"),
        ({"year": [2019], "n": 3}, "not clear how.*time_format"),
        ({"hour": [1], "minute": 3}, "not clear how.*time_format"),
    ],
)
def test_parts_that_make_no_time(opened, columns, message):
    with pytest.raises(DataError, match=message):
        opened(columns, time=list(columns))


def test_the_time_is_a_name_or_a_list_of_names():
    for time in ([], [1], 5):
        with pytest.raises(ModelError, match=r"data\.time: .* Give a column's name, or a list"):
            model_of(time=time)


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ({"fix": EPOCHS}, "'fix'"),
        ({"fix": [epoch / 86400 + 25569 for epoch in EPOCHS]}, "'fix'"),
        ({"fix": [1000 * epoch for epoch in EPOCHS]}, "'fix'"),
        ({"sent": INSTANTS, "got": [*INSTANTS[:3], "2019-06-15T01:00:00"]}, "'sent' or 'got'"),
        ({"date": DAYS, "hour": [8, 12, 9, 13]}, "'date' .*'hour'"),
        ({"date": DAYS, "logged": INSTANTS}, "'date' .*'logged'"),
        ({"date": DAYS, "time": [800, 1200, 900, 1300]}, "'time' .*'date'"),
        ({"date": INSTANTS, "time": CLOCKS}, "'time' .*'date'"),
        ({"day": [1, 1, 2, 2], "time": CLOCKS}, "'time' .*'day'"),
        ({"timestamp": INSTANTS, "time": [0.4, 0.1, 0.3, 0.2]}, "'time' .*'timestamp'"),
        ({"time": INSTANTS[0], "fixed": INSTANTS}, "'time' .*'fixed'"),
        ({"date": DAYS, "start": CLOCKS, "end": CLOCKS[::-1]}, "'start' or 'end'"),
    ],
)
def test_a_time_that_the_rows_contradict_is_named(opened, columns, named):
    with pytest.raises(DataError, match=rf"{named}.*\[data\] time"):
        opened(columns, cov="dt")


def test_times_that_the_rows_confirm(opened):
    assert times(opened({"fix": EPOCHS}, time_format="epoch_s")) == INSTANTS
    local = pd.to_datetime(INSTANTS) + pd.Timedelta(hours=2)
    assert times(opened({"born": "2001-01-01", "gps": INSTANTS, "local": local})) == INSTANTS
    assert times(opened({"date": DAYS, "t": [0, 4, 25, 29]})) == [0, 4, 25, 29]
    shared = {"vessel": list("aabbcc"), "logged": INSTANTS[:2] * 3}
    assert times(opened(shared)) == INSTANTS[:2] * 3


def test_having_no_time_is_said_where_it_matters(opened):
    assert noted(opened({"y": [0, 0]}, cov="dt"), "every dt is 1")
    assert noted(opened({"fix": EPOCHS}), "If 'fix' is one")
    assert not opened({"y": [0, 0]}).notes and not opened({"fix": EPOCHS}, cov="dt", time="").notes


def test_rows_grouped_by_time_are_refused():
    rows = {"id": ("data", [7, 8, 7, 8]), "y": ("data", [0, 1, 2, 3])}
    time = {"time": ("time", [0, 1], {"units": "hours since 2024-01-01"})}
    for attrs in ({}, {"sample_dimension": "data"}):
        with pytest.raises(DataError, match=r"'time' lies along \['time'\], but rows lie along 'data'"):
            read(xr.Dataset(rows | {"particle_count": ("time", [2, 2], attrs)}, time), model_of(cov="dt"))


@pytest.mark.parametrize("key", ["id", "run", "track_id"])
@pytest.mark.parametrize("keys", [[50, 53, 59, 64, 72, 76], [50, 50, 59, 64, 72, 76]])
def test_a_records_key_gives_way_to_true_ids(opened, key, keys):
    source = opened({key: keys, "vehicle_id": list("aaabbb"), "time": [1, 2, 3] * 2})
    assert source.ids.tolist() == ["a", "b"] and tracks(source) == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    ("columns", "data", "message"),
    [
        ({"id": [5, 6, 7, 8], "bus": list("aabb")}, {}, "'id' would leave most .* could be 'bus'"),
        ({"run": 1, "vehicle": list("aabb")}, {}, "could be 'run' or 'vehicle'"),
        (
            {"boat": list("abab"), "time": [1, 2, 3, 4]},
            {"trajectory": "name"},
            "no column 'name'.* be 'boat'",
        ),
    ],
)
def test_ids_that_the_rows_contradict_are_named(opened, columns, data, message):
    with pytest.raises(DataError, match=message):
        opened({"time": [1, 2, 1, 2]} | columns, **data)


def test_absent_ids_are_no_fault_where_no_column_could_be_them(opened):
    source = opened({"time": [1, 2, 3, 4], "speed": [0.5, 0.5, 1, 1], "site": "a"}, trajectory="name")
    assert tracks(source) == [[0, 1, 2, 3]] and noted(source, "no column 'name'")


def test_rows_without_ids_are_not_mixed_in_silence(opened):
    assert noted(opened({"kayak": list("aabb"), "time": [1, 2, 1, 2]}), "If 'kayak' tells")


def test_snapshots_have_one_row_for_each_trajectory(opened, tmp_path):
    assert tracks(opened({"id": list("abc"), "platform": "x", "time": 5})) == [[0], [1], [2]]
    assert tracks(opened({"mmsi": [7, 8, 9], "run": 1, "time": [5, 6, 7]})) == [[0], [1], [2]]
    paths = [write(tmp_path, f"tag,time,y\na,{i},1\nb,{i}.5,2\n", f"{i}.csv") for i in (1, 2)]
    assert read(paths) == {"a": [(1, 1), (2, 1)], "b": [(1.5, 2), (2.5, 2)]}


def test_no_guess_rests_on_a_repeated_name(tmp_path):
    for text in ("id,id,t,y\na,c,1,1\na,d,2,2\n", "time,time,y\n1,5,1\n2,4,2\n"):
        with pytest.raises(DataError, match="several columns are named"):
            read(write(tmp_path, text))
    assert read(write(tmp_path, "id,t,id,y\na,1,a,1\na,2,a,2\n")) == {"a": [(1, 1), (2, 2)]}


def test_typed_days_and_clocks():
    frame = pd.DataFrame({"Day": pd.to_datetime(DAYS), "Time": pd.to_timedelta(CLOCKS), "y": range(4)})
    objects = frame.assign(Day=frame.Day.dt.date, Time=pd.to_datetime(INSTANTS).time)
    assert times(open_source(frame, model_of())) == times(open_source(objects, model_of())) == INSTANTS


@pytest.mark.parametrize("other", ["Sea\u00a0 Star", "Sea\u00a0Star", "Sea Star\u200b", "sea star"])
def test_ids_that_look_alike_are_shown(opened, other):
    source = opened({"vessel": [other, "Sea Star", "Sea Star"]})
    assert noted(source, f"{other!a} and 'Sea Star'")


def test_a_nul_is_no_part_of_an_id(tmp_path):
    text = "vessel,t,y\nOrca\0,1,1\nOrca,2,2\n"
    for given in (write(tmp_path, text), pd.read_csv(io.StringIO(text), engine="python")):
        assert read(given) == {"Orca": [(1, 1), (2, 2)]}


def test_cf_units_outrank_a_usual_name():
    hours = "obs", [0, 1], {"units": "hours since 2024-01-01"}
    dataset = xr.Dataset({"t": ("obs", [5, 6]), "JULD": hours, "y": ("obs", [0, 1])})
    assert times(open_source(dataset, model_of())) == ["2024-01-01T00:00:00", "2024-01-01T01:00:00"]


@pytest.mark.parametrize("timed", [False, True])
def test_candidates_may_hold_anything(timed):
    odd = {
        "complex": [1j, 2j],
        "half": np.float16([1, 2]),
        "swapped": np.array([1, 2], ">i4"),
        "flag": [True, False],
        "none": [None, None],
        "never": pd.to_datetime([None, None]),
        "huge": [1e308, np.inf],
        "bytes": [b"\xff", b""],
        "sets": [{1}, {2}],
    }
    columns = odd | {"y": [0, 1]} | ({"t": [1, 2]} if timed else {})
    dataset = xr.Dataset({name: ("obs", values) for name, values in columns.items()})
    dataset = dataset.drop_vars("never").assign(pairs=("obs", np.zeros(2, "i4,f4")))
    for given in (pd.DataFrame(columns), dataset):
        assert times(open_source(given, model_of(cov="dt", trajectory="name"))) == [1, 2]
