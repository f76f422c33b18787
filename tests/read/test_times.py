"""Dates, clock times, zones and times in several columns."""

import pandas as pd
import pytest

from gmmf import DataError, ModelError
from gmmf.read.sources import open_source
from tests.read.reading import listed, model_of, noted, read, write


def times_of(tmp_path, *cells, **data):
    path = write(tmp_path, "time;y\n" + "".join(f"{cell};{i}\n" for i, cell in enumerate(cells)))
    return [time for time, _ in sorted(read(path, model_of(**data))["data"], key=lambda row: row[1])]


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-03-25T14:05:00Z",
        "2024-03-25 14:05",
        "2024-03-25 14:05:00,000 UTC",
        "2024-03-25T19:35:00+05:30",
        "2024-03-25 09:05:00 -0500",
        "2024-03-25T15:05:00+01:00[Europe/Oslo]",
        "2024/3/25 15:05:00 CET",
        "20240325T140500Z",
        "25/03/2024 14:05",
        "3/25/2024 2:05:00 PM",
        "3/25/24 2:05 p.m.",
        "25.03.2024, 14:05",
        "25-Mar-24 14:05",
        "14:05:00 25-Mar-2024",
        "March 25th, 2024 at 2:05pm",
        "Mon, 25 Mar 2024 14:05:00 GMT",
        "Mon Mar 25 07:05:00 PDT 2024",
        "2024年3月25日 14:05",
    ],
)
def test_spellings_of_one_instant(tmp_path, spelling):
    assert times_of(tmp_path, spelling) == ["2024-03-25T14:05:00"]


def test_days_months_and_midnight(tmp_path):
    cells = ["2024-03-25", "Mar 2024", "2024-03", "2024Q2", "3/25/2024 12:30 AM", "2024-03-26T01+01"]
    days = ["03-25T00:00", "03-01T00:00", "03-01T00:00", "04-01T00:00", "03-25T00:30", "03-26T00:00"]
    assert times_of(tmp_path, "2024-03-25 24:00") == ["2024-03-26T00:00:00"]
    assert times_of(tmp_path, *cells) == [f"2024-{day}:00" for day in days]


def test_the_whole_column_settles_the_order_of_day_and_month(tmp_path):
    assert times_of(tmp_path, *["01/02/2024"] * 50, "13/02/2024")[0] == "2024-02-01T00:00:00"
    assert times_of(tmp_path, *["01/02/2024"] * 50, "02/13/2024")[0] == "2024-01-02T00:00:00"
    assert times_of(tmp_path, "02/02/2024") == ["2024-02-02T00:00:00"]
    with pytest.raises(DataError, match="line 4.*'02/13/2024' is no date when read day first"):
        times_of(tmp_path, "13/02/2024", "14/02/2024", "02/13/2024")


def test_another_file_may_settle_the_order(tmp_path):
    paths = [write(tmp_path, f"date,y\n{day}/02/2024,1\n", f"{day}.csv") for day in ("01", "13")]
    assert read(paths)["01"] == [("2024-02-01T00:00:00", 1)]


@pytest.mark.parametrize(
    ("cell", "form"),
    [("01/02/2024 15:04", "%d/%m/%Y %H:%M"), ("1.2.24 3:04:00 PM", "%d.%m.%y %I:%M:%S %p")],
)
def test_an_unsettled_order_names_a_format_that_works(tmp_path, cell, form):
    with pytest.raises(DataError, match=f'line 2.*day first or month first.*time_format to "{form}"'):
        times_of(tmp_path, cell)
    assert times_of(tmp_path, cell, time_format=form) == ["2024-02-01T15:04:00"]


@pytest.mark.parametrize(
    ("cell", "form", "expected"),
    [
        ("1732085150762509354", "epoch_ns", "50.762509354"),
        ("1.732085150762509354e18", "epoch_ns", "50.762509312"),
        ("1732085150762509", "epoch_us", "50.762509"),
        ("1732085150762.0", "epoch_ms", "50.762"),
        ("1732085150.762509354", "epoch_s", "50.762509354"),
        ("1732085150,5", "epoch_s", "50.5"),
        ("45616.2818287037", "excel", "50"),
        ("20241120064550", "%Y%m%d%H%M%S", "50"),
        ("2024-11-20T06:45:50Z", "epoch_s", "50"),
    ],
)
def test_declared_formats(tmp_path, cell, form, expected):
    assert times_of(tmp_path, cell, time_format=form) == [f"2024-11-20T06:45:{expected}"]


