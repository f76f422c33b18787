import geopandas
import gpxpy
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import gmmf
from gmmf.analysis.export.maps import cut_at_date_line
from gmmf.analysis.export.writing import write_export
from gmmf_flows.cli import app
from tests.engine import runs

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
IDS = ["=1+2", 'Zoë, "<&>"', "-5"]
SAME = {"matrix": np.eye(2)}
MODEL = gmmf.Model(
    states=["east", "north"],
    observations=["east", "north"],
    prior={"mean": [0, 0], "cov": 1e8},
    process=SAME | {"cov": 1e8},
    measurement=[SAME | {"name": "wild", "weight": 0.1, "cov": 1e6}, SAME | {"weight": 0.9, "cov": 1}],
    data={"geographic": {}},
)


@pytest.fixture(scope="module")
def result():
    frame = pd.DataFrame(
        {
            "trajectory": np.repeat(IDS, [5, 2, 1]),
            "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(8) * 1500, "ms"),
            "lon": [179.8, 179.9, -179.9, np.nan, 179.95, 10, 10.1, 0],
            "lat": [-17, -17.1, -17.2, np.nan, -17.3, 50, 50, 0],
        }
    )
    made = gmmf.filter(frame, MODEL)
    return made.assign(warning=made.warning.copy(data=np.array(["Lost.\nTwice.", "", ""], object)))


@pytest.fixture(params=[24, 1 << 21], ids=["in segments", "at once"])
def export(request, tmp_path, monkeypatch):
    monkeypatch.setattr("gmmf.analysis.export.segments._MAX_VALUES", request.param)

    def written(dataset, suffix):
        gmmf.save(dataset, tmp_path / "result.nc")
        write_export(tmp_path / "result.nc", tmp_path / f"out.{suffix}")
        return tmp_path / f"out.{suffix}"

    return written


def rows(result, array):
    return array.values[result.time.notnull().values]


@pytest.mark.parametrize(("last_nanoseconds", "unit"), [(0, "us"), (1000, "us"), (1, "ns")])
def test_parquet_has_microseconds_unless_any_date_needs_more(export, last_nanoseconds, unit):
    frame = runs.table([5, 4, 3], dates=True)
    frame["time"] = frame["time"].dt.floor("s")
    frame.loc[frame.index[-1], "time"] += pd.Timedelta(last_nanoseconds, "ns")
    times = pd.read_parquet(export(gmmf.filter(frame, runs.model()), "parquet"))["time"]
    assert times.dtype == f"datetime64[{unit}, UTC]"
    np.testing.assert_array_equal(times.dt.tz_convert(None), frame["time"])


def test_tables_have_a_line_for_each_row(result, export):
    table = pd.read_parquet(export(result, "parquet"))
    assert table.trajectory.tolist() == np.repeat(IDS, [5, 2, 1]).tolist()
    assert table.warning.tolist() == ["Lost.\nTwice."] * 5 + [""] * 3
    np.testing.assert_array_equal(table.time.dt.tz_convert(None), rows(result, result.time))
    tidy = result.gmmf.to_dataframe().query("state == 'north'")
    for name in ("mean", "sd", "lower", "upper"):
        np.testing.assert_allclose(table[f"north_{name}"], tidy[name], rtol=1e-12)
    np.testing.assert_array_equal(table[["longitude", "latitude"]], tidy[["longitude", "latitude"]])
    np.testing.assert_array_equal(table.latitude_observed, rows(result, result.observed_latitude))
    wild = rows(result, result.filtered_measurement_probability.sel(measurement_component="wild"))
    np.testing.assert_array_equal(table.outlier_probability, np.where(np.arange(8) == 3, np.nan, wild))

    text = pd.read_csv(export(result, "csv"), parse_dates=["time"])
    assert text.pop("trajectory").unique().tolist() == ["'=1+2", *IDS[1:]]
    text = text.assign(warning=text.warning.fillna(""), message="", time=text.time.dt.as_unit("us"))
    pd.testing.assert_frame_equal(text, table.drop(columns="trajectory"), check_dtype=False, rtol=1e-12)


def test_geojson_is_cut_at_the_date_line(result, export):
    found = geopandas.read_file(export(result, "geojson"))
    assert found.trajectory.tolist() == IDS and found.warning[0] == "Lost.\nTwice."
    assert found.geom_type.tolist() == ["MultiLineString", "LineString", "Point"]
    assert found.end[0] == pd.Timestamp("2024-01-01 00:00:06Z")
    west, east, back = (np.array(line.coords) for line in found.geometry[0].geoms)
    np.testing.assert_allclose([west[-1], east[0]], [[180, -17.15], [-180, -17.15]], atol=1e-3)
    assert (east[-1, 0], back[0, 0]) == (-180, 180)
    points = found.get_coordinates().query("abs(x) < 180")
    np.testing.assert_allclose(points.x, rows(result, result.filtered_longitude), atol=1e-9)


def test_gpx_has_a_track_for_each_trajectory(result, export):
    tracks = gpxpy.parse(export(result, "gpx").read_text("utf-8")).tracks
    assert [track.name for track in tracks] == IDS and tracks[0].description == "Lost.\nTwice."
    assert [len(segment.points) for segment in tracks[0].segments] == [2, 2, 1]
    points = [point for track in tracks for point in track.walk(only_points=True)]
    np.testing.assert_allclose(
        [x.latitude for x in points], rows(result, result.filtered_latitude), atol=1e-9
    )
    np.testing.assert_array_equal(
        pd.to_datetime([x.time for x in points]).tz_convert(None), rows(result, result.time)
    )


@pytest.mark.parametrize(
    ("longitudes", "lines"),
    [
        ([179, -180, 179], [[179, 180, 179]]),
        ([180, -180], [[180, 180]]),
        ([180, -179], [[-180, -179]]),
        ([179, 180, -179], [[179, 180], [-180, -179]]),
    ],
)
def test_a_path_may_touch_the_date_line(longitudes, lines):
    points = np.c_[longitudes, np.zeros(len(longitudes))]
    assert [line[:, 0].tolist() for line in cut_at_date_line(points)] == lines


def test_a_result_without_warnings_mixtures_or_dates_exports(export):
    made = gmmf.filter(runs.table([3, 2]), runs.model({"output.store": "moments", "output.forecast": 1}))
    table = pd.read_csv(export(made.drop_vars(["warning", "monitor"]), "csv"))
    assert " ".join(table) == (
        "trajectory time x_mean x_sd v_mean v_sd y_observed outlier_probability added warning message"
    )
    assert table.added.sum() == 2 and table.time.tolist() == rows(made, made.time).tolist()


def test_a_refusal_leaves_the_old_file(result, tmp_path):
    gmmf.save(result, tmp_path / "map.nc")
    gmmf.save(gmmf.filter(runs.table([3]), runs.model()), tmp_path / "plain.nc")
    gmmf.save(gmmf.open_tracks(runs.table([3]), runs.model()), tmp_path / "tracks.nc")
    done = CliRunner().invoke(app, ["export", str(tmp_path / "map.nc"), "-o", str(tmp_path / "a.GPX")])
    assert "filtered estimates" in done.output
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name, output, message in [
        ("plain.nc", "a.GPX", "no longitude and latitude"),
        ("tracks.nc", "a.GPX", "not a result"),
        ("map.nc", "a.xlsx", r"\.csv, \.parquet, \.geojson, \.gpx"),
    ]:
        with pytest.raises(gmmf.GmmfError, match=message):
            write_export(tmp_path / name, tmp_path / output)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
