"""Formats are read as their specifications say."""

import json
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import cftime
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import xarray as xr

import gmmf
from gmmf import DataError
from gmmf.read.sources import open_source
from tests.read.batches import is_streamed_alike
from tests.read.reading import listed, model_of, noted, read, write
from tests.read.test_formats import CLEAN, MAP, layer
from tests.read.test_gps import gga, rmc, sentence

EXAMPLES = Path(__file__).parents[2] / "data" / "examples"


def times_in(source):
    return source.read_all().time.astype("M8[us]").tolist()


@pytest.mark.parametrize("decimal", [None, ","])
def test_parquet_decimals_are_numbers(tmp_path, decimal):
    path, model = tmp_path / "data.parquet", model_of(decimal=decimal)
    ids = [Decimal(10**20 + 1), Decimal(10**20 + 2)] * 200
    values = [Decimal("1.234"), None, Decimal("2.000"), Decimal("-0.500")] * 100
    pq.write_table(pa.table({"track": ids, "t": range(400), "y": values}), path, row_group_size=50)
    found = read(path, model)
    assert found[str(10**20 + 1)][:2] == [(0, 1.234), (2, 2)]
    assert found[str(10**20 + 2)][:2] == [(1, None), (3, -0.5)]
    assert is_streamed_alike(path, model)


def test_a_decimal_epoch_keeps_its_nanoseconds():
    frame = pd.DataFrame({"t": [Decimal("1704067200.123456789")], "y": 1})
    assert read(frame, model_of(time_format="epoch_s")) == {"0": [("2024-01-01T00:00:00.123456789", 1)]}


@pytest.mark.parametrize("epoch", [datetime(1899, 12, 30), datetime(1904, 1, 1)])
@pytest.mark.parametrize("time", [None, "time"])
def test_day_numbers_follow_the_workbooks_date_system(tmp_path, epoch, time):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for row in (["time", "y"], [43890, 43890], [43890.5, 2]):
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    data = {"time": time} if time else {}
    source = open_source(tmp_path / "data.xlsx", model_of(time_format="excel", **data))
    assert times_in(source) == [epoch + timedelta(days) for days in (43890, 43890.5)]
    assert listed(source)["data"][0][1] == 43890


@pytest.mark.parametrize("form", [None, "%Y-%m-%d %H:%M %Z"])
@pytest.mark.parametrize(
    "place", ["Asia/Manila", "Asia/Shanghai", "America/Chicago", "Europe/Dublin", "Europe/Moscow"]
)
def test_an_abbreviation_means_what_it_does_in_the_time_zone(tmp_path, place, form):
    local = [datetime(*month, 1, 10, tzinfo=ZoneInfo(place)) for month in ((2012, 7), (2024, 1), (2024, 7))]
    text = "time,y\n" + "".join(f"{time:%Y-%m-%d %H:%M %Z},1\n" for time in local)
    model = model_of(time_zone=place, time_format=form)
    expected = [time.astimezone(UTC).replace(tzinfo=None) for time in local]
    assert times_in(open_source(write(tmp_path, text), model)) == expected
    assert is_streamed_alike(write(tmp_path, text * 30), model)


def test_gpx_times_are_utc(tmp_path):
    text = '<gpx><trk><trkpt lat="50" lon="10"><time>2024-07-01T10:00:00</time></trkpt></trk></gpx>'
    source = open_source(write(tmp_path, text), model_of("lat", time_zone="Europe/Berlin"))
    assert times_in(source) == [datetime(2024, 7, 1, 10)]


@pytest.mark.parametrize(("unit", "calendar"), [("months", "360_day"), ("common_years", "noleap")])
def test_cf_units_that_only_one_calendar_has(tmp_path, unit, calendar):
    attrs = {"units": f"{unit} since 2000-01-01", "calendar": calendar}
    xr.Dataset({"y": ("time", [1, 2])}, {"time": ("time", [0, 3], attrs)}).to_netcdf(tmp_path / "data.nc")
    days = cftime.date2num(cftime.num2date([0, 3], **attrs), "days since 2000-01-01", calendar)
    assert open_source(tmp_path / "data.nc", model_of(time_unit="d")).read_all().time.tolist() == list(days)


