"""The `vessel` and `argos` examples, unedited, on the troubles of real tracks."""

import numpy as np
import pandas as pd
import pyproj
import pytest

import gmmf
from benchmarks.real_data import ANIMOTUM_KM, against_gps, seal_fixes
from tests.models import example

pytestmark = pytest.mark.filterwarnings("error::gmmf.GmmfWarning")

EARTH = pyproj.Geod(ellps="WGS84")
MAP = pyproj.Proj(proj="aeqd", lon_0=-20, lat_0=55, ellps="WGS84")
AXES = ["error_semimajor_axis", "error_semiminor_axis"]
VESSEL, ARGOS = example("vessel"), example("argos")
ROWS = 60
# The model, seconds between fixes, speed in m/s, noise in m, and the distance that counts as found.
KINDS = {"vessel": (VESSEL, 10, 8, 10, 50), "argos": (ARGOS, 3600, 0.5, 1000, 4000)}
both = pytest.mark.parametrize("kind", KINDS)


def course(step, turn=0):
    """Places in metres, as east + i north. It heads east, and turns by so many degrees half way."""
    return np.cumsum(step * np.exp(1j * np.radians(turn) * (np.arange(ROWS) > ROWS // 2)))


def fixes(places, seconds, noise=0):
    places = places + noise * np.random.default_rng(0).normal(size=(ROWS, 2)) @ [1, 1j]
    longitude, latitude = MAP(places.real, places.imag, inverse=True)
    time = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.cumsum(np.broadcast_to(seconds, ROWS)), "s")
    frame = pd.DataFrame({"deployid": "a", "date_time": time, "longitude": longitude, "latitude": latitude})
    return frame.assign(quality="B", error_ellipse_orientation=90.0, **{AXES[0]: 3000.0, AXES[1]: 300.0})


def smoothed(model, frame):
    return gmmf.smooth(gmmf.open_tracks(frame, model), model).isel(trajectory=0)


def metres_from(places, track, stage="smoothed"):
    truth = MAP(places.real, places.imag, inverse=True)
    return EARTH.inv(track[f"{stage}_longitude"], track[f"{stage}_latitude"], *truth)[2]


@pytest.mark.parametrize(("seconds", "speed", "turn"), [(1, 5, 180), (10, 15, 90), (60, 8, -120)])
def test_a_vessel_is_followed_through_a_turn(seconds, speed, turn):
    truth = course(seconds * speed, turn)
    track = smoothed(VESSEL, fixes(truth, seconds, noise=5))
    assert metres_from(truth, track, "filtered").max() < 50
    assert metres_from(truth, track).max() < 25
    assert not track.gmmf.outliers().any()


def test_a_fast_animal_is_followed_through_a_turn():
    truth = course(7000, 150)
    track = smoothed(ARGOS, fixes(truth, 3600, noise=1000))
    assert metres_from(truth, track).max() < 7000
    assert not track.gmmf.outliers().any()


@both
@pytest.mark.parametrize("wrong", [[1e6j], [-2e5], [3e5, -1e6j]])
def test_wild_first_fixes_are_the_only_outliers(kind, wrong):
    model, seconds, speed, noise, near = KINDS[kind]
    truth = course(seconds * speed)
    track = smoothed(model, fixes(truth + np.pad(wrong, (0, ROWS - len(wrong))), seconds, noise))
    assert np.flatnonzero(track.gmmf.outliers()).tolist() == list(range(len(wrong)))
    assert metres_from(truth, track)[len(wrong) :].max() < near
    assert metres_from(truth, track)[0] < near + 1e-3 * abs(wrong[0])
    assert metres_from(truth, track, "filtered")[5:].max() < near


@both
@pytest.mark.parametrize("gap", [0, 30 * 86400])
@pytest.mark.parametrize("jump", [1e5, 2e6j])
def test_a_lost_track_is_found_again(kind, gap, jump):
    model, seconds, speed, noise, near = KINDS[kind]
    truth, row = course(seconds * speed), np.arange(ROWS)
    truth[30:] += jump
    track = smoothed(model, fixes(truth, seconds + gap * (row == 30), noise))
    assert metres_from(truth, track, "filtered")[36:].max() < near
    assert metres_from(truth, track)[abs(row - 30) > 3].max() < near


@both
def test_a_run_of_wrong_fixes_does_not_spoil_the_rest(kind):
    model, seconds, speed, noise, near = KINDS[kind]
    truth, row = course(seconds * speed), np.arange(ROWS)
    track = smoothed(model, fixes(truth + 5e5 * ((row >= 20) & (row < 32)), seconds, noise))
    assert metres_from(truth, track)[(row < 19) | (row > 33)].max() < near


@pytest.mark.parametrize("axes", [AXES[:1], AXES[1:], AXES])
def test_an_axis_of_zero_falls_back_on_the_class(axes):
    zero, blank = (fixes(course(1800), 3600, noise=1000) for _ in range(2))
    zero.loc[7, axes], blank.loc[7, AXES] = 0, np.nan
    track = smoothed(ARGOS, zero)
    np.testing.assert_array_equal(track.smoothed_mean, smoothed(ARGOS, blank).smoothed_mean)
    assert np.linalg.eigvalsh(track.smoothed_cov[7, ::2, ::2]).min() > 1


@pytest.mark.parametrize(("quality", "axis"), [("G", np.nan), ("G", 0), ("G", 50), (None, np.nan), ("", 0)])
def test_gps_rows_hold_the_track(quality, axis):
    truth, gps = course(1800, 90), np.arange(ROWS) % 4 == 0
    frame = fixes(truth + 4000j * ~gps, 3600)
    frame.loc[gps, "quality"], frame.loc[gps, AXES] = quality, axis
    track = smoothed(ARGOS, frame)
    assert metres_from(truth, track)[gps].max() < 50
    assert np.sqrt(track.smoothed_cov[gps, 0, 0]).max() < 0.2


def test_an_ellipse_without_a_class_is_not_taken_for_gps():
    frame = fixes(course(1800), 3600, noise=1000)
    unclassed = smoothed(ARGOS, frame.assign(quality=""))
    np.testing.assert_array_equal(unclassed.smoothed_cov, smoothed(ARGOS, frame).smoothed_cov)


@pytest.mark.parametrize("tag", ANIMOTUM_KM)
def test_a_seal_is_closer_to_gps_than_by_animotum_and_inside_its_regions(shared, tag):
    argos, gps = (frame[frame.deployid == tag] for frame in seal_fixes(shared))
    distance, inside = against_gps(ARGOS, argos, gps)
    assert distance < ANIMOTUM_KM[tag]
    assert 0.85 <= inside <= 0.98


def test_no_seal_gets_a_warning(shared):
    result = gmmf.filter(gmmf.open_tracks(shared / "data/seals/argos.csv.gz", ARGOS), ARGOS)
    assert result.status.values.tolist() == [0] * 12
    assert set(result.warning.values) == {""}


def test_a_wave_glider_is_followed(shared):
    """Some of its fixes share a time and lie up to 190 m apart, so no track can be close to them all."""
    with pytest.warns(gmmf.GmmfWarning, match="innovations are far larger"):
        track = smoothed(VESSEL, shared / "data/netcdf/wave-glider-int-attrs.nc")
    position = track.smoothed_mean.sel(state=["east", "north"]).values
    metres = np.hypot(*(position - track.observed.values).T)
    assert np.median(metres) < 15 and metres.max() < 250
    assert "lost" not in track.warning.item()
