"""GPX files and NMEA logs."""

import gzip
from functools import reduce

import pytest

from gmmf import DataError
from gmmf.read.sources import open_source
from tests.read.reading import listed, model_of, noted, read, write

PLACE = model_of("lon", "lat")


def gpx(*parts, head='<?xml version="1.0" encoding="UTF-8"?>\n'):
    return f'{head}<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">\n{"".join(parts)}</gpx>\n'


def point(second, lon=13.5, inner="", tag="trkpt"):
    time = "" if second is None else f"<time>2024-05-01T10:00:{second:02}Z</time>"
    return f'<{tag} lat="52.125" lon="{lon}">{time}{inner}</{tag}>\n'


def track(name, *segments):
    return f"<trk><name>{name}</name>{''.join(f'<trkseg>{points}</trkseg>' for points in segments)}</trk>"


WALK = gpx(
    "<metadata><name>Holiday</name><time>2030-01-01T00:00:00Z</time></metadata>",
    point(50, tag="wpt"),
    track(
        "<![CDATA[Zoë]]>",
        point(0, inner="<ele>3.5</ele><extensions><a:Extra><a:hr>98</a:hr></a:Extra></extensions>"),
        point(None)
        + point(2, 13.25, "<name>bench</name><ele>4</ele>").replace("10:00:02Z", "12:00:02+02:00"),
    ),
    track("empty", ""),
    track("Zoë", point(1)),
    track("", point(3)),
)
WALK_CSV = """trajectory,time,lon,lat,ele,hr
Zoë,2024-05-01 10:00:00,13.5,52.125,3.5,98
Zoë,2024-05-01 10:00:02,13.25,52.125,4,
Zoë (2),2024-05-01 10:00:01,13.5,52.125,,
walk/2,2024-05-01 10:00:03,13.5,52.125,,
"""


@pytest.mark.parametrize(
    "content",
    [
        WALK,
        "\n " + WALK.replace("\n", "\r\n"),
        WALK.encode("utf-16"),
        WALK.replace("UTF-8", "IBM850").encode("cp850"),
        WALK.replace("<gpx ", "<g:gpx ").replace("</gpx", "</g:gpx").replace("trkpt", "g:trkpt"),
        gzip.compress(WALK.encode()),
    ],
    ids=range(6),
)
def test_gpx_gives_the_rows_of_its_csv(tmp_path, content):
    model = model_of("east", "north", "ele", "hr", geographic={})
    source = open_source(write(tmp_path, content, "walk.gpx"), model)
    assert listed(source) == read(write(tmp_path, WALK_CSV), model)
    assert noted(source, "no time dropped: 1") and noted(source, "tracks and waypoints")


def test_what_the_model_says_of_its_tables_leaves_gpx_alone(tmp_path):
    path = write(tmp_path, WALK)
    data = {"trajectory": "mmsi", "time": ["day", "clock"], "time_format": "%d.%m.%Y", "decimal": ","}
    assert read(path, model_of("lon", "lat", time_zone="Asia/Tokyo", **data)) == read(path, PLACE)


def test_routes_and_waypoints_stand_in_or_can_be_chosen(tmp_path):
    route = f"<rte><name>plan</name>{point(None, 1, tag='rtept')}{point(None, 2, tag='rtept')}</rte>"
    path = write(tmp_path, gpx(point(None, 3, tag="wpt"), route))
    assert read(path, model_of("lon")) == {"plan": [(1, 1), (2, 2)]}
    assert read(path, model_of("lon", layer="waypoints")) == {"data": [(1, 3)]}
    with pytest.raises(DataError, match="no 'tracks'.*'routes' or 'waypoints'"):
        read(path, model_of("lon", layer="tracks"))