def test_the_records_of_a_json_sequence_may_span_lines(tmp_path):
    features = [
        {"type": "Feature", "properties": {"t": i}, "geometry": {"type": "Point", "coordinates": [0, i]}}
        for i in range(3)
    ]
    for records in (features, [{"t": i, "y": i} for i in range(3)]):
        text = "".join(f"\x1e{json.dumps(record, indent=1)}\n" for record in records)
        assert read(write(tmp_path, text)) == {"data": [(0, 0), (1, 1), (2, 2)]}
    with pytest.raises(DataError, match="line 5: this is not one whole JSON object"):
        read(write(tmp_path, text.replace('"t": 1', "t")))


def test_only_measured_nmea_fixes_are_kept(tmp_path):
    lines = [gga(f"10000{quality}", quality) for quality in range(9)]
    body = "GPRMC,1100{:02},A,3330.0,S,07015.0,W,1,2,010324,,,{}"
    lines += [sentence(body.format(i, mode)) for i, mode in enumerate("ADEMSN")]
    times = times_in(open_source(write(tmp_path, "\n".join(lines)), model_of("lat")))
    assert [f"{time:%H %S}" for time in times] == [*(f"10 0{i}" for i in range(1, 6)), "11 00", "11 01"]


@pytest.mark.parametrize(
    ("days_early", "note"),
    [
        ([0, 0, 0, 7168, 7168, 7168], "week rollover: 3"),
        ([7168, 7168, 0, 0, 0, 0], "week rollover: 2"),
        ([0, 0, 0, 1, 0, 0], "briefly wrong"),
        ([0, -400, -400, 0, 0, 0], "briefly wrong"),
    ],
)
def test_nmea_dates_that_jump_are_corrected(tmp_path, days_early, note):
    true = [datetime(2019, 4, 6, 23, 59, 57) + timedelta(seconds=i) for i in range(6)]
    written = [time - timedelta(days) for time, days in zip(true, days_early, strict=True)]
    text = "\n".join(rmc(f"{time:%H%M%S}", f"{time:%d%m%y}") for time in written)
    source = open_source(write(tmp_path, text), model_of("lat"))
    assert times_in(source) == true
    assert noted(source, note)


def test_logs_joined_out_of_order_keep_their_dates(tmp_path):
    source = open_source(
        write(tmp_path, f"{rmc('235959', '050324')}\n{rmc('000000', '010324')}"), model_of("lat")
    )
    assert times_in(source) == [datetime(2024, 3, 1), datetime(2024, 3, 5, 23, 59, 59)]
    assert noted(source, "jumps by -5 days at line 2")


def test_an_index_of_periods_or_dates_gives_the_times(tmp_path):
    periods = pd.PeriodIndex(["2020Q1", "2020Q2", "2021Q4"], freq="Q")
    frame = pd.DataFrame({"y": [1, 2, 3]}, periods)
    frame.to_parquet(tmp_path / "data.parquet")
    days = frame.set_axis([date(2020, 1, 1), date(2020, 4, 1), date(2021, 10, 1)])
    panel = pd.concat({"a": frame}, names=["track"])
    for given in (
        frame,
        frame.y,
        tmp_path / "data.parquet",
        days,
        panel,
        frame.rename_axis("time").to_xarray(),
    ):
        assert times_in(open_source(given, model_of())) == periods.start_time.tolist()
    dated = frame.assign(date=periods.start_time + timedelta(3))
    assert times_in(open_source(dated, model_of())) == dated.date.tolist()