def test_typed_epochs_keep_their_digits():
    for value, form, end in ((1732085150762509354, "epoch_ns", "762509354"), (1732085150.1, "epoch_s", "1")):
        frame = pd.DataFrame({"time": [value], "y": [0]})
        assert read(frame, model_of(time_format=form)) == {"0": [(f"2024-11-20T06:45:50.{end}", 0)]}


@pytest.mark.parametrize(
    ("cell", "form"),
    [("1732085150", "epoch_s"), ("1732085150762", "epoch_ms"), ("20241120", "%Y%m%d"), ("45616", "excel")],
)
def test_numbers_that_look_like_dates_stay_numbers_with_a_hint(tmp_path, cell, form):
    source = open_source(write(tmp_path, f"date,y\n{cell},1\n"), model_of())
    assert listed(source) == {"data": [(float(cell), 1)]}
    assert noted(source, f'time_format = "{form}"')


@pytest.mark.parametrize("declared", [None, "Date", "Time"])
def test_a_date_and_a_clock_time_in_two_columns(tmp_path, declared):
    path = write(tmp_path, "Date,Time,y\n13/01/2024,23:59:30,1\n14/01/2024,0:00:10,2\n")
    expected = [("2024-01-13T23:59:30", 1), ("2024-01-14T00:00:10", 2)]
    assert read(path, model_of(time=declared)) == {"data": expected}


def test_clock_times_alone_are_durations(tmp_path):
    assert times_of(tmp_path, "0:00:30", "25:30:00", time_unit="min") == [0.5, 1530]


@pytest.mark.parametrize(
    ("cells", "form", "message"),
    [
        (["2024-01-01", "2024-02-30"], None, "line 3.*cannot be read as a time"),
        (["2024-01-01", "2024-01-01 10:61"], None, "line 3.*cannot be read as a time"),
        (["2024-01-01", "2024-01-01 10:00 IST"], None, "line 3.*cannot be read as a time"),
        (["2024-01-01", "9999-12-31"], None, "line 3.*between the years"),
        (["2024-01-01", "NaT"], None, "line 3.*the time is missing"),
        (["23:59:00", "00:01:00"], None, "line 3.*pass midnight"),
        (["1", "1732085150762"], "epoch_s", "line 3.*between the years"),
        (["2024-01-01", "1 Jan"], "%Y-%m-%d", "line 3.*does not fit"),
        (["1"], "unix", "time_format: 'unix' will not do"),
    ],
)
def test_bad_times(tmp_path, cells, form, message):
    with pytest.raises(DataError, match=message):
        times_of(tmp_path, *cells, time_format=form)


def test_a_short_year_comes_last_unless_the_column_suggests_otherwise(tmp_path):
    assert times_of(tmp_path, "25/03/24", "26/03/24") == ["2024-03-25T00:00:00", "2024-03-26T00:00:00"]
    with pytest.raises(DataError, match="day first or year first"):
        times_of(tmp_path, "24/03/25", "24/03/26")


def test_a_column_of_dates_is_the_time_whatever_its_name(tmp_path):
    frame = pd.DataFrame({"born": "2001-01-01", "y": [1, 2]}, pd.to_datetime(["2024-01-05", "2024-01-02"]))
    expected = [("2024-01-02T00:00:00", 2), ("2024-01-05T00:00:00", 1)]
    assert read(write(tmp_path, frame.to_csv())) == {"data": expected}
    assert read(frame.reset_index(names="logged")) == {"0": expected}
    source = open_source(frame.reset_index(drop=True), model_of())
    assert not source.timed and noted(source, "If 'born' is one")