def test_a_name_joins_files_only_if_one_track_follows_the_other(tmp_path):
    first, again, later, other = (
        write(tmp_path, gpx(track("Run", point(start, lon) + point(start + 4, lon))), f"{i}.gpx")
        for i, (start, lon) in enumerate([(0, 1), (0, 1), (9, 1), (1, 2)])
    )
    assert len(read([first, again, later], PLACE)["Run"]) == 4
    with pytest.raises(DataError, match="different track named 'Run' at the same time"):
        read([first, other], PLACE)
    assert list(read([first, other], model_of("lon", trajectory=""))) == ["0", "3"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gpx(track("&a;", point(0)), head='<!DOCTYPE gpx [<!ENTITY a "b">]>'), "XML entities"),
        (WALK[:-40], "not well formed"),
        (gpx(), "no points"),
        (gpx(track("a", point(0) + point(1, "east"))), "line 4, column 'lon': 'east'"),
        (gpx(track("a", point(0) + point(99))), "line 4, column 'time'"),
    ],
    ids=range(5),
)
def test_bad_gpx_is_refused(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read(write(tmp_path, content), PLACE)


def sentence(body):
    return f"${body}*{reduce(int.__xor__, body.encode()):02X}"


def rmc(clock, day, status="A"):
    return sentence(f"GNRMC,{clock},{status},3330.000,S,07015.000,W,4.5,90.0,{day},,")


def gga(clock, quality=1, minutes="30.000"):
    return sentence(f"GPGGA,{clock},33{minutes},S,07015.000,W,{quality},08,0.9,12.5,M,0,M,,")


LOG = [
    "7,M,,*47",
    rmc("000012", "060180", "V"),
    sentence("GPVTG,1.0,T,,M,1.0,N,,K"),
    gga("235958.5"),
    gga("235959.00"),
    sentence("GPGSV,1,1,01,03,03,111,00"),
    rmc("235959", "311223"),
    sentence("PGRMC,A,218.8,100,,,,,,A,3,1,2,4,30"),
    gga("000000"),
    sentence("IIVTG,80.0,T,,M,3.0,N,,K"),
    gga("000001").replace("3330", "4330"),
    gga("000002", 0),
    gga("000003")[:-22],
    gga("130000"),
    rmc("130000", "050124"),
]
LOG_CSV = """time,lon,lat,altitude,speed_knots
2023-12-31 23:59:58.5,-70.25,-33.5,12.5,
2023-12-31 23:59:59,-70.25,-33.5,12.5,4.5
2024-01-01 00:00:00,-70.25,-33.5,12.5,3
2024-01-05 13:00:00,-70.25,-33.5,12.5,4.5
"""


@pytest.mark.parametrize(
    "line",
    ["{}\r\n", "{}\r", "NMEA,{},1704067199\n", "\\s:r3,c:17*5B\\{}\n", "\xb5b\1\7\0\xff{}\r\n"],
    ids=range(5),
)
def test_nmea_gives_the_rows_of_its_csv(tmp_path, line):
    model = model_of("east", "north", "altitude", "speed_knots", geographic={})
    source = open_source(write(tmp_path, "".join(map(line.format, LOG)).encode("latin-1"), "data.log"), model)
    assert listed(source) == read(write(tmp_path, LOG_CSV), model)
    assert noted(source, "bad checksum dropped: 2") and noted(source, "no valid fix dropped: 2")


def test_a_log_without_dates_or_checksums_counts_on_past_midnight(tmp_path):
    lines = [gga("235959"), gga("000001"), gga("000001"), gga("000001", minutes="15.0")]
    path = write(tmp_path, "\n".join(line[:-3] for line in lines))
    assert read(path, model_of("lat")) == {"data": [(86399, -33.5), (86401, -33.5), (86401, -33.25)]}
    path = write(tmp_path, "\n".join([*lines[:2], sentence("GPZDA,000001,02,03,2024,,")]))
    assert [time for time, _ in read(path, model_of("lat"))["data"]] == [
        "2024-03-01T23:59:59",
        "2024-03-02T00:00:01",
    ]


def test_a_table_that_quotes_sentences_is_a_table(tmp_path):
    assert read(write(tmp_path, f't,lon,lat,raw\n1,2,3,"{gga("000001")}"\n'), PLACE) == {"data": [(1, 2, 3)]}


@pytest.mark.parametrize(
    ("content", "message"), [(gga("000002", 0), "no valid fix"), ("!AIVDM,1,1,,A,1000,0*00", "encoded AIS")]
)
def test_a_log_without_fixes_is_refused(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read(write(tmp_path, content), PLACE)