@pytest.mark.parametrize("crs", [4326, 3035, "+proj=aeqd +lat_0=52 +lon_0=15 +datum=WGS84"])
@pytest.mark.parametrize("encoding", ["WKB", "geoarrow"])
def test_geoparquet_gives_the_rows_of_its_csv(tmp_path, encoding, crs):
    layer(crs).to_parquet(path := tmp_path / "data.parquet", geometry_encoding=encoding)
    found, expected = (open_source(data, MAP).read_all() for data in (path, write(tmp_path, CLEAN)))
    assert found.ids.tolist() == expected.ids.tolist()
    for name, values in expected.columns.items():
        np.testing.assert_allclose(found.columns[name], values, atol=1e-3)


def test_geoparquet_that_is_large_or_not_of_points(tmp_path):
    path = tmp_path / "data.parquet"
    pd.concat([layer()] * 50).to_parquet(path)
    assert not is_streamed_alike(path, MAP)
    assert is_streamed_alike(path, model_of("depth"))
    layer(3035).set_geometry(layer(3035).buffer(1)).to_parquet(path)
    assert len(read(path, model_of("depth"))) == 2
    with pytest.raises(DataError, match="row 1: this is a Polygon"):
        read(path, MAP)


GRIDDED = pyproj.CRS("+proj=longlat +ellps=GRS80 +nadgrids=local.gsb").to_json_dict()


@pytest.mark.parametrize(
    ("crs", "message"),
    [
        (None, r"system \(none\)"),
        (GRIDDED, "names another file"),
        ({"init": "local:1"}, "not valid PROJJSON"),
    ],
)
def test_a_geoparquet_system_that_is_unknown_or_names_a_file(tmp_path, crs, message):
    layer().to_parquet(path := tmp_path / "data.parquet")
    geo = {"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB", "crs": crs}}}
    pq.write_table(pq.read_table(path).replace_schema_metadata({"geo": json.dumps(geo)}), path)
    with pytest.raises(DataError, match=message):
        read(path, MAP)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("AXYZ123\r\nHFDTEDATE:010324,01\r\nB1000005000000N01000000EA0010000100\r\n", "IGC"),
        ("# \n# Fix,Provider,LatitudeDegrees,LongitudeDegrees\n#\nFix,GPS,50,10\nRaw,1,2\n", "GnssLogger"),
        (f"{'3.04':>9}{'':11}{'OBSERVATION DATA':40}RINEX VERSION / TYPE\n", "RINEX"),
    ],
    ids=range(3),
)
def test_text_that_is_no_table_is_named(tmp_path, text, name):
    with pytest.raises(DataError, match=f"this is .*{name}"):
        read(write(tmp_path, text), MAP)


def test_argos_fixes_need_no_ellipse_columns(tmp_path):
    model, frame = gmmf.load_model(EXAMPLES / "argos.toml"), pd.read_csv(EXAMPLES / "argos.csv").head(60)
    ellipse = list(model.spec.data.columns.values())
    blank = frame.assign(**dict.fromkeys(ellipse, np.nan))
    path = write(tmp_path, frame.drop(columns=ellipse).to_csv(index=False))
    source = open_source(path, model)
    assert listed(source) == read(write(tmp_path, blank.to_csv(index=False), "blank.csv"), model)
    assert noted(source, "no column for 'major'")
    assert is_streamed_alike(path, model)
    with pytest.raises(DataError, match="no column 'quality'"):
        read(frame.drop(columns="quality"), model)


def test_an_optional_input_may_be_absent_from_any_kind_of_data(tmp_path):
    optional = {"inputs": ["u"], "cov": "where(isnan(u), 1, u)"}
    assert read(xr.Dataset({"y": ("time", [5])}), model_of(**optional)) == {0: [(1, 5, None)]}
    assert read(write(tmp_path, "t,a,b\n1,5,6\n"), model_of(wide=True, **optional)) == {
        "a": [(1, 5, None)],
        "b": [(1, 6, None)],
    }