def test_a_typed_date_joins_a_clock_time():
    frame = pd.DataFrame({"date": pd.to_datetime(["2024-01-05"]), "time": ["10:30"], "y": [1]})
    assert read(frame) == {"0": [("2024-01-05T10:30:00", 1)]}


@pytest.mark.parametrize(
    ("cells", "form"),
    [(["2017365", "2018001"], "%Y%j"), (["201712", "201801"], "%Y%m"), (["46143.41666", "46144.5"], "excel")],
)
def test_more_numbers_that_look_like_dates_get_their_format(tmp_path, cells, form):
    source = open_source(write(tmp_path, "time,y\n" + "".join(f"{cell},1\n" for cell in cells)), model_of())
    assert noted(source, f'time_format = "{form}"')
    assert times_of(tmp_path, *cells, time_format=form)[1][:10] in ("2018-01-01", "2026-05-02")


def test_three_digits_after_a_year_are_its_day(tmp_path):
    assert times_of(tmp_path, "2018-001", "2018-012") == ["2018-01-01T00:00:00", "2018-01-12T00:00:00"]


@pytest.mark.parametrize("word", ["now", "today"])
@pytest.mark.parametrize("form", ["%Y-%m-%d", None])
def test_the_present_is_a_bad_cell(tmp_path, word, form):
    with pytest.raises(DataError, match=f"line 3.*'{word}'"):
        times_of(tmp_path, "2024-01-01", word, time_format=form)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M %Z", None])
def test_a_zone_has_one_meaning(tmp_path, form):
    zones = {"CET": 11, "CEST": 10, "EST": 17, "UTC": 12, "UTC+1": 11, "Europe/Berlin": 10}
    found = times_of(tmp_path, *(f"2024-07-01 12:00 {zone}" for zone in zones), time_format=form)
    assert found == [f"2024-07-01T{hour}:00:00" for hour in zones.values()]


AUTUMN = [f"2024-10-27 {clock}" for clock in ("01:30", "02:10", "02:50", "02:20", "03:30")]
IN_UTC = [f"2024-10-{time}:00" for time in ("26T23:30", "27T00:10", "27T00:50", "27T01:20", "27T02:30")]


def test_local_times_across_a_change_of_the_clocks(tmp_path):
    zone = {"time_zone": "Europe/Berlin"}
    assert times_of(tmp_path, *AUTUMN, **zone) == IN_UTC
    assert times_of(tmp_path, *AUTUMN, time_format="%Y-%m-%d %H:%M", **zone) == IN_UTC
    assert times_of(tmp_path, *(cell.replace("-", "/") for cell in AUTUMN), **zone) == IN_UTC
    assert times_of(tmp_path, *(f"{cell} Europe/Berlin" for cell in AUTUMN)) == IN_UTC
    frame = pd.DataFrame({"track": list("ab") * 5, "time": pd.to_datetime(AUTUMN).repeat(2), "y": 0})
    assert read(frame, model_of(**zone)) == dict.fromkeys("ab", [(time, 0) for time in IN_UTC])


def test_times_that_have_a_zone_keep_it(tmp_path):
    zone, noon = {"time_zone": "Asia/Tokyo"}, "2024-07-01T12:00:00"
    for cell, form in ((f"{noon}Z", None), (f"{noon}Z", "%Y-%m-%dT%H:%M:%SZ"), ("1719835200", "epoch_s")):
        assert times_of(tmp_path, cell, time_format=form, **zone) == [noon]
    frame = pd.DataFrame({"time": pd.to_datetime([noon], utc=True), "y": 0})
    assert read(frame, model_of(**zone)) == {"0": [(noon, 0)]}


def test_local_times_that_name_no_one_instant(tmp_path):
    for cells, message in (
        (["2024-03-31 02:30"], "line 2.*never came"),
        (AUTUMN[:2], "line 3.*came twice"),
        ([AUTUMN[i] for i in (4, 2, 1, 0)], "line 3.*came twice"),
    ):
        with pytest.raises(DataError, match=message):
            times_of(tmp_path, *cells, time_zone="Europe/Berlin")
    with pytest.raises(ModelError, match="data.time_zone: 'Berlin' will not do"):
        model_of(time_zone="Berlin")
