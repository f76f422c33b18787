"""Columns that change what others mean, and ids that are guessed from a name and checked against the rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gmmf import DataError
from gmmf.read.sources import open_source
from tests.read.batches import is_streamed_alike
from tests.read.reading import model_of, noted, write


def geographic(**data):
    return model_of("east", "north", geographic={}, **data)


@pytest.fixture(params=["text", "frame"])
def opened(request, tmp_path):
    """Open some columns. As text, they must also be read alike in batches."""

    def open_columns(columns, model):
        frame = pd.DataFrame(columns)
        if request.param == "frame":
            return open_source(frame, model)
        path = write(tmp_path, frame.to_csv(index=False))
        is_streamed_alike(path, model)
        return open_source(path, model)

    return open_columns


def fixes(source):
    columns = source.read_all().columns
    return columns["latitude"].tolist(), columns["longitude"].tolist()


@pytest.mark.parametrize(
    ("north", "east", "letters"),
    [
        ("N/S", "E/W", "NSEW"),
        ("lat_dir", "lon_dir", "nsew"),
        ("GPSLatitudeRef", "GPSLongitudeRef", ["North", "South", "East", "West"]),
        ("a", "b", "NSEW"),
    ],
)
def test_hemispheres_give_the_signs(opened, north, east, letters):
    lat, lon = np.linspace(-1, 1, 80).round(3), np.linspace(2, -2, 80).round(3)
    columns = {"t": range(80), "lat": abs(lat), north: np.where(lat > 0, *letters[:2])}
    columns |= {"lon": abs(lon), east: np.where(lon > 0, *letters[2:])}
    assert fixes(opened(columns, geographic())) == (lat.tolist(), lon.tolist())
    assert fixes(opened(columns | {"lat": lat, "lon": lon}, geographic())) == (lat.tolist(), lon.tolist())


@pytest.mark.parametrize("header", ["t,lat,,lon,", "t,lat,dir,lon,dir"])
def test_hemispheres_need_no_names_of_their_own(tmp_path, header):
    path = write(tmp_path, f"{header}\n1,31.2,S,64.3,W\n")
    assert fixes(open_source(path, geographic())) == ([-31.2], [-64.3])
    assert open_source(path, model_of("lat")).read_all().columns["lat"] == [-31.2]


def test_letters_that_are_no_hemispheres_are_left_alone(opened):
    source = opened({"lat": [-5, -5], "lon": 7, "direction": ["E", "W"]}, model_of("lon"))
    assert source.read_all().columns["lon"].tolist() == [7, 7] and noted(source, "If 'direction' is the hemi")
    assert fixes(opened({"lat": [-5], "lon": 7, "is_new": "N", "scheme": "S"}, geographic())) == ([-5], [7])


@pytest.mark.parametrize(("lat", "letter", "message"), [(-5, "N", "contradicts"), (5, None, "has no sign")])
def test_a_hemisphere_must_fit_its_row(opened, lat, letter, message):
    with pytest.raises(DataError, match=f"'NS'.*{message}"):
        opened({"lat": [5, lat], "NS": ["S", letter], "lon": 7}, geographic())


def test_a_datasets_hemispheres_are_named():
    dataset = xr.Dataset({"lat": ("obs", [5, 6]), "lon": ("obs", [7, 8]), "ns": ("obs", ["S", "S"])})
    with pytest.raises(DataError, match="'ns' may give the hemisphere of 'lat'"):
        open_source(dataset, geographic())


UTC = pd.date_range("2023-11-04 12:00", periods=80, freq="30min")
LOCAL = UTC.tz_localize("UTC").tz_convert("America/New_York")
NAIVE = LOCAL.tz_localize(None)
HOURS = (NAIVE - UTC) / pd.Timedelta(hours=1)


def assert_times(source, expected=UTC):
    rows = source.read_all()
    assert pd.DatetimeIndex(rows.time).tolist() == list(expected)
    assert rows.columns["y"].tolist() == list(range(len(expected)))


@pytest.mark.parametrize(
    "zones",
    [
        {"tz_cd": LOCAL.strftime("%Z")},
        {"code": LOCAL.strftime("%Z")},
        {"offset": [f"{hours:+03.0f}:00" for hours in HOURS]},
        {"Time Zone": LOCAL.strftime("UTC%z")},
        {"utc_offset": HOURS},
        {"zone": "America/New_York"},
        {"timezone": "America/New_York", "gmt_offset": HOURS.astype(int)},
    ],
)
@pytest.mark.parametrize(
    ("time", "data"),
    [
        ({"datetime": NAIVE}, {}),
        ({"datetime": NAIVE.strftime("%d/%m/%Y %H:%M")}, {"time_format": "%d/%m/%Y %H:%M"}),
        ({"date": NAIVE.strftime("%Y-%m-%d"), "time": NAIVE.strftime("%H:%M")}, {}),
        ({"logged": NAIVE}, {"time": "logged", "time_zone": "America/New_York"}),
    ],
)
def test_a_column_of_zones_is_applied(opened, time, zones, data):
    assert_times(opened(time | zones | {"y": range(80)}, model_of(**data)))


@pytest.mark.parametrize(
    ("columns", "data"),
    [
        ({"time": LOCAL, "tz": LOCAL.strftime("%Z")}, {}),
        ({"time_utc": UTC, "timezone": "America/New_York"}, {}),
        ({"timestamp": UTC, "study-timezone": "Eastern Time", "study-local-timestamp": NAIVE}, {}),
        ({"time": (UTC - pd.Timestamp(0)).total_seconds(), "tz": "EST"}, {"time_format": "epoch_s"}),
        ({"time": UTC, "zone": 12, "offset": -4, "country": "EST"}, {}),
        ({"time": UTC, "class": "Z", "state": "UT"}, {}),
        ({"time": UTC, "tz": "EST"}, {"time": ["time"]}),
        ({"time": UTC, "tz": "Eastern"}, {"time_zone": "UTC"}),
    ],
)
def test_zones_that_are_not_those_of_the_time_are_left_alone(opened, columns, data):
    assert_times(opened(columns | {"y": range(80)}, model_of(**data)))


@pytest.mark.parametrize("zone", ["Eastern", -300, ["EST"] * 79 + ["?!"]])
def test_zones_that_cannot_be_read_are_named(opened, zone):
    with pytest.raises(DataError, match=r"'tz'.*America/Chicago"):
        opened({"time": NAIVE, "tz": zone, "y": 0}, model_of())


def test_zones_and_hemispheres_are_streamed(tmp_path):
    frame = pd.DataFrame({"time": NAIVE, "tz": LOCAL.strftime("%Z"), "lat": 5, "NS": "S", "lon": 7})
    assert is_streamed_alike(write(tmp_path, frame.to_csv(index=False)), geographic())


def test_am_and_pm_may_have_a_column(opened):
    half = {"half": UTC.strftime("%p"), "y": range(80)}
    assert_times(opened({"date": UTC.strftime("%Y-%m-%d"), "time": UTC.strftime("%I:%M")} | half, model_of()))
    assert_times(opened({"time": UTC.strftime("%Y-%m-%d %I:%M")} | half, model_of()))


@pytest.mark.parametrize(
    ("start", "step", "day", "clock"),
    [
        ("10:59:50", "1s", "%y%m%d", "%H%M%S"),
        ("10:59:01", "1s", "%Y-%m-%d", "%H%M%S"),
        ("01:04:50", "10s", "%d%m%y", "%H%M%S"),
        ("23:50:00", "1min", "%Y%m%d", "%H%M%S"),
        ("00:10:00", "5min", "%Y-%m-%d", "%H%M"),
    ],
)
def test_a_packed_clock_is_refused_with_the_format_that_reads_it(opened, start, step, day, clock):
    times = pd.date_range(f"2021-06-03 {start}", periods=30, freq=step)
    columns = {"DATE": times.strftime(day), "TIME": times.strftime(clock).astype(int), "y": range(30)}
    with pytest.raises(DataError, match=rf'time = \["DATE", "TIME"\] and time_format = .*"{day} {clock}"'):
        opened(columns, model_of())
    assert_times(opened(columns, model_of(time=["DATE", "TIME"], time_format=f"{day} {clock}")), times)
    with pytest.raises(DataError, match=r"DATE.*time_format"):
        opened(columns, model_of(time_format=clock))


def test_a_packed_clock_needs_no_date(opened):
    columns = {"time": [5958, 5959, 10000, 10001], "y": 0}
    with pytest.raises(DataError, match='time_format = "%H%M%S"'):
        opened(columns, model_of())
    assert np.ptp(opened(columns, model_of(time_format="%H%M%S")).read_all().time) == np.timedelta64(3, "s")


@pytest.mark.parametrize(
    "times",
    [
        range(0, 3000, 100),
        range(0, 3000, 50),
        range(43200, 43230),
        range(105900, 106100),
        [*range(1, 51), *range(101, 151)],
        [202311, 202312, 202401, 202402],
        [10, 30, 55, 110, 130],
    ],
)
def test_plain_numbers_are_no_clock(opened, times):
    assert opened({"time": times, "y": 0}, model_of()).read_all().time.tolist() == list(times)


def flight(rows=60, turn=0.0, seed=0):
    """Fixes a second apart, with the heading in whole degrees."""
    heading = 90 + turn * np.arange(rows) + np.random.default_rng(seed).normal(0, 0 if turn else 1, rows)
    east, north = (2e-4 * np.cumsum(part(np.radians(heading))) for part in (np.sin, np.cos))
    time = pd.date_range("2021-06-13", periods=rows, freq="s")
    return pd.DataFrame({"time": time, "lat": north, "lon": east, "track": heading.round().astype(int)})


@pytest.mark.parametrize("turn", [0, 0.1, 2])
def test_a_heading_is_no_id(opened, turn):
    source = opened(flight(turn=turn), geographic())
    assert source.lengths.tolist() == [60] and noted(source, "one track where 'track' changes")
    assert len(opened(flight(turn=turn), geographic(trajectory="track")).ids) > 1


def test_a_heading_gives_way_to_the_ids_of_a_fleet(opened):
    fleet = pd.concat([flight().assign(id="a"), flight(seed=1).assign(id="b", lat=lambda rows: rows.lat + 1)])
    fleet = fleet.sort_values("time", kind="stable")
    assert opened(fleet, geographic()).ids.tolist() == ["a", "b"]
    with pytest.raises(DataError, match="'track' changes along the tracks that 'callsign' tells apart"):
        opened(fleet.rename(columns={"id": "callsign"}), geographic())


@pytest.mark.parametrize("name", ["TAG", "id", "run"])
def test_a_kind_of_point_is_no_id(opened, name):
    rows = flight().drop(columns="track").assign(**{name: np.where(np.arange(60) % 13 == 9, "C", "T")})
    assert opened(rows, geographic()).lengths.tolist() == [60]
    assert opened(rows.drop(columns="time"), model_of("lon", "lat")).lengths.tolist() == [60]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["relay", "fleet", "trials", "staggered", "random times", "noise", "shifts"])
def test_honest_ids_keep_their_tracks(kind, seed):
    random, row = np.random.default_rng(seed), np.arange(90)
    mixed, trend = random.integers(0, 3, 90), row + random.normal(0, 0.5, 90)
    ids, time, y = {
        "relay": (row // 30, row, trend),
        "fleet": (mixed, row, trend + 20 * mixed),
        "trials": (row % 3, row // 3, trend),
        "staggered": (row % 3, row, trend),
        "random times": (mixed, np.sort(random.uniform(0, 90, 90)), trend),
        "noise": (mixed, row, random.normal(0, 1, 90)),
        "shifts": (row // 10 % 3, row + 100 * (row // 10), trend),
    }[kind]
    assert len(open_source(pd.DataFrame({"id": ids, "time": time, "y": y}), model_of()).ids) == 3


@pytest.mark.parametrize("ids", ["MMSI", "ship_id"])
@pytest.mark.parametrize("unknown", [None, "UNKNOWN"])
def test_a_name_does_not_beat_a_number(opened, ids, unknown):
    columns = {
        ids: [*range(700, 712), 703],
        "time": range(13),
        "ship_name": ["ALPHA", *[unknown] * 12],
        "y": 0,
    }
    assert len(opened(columns, model_of()).ids) == 12


def test_time_zone_says_what_a_columns_abbreviations_mean(opened):
    local = UTC.tz_localize("UTC").tz_convert("America/Chicago")
    columns = {"time": local.tz_localize(None), "tz": local.strftime("%Z"), "y": range(80)}
    assert_times(opened(columns, model_of(time_zone="America/Chicago")))
