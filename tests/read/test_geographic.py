import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest

import gmmf
from gmmf import DataError
from gmmf.read.partitions import in_memory_partition
from gmmf.read.sources import Feed, open_source, to_source
from gmmf.resume.joining import merge_delivery, read_delivery
from gmmf.tracks.geographic import position_states
from tests.read.reading import listed, model_of, read, write

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
EARTH = pyproj.Geod(ellps="WGS84")
DATA = Path(__file__).parents[2] / "data"
MODEL = model_of("east", "north", inputs=["grid_turn", "grid_scale"], geographic={})
SPAN = np.linspace(0, 1, 200)


def geodesic(longitude, latitude, bearing, km):
    return EARTH.fwd(*np.broadcast_arrays(longitude, latitude, bearing, SPAN * km * 1000))[:2]


TRACKS = {
    "local": (geodesic(5, 60, 70, 50), 1e-4),
    "antimeridian": (geodesic(179, -17, 80, 600), 0.005),
    "0 to 360": ((np.linspace(355, 365, 200) % 360, 40 + SPAN), 0.005),
    "over the pole": (geodesic(20, 87, 1, 800), 0.005),
    "from the pole": (geodesic(0, -90, 30, 500), 0.005),
    "pacific": (geodesic(140, 35, 55, 8000), 0.005),
    "along the equator": (geodesic(150, 0, 90, 9000), 0.005),
    "along a meridian": (geodesic(-30, -50, 0, 11000), 0.005),
    "across the arctic": (geodesic(10, 60, 0, 6700), 0.005),
    "round antarctica": ((SPAN * 360, np.full(200, -60.0)), 0.08),
    "round the equator": ((SPAN * 360, 10 * np.sin(9 * SPAN)), 1.6),
}


def projected(longitude, latitude, model=MODEL):
    return open_source(pd.DataFrame({"lon": longitude, "lat": latitude}), model).read(0, 1)


@pytest.mark.parametrize("track", TRACKS)
def test_turn_and_scale_take_steps_on_the_ground_to_steps_on_the_map(track):
    (longitude, latitude), most_stretch = TRACKS[track]
    rows = projected(longitude, latitude)
    east, north, turn, scale = (rows.columns[name] for name in MODEL.columns)
    to_map = pyproj.Proj(rows.per_trajectory["projection"][0])
    assert EARTH.inv(*to_map(east, north, inverse=True), longitude, latitude)[2].max() < 0.01
    assert np.abs(scale - 1).max() < most_stretch
    for bearing in (0, 50, 270):
        ahead = to_map(*EARTH.fwd(*np.broadcast_arrays(longitude, latitude, bearing, 10.0))[:2])
        angle = np.radians(bearing + turn)
        expected = 10 * scale * np.array([np.sin(angle), np.cos(angle)])
        np.testing.assert_allclose(np.subtract(ahead, [east, north]), expected, atol=2e-3)


def test_the_map_of_a_short_track_depends_on_its_first_fix_alone():
    longitude, latitude = geodesic(5, 60, 70, 700)
    whole, start = projected(longitude, latitude), projected(longitude[:1], latitude[:1])
    assert whole.per_trajectory["projection"] == start.per_trajectory["projection"]
    frame = pd.DataFrame({"track": ["far", *["0"] * 200], "lon": [-100, *longitude], "lat": [0, *latitude]})
    np.testing.assert_array_equal(open_source(frame, MODEL).read(1, 2).columns["east"], whole.columns["east"])


@pytest.mark.parametrize(("row", "wild"), [(0, (0, 0)), (0, (-175, -60)), (50, (-175, -60)), (50, (100, -5))])
def test_a_wild_fix_does_not_spoil_the_map(row, wild):
    longitude, latitude = geodesic(5, 60, 70, 300)
    longitude[row], latitude[row] = wild
    columns = projected(longitude, latitude).columns
    assert np.isfinite(list(columns.values())).all()
    assert np.abs(np.delete(columns["grid_scale"], row) - 1).max() < 0.005


def test_rows_without_a_fix_keep_a_turn_and_a_scale():
    columns = projected([np.nan, 10, 14, 15], [60, 60, 60, np.nan]).columns
    assert (
        np.isnan(columns["east"]).tolist()
        == np.isnan(columns["north"]).tolist()
        == [True, False, False, True]
    )
    turn = -4 * np.sin(np.radians(60))  # Meridians converge by the sine of the latitude.
    np.testing.assert_allclose(columns["grid_turn"], [0, 0, turn, turn], atol=0.01)
    assert projected([np.nan], [np.nan]).per_trajectory["projection"].tolist() == [""]


def test_degrees_with_minutes_and_hemispheres(tmp_path):
    path = write(tmp_path, "lon;lat\n162°30'W;66°15′36″N\n162,5 W;S 1.5\n197.5;-1.5°\n")
    expected = [(-162.5, 66.26), (-162.5, -1.5), (-162.5, -1.5)]
    np.testing.assert_allclose([row[1:3] for row in read(path, MODEL)["data"]], expected)
    for row in ("66;-162", "66;10 E", "66;10°75'N"):
        with pytest.raises(DataError, match="line 2, column 'lat'.* is not a"):
            read(write(tmp_path, f"lon;lat\n{row}\n"), MODEL)


def test_the_position_may_have_other_names():
    renamed = model_of("x", "y", columns={"x": "north", "y": "east"}, geographic={"unit": "km"})
    assert position_states(renamed) == (1, 0)
    assert projected([0, 0], [0, 1], renamed).columns["x"][1] == pytest.approx(110.574, abs=0.01)
    fields = gmmf.load_model(DATA / "examples/vessel.toml").fields | {"states": list("abcd"), "units": {}}
    assert position_states(gmmf.Model(**fields)) == (0, 2)


def test_opened_tracks_keep_their_map_and_earlier_rows_are_known_again(tmp_path):
    path = write(tmp_path, "t,lon,lat\n1,359,50\n2,1,51\n")
    source, tracks = open_source(path, MODEL), gmmf.open_tracks(path, MODEL)
    assert read(tracks, MODEL)["data"][1][:5] == (2, *(float(tracks[name][0, 1]) for name in MODEL.columns))
    for again in (path, tracks):
        delivery = read_delivery(again, MODEL, Feed())
        partitions = [in_memory_partition(merge_delivery(source.read_all(), delivery))]
        assert listed(to_source(delivery.reading._replace(partitions=partitions), MODEL)) == listed(source)
    with pytest.raises(DataError, match="not one that gmmf made in km"):
        read(tracks, MODEL.updated({"data.geographic.unit": "km"}))


def test_the_example_tracks_are_what_their_script_makes(tmp_path):
    runpy.run_path(DATA / "make_geographic.py")["main"](tmp_path)
    for name in ("vessel.csv", "argos.csv"):
        made, shipped = pd.read_csv(tmp_path / name), pd.read_csv(DATA / "examples" / name)
        pd.testing.assert_frame_equal(made, shipped, rtol=0, atol=2e-5)


@pytest.mark.parametrize("name", ["vessel", "argos"])
def test_the_examples_come_far_closer_to_the_truth_than_their_fixes(name):
    model, path = gmmf.load_model(DATA / f"examples/{name}.toml"), DATA / f"examples/{name}.csv"
    result, truth = gmmf.filter(gmmf.open_tracks(path, model), model), pd.read_csv(path)

    def error(stage):
        place = (result[f"{stage}_{axis}"].values.ravel() for axis in ("longitude", "latitude"))
        return np.sqrt(np.mean(EARTH.inv(*place, truth.true_longitude, truth.true_latitude)[2] ** 2))

    assert error("filtered") < error("observed") / 5


def test_an_argos_ellipse_points_the_true_way_far_from_the_middle_of_the_map():
    model = gmmf.load_model(DATA / "examples/argos.toml")
    model = model.updated(
        {"outlier_rate": 0, "major_scale": 1, "minor_scale": 1, "extra_sd": 0, "speed": 100}
    )
    longitude, latitude = (values[::20] for values in geodesic(-150, 70, 60, 4000))
    ellipse = {
        "error_semimajor_axis": 1414.2,
        "error_semiminor_axis": 141.42,
        "error_ellipse_orientation": 30,
    }
    frame = pd.DataFrame(
        {"date_time": np.arange(10) * 100, "quality": "0", "lon": longitude, "lat": latitude}
    )
    frame = frame.assign(deployid="a", **ellipse)
    frame.loc[5, "error_semiminor_axis"] = np.nan
    result = gmmf.filter(gmmf.open_tracks(frame, model), model).isel(trajectory=0)
    cov = result.filtered_cov.values[:, ::2, ::2]
    np.testing.assert_allclose(cov[5], 16 * np.eye(2), atol=0.05)
    variances, axes = np.linalg.eigh(cov[-1])
    middle = result.filtered_mean.values[-1, ::2]
    to_earth = pyproj.Proj(result.projection.item())
    tip = to_earth(*(middle + np.sqrt(variances[1]) * axes[:, 1]), inverse=True)
    bearing, _, metres = EARTH.inv(longitude[-1], latitude[-1], *tip)
    assert (bearing % 180, metres) == pytest.approx((30, 1000), rel=2e-3)


def test_the_public_tracks_run(shared):
    for name, pattern, count in (("argos", "seals/argos.csv.gz", 12), ("vessel", "netcdf/*.nc", 1023)):
        model = gmmf.load_model(DATA / f"examples/{name}.toml")
        paths = sorted((shared / "data").glob(pattern))
        status = np.concatenate([gmmf.filter(gmmf.open_tracks(path, model), model).status for path in paths])
        assert status.tolist() == [0] * count
