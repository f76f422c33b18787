"""The short cut gives what the readers do, or else leaves the data to them."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmmf
from gmmf.read.plain import plain_source
from gmmf.read.sources import open_source
from tests.read.reading import model_of

MODEL = model_of("x", "y")
ROW = ("trajectory", "step")
UNWRITTEN = 9.969209968386869e36
DAYS = np.arange("2024-01-01", "2024-01-05", dtype="M8[D]").astype("M8[s]")
TIMES = [
    None,
    *([1.0, 2, 3, 4.5], [0, 1, 2, 3], [-3.0, -2, -1, 0], [-1002.0, -1001, -1000, -999], [1.0, 2, 0, 0]),
    *([1.0, 3, 2, 4], [1.0, 2, 2, 3], [1.0, 2, 3, np.nan], [np.nan, 1, 2, 3], [1.0, 2, 3, np.inf]),
    *([1.0, 2, 3, UNWRITTEN], [-(2**63), 1, 2, 3], np.float32([1, 2, 3, 4]), list("1234")),
    *(20240101 + np.arange(4), 1.7e9 + np.arange(4), 45000.5 + np.arange(4), np.arange(4).astype("m8[s]")),
    *(DAYS, DAYS + 3600, DAYS[::-1], np.append(DAYS[:3], np.datetime64("NaT")), DAYS + 10**11),
]
VALUES = [
    *([1.5, 2, 3, 4], [1, 2, 3, 4], [np.nan, 2, 3, 4], [1, 2, np.nan, np.nan], [1, 2, 3, -999], [1, 2, 0, 0]),
    *([1, np.inf, 3, 4], [1, UNWRITTEN, 3, 4], np.int16([1, -32767, 3, 4]), np.float32([0.1, 2, 3, 4])),
    *(["1,5", "2", "3", "4"], [True, False, True, True], DAYS),
]


def frame(time, x):
    return pd.DataFrame({"y": x, "x": x} | ({} if time is None else {"time": time}))


def indexed(time, x):
    return frame(None, x).set_axis(pd.RangeIndex(4) if time is None else pd.Index(time))


def series(time, x):
    return xr.Dataset({"x": ("time", x), "y": ("time", x)}, {} if time is None else {"time": time})


def on_shared_times(time, x):
    return series(time, x).expand_dims(trajectory=["a", "b"])


def grid(time=TIMES[1], x=VALUES[0]):
    columns = {"x": x, "y": x} | ({} if time is None else {"time": time})
    return xr.Dataset({name: (ROW, np.array([values] * 2)) for name, values in columns.items()})


def is_taken(data, model=MODEL):
    """If so, it is also checked."""
    if (short := plain_source(data, model)) is None:
        return False
    long = open_source(data, model)
    assert short.notes == long.notes
    ours, theirs = short.whole(), long.whole()
    assert (list(ours.columns), ours.per_trajectory) == (list(theirs.columns), theirs.per_trajectory)
    for pair in zip(*([r.ids, r.offsets, r.time, *r.columns.values()] for r in (ours, theirs)), strict=True):
        np.testing.assert_array_equal(*pair, strict=True)
    assert all(values.flags.carray for values in (ours.time, *ours.columns.values()))
    return True


@pytest.mark.parametrize("shape", [frame, indexed, series, on_shared_times, grid])
def test_any_times_and_values_are_read_as_the_readers_do(shape):
    assert all(is_taken(shape(time, VALUES[0])) for time in (None, TIMES[1], DAYS))
    for time, x in product(TIMES, VALUES):
        is_taken(data := shape(time, x))
        is_taken(data[:1] if isinstance(data, pd.DataFrame) else data.head(1))


@pytest.mark.parametrize(
    "ids", [[3, 7], [7, 3], [1, 1], ["a", "b"], ["a", "A"], ["a", " b"], ["", "b"], [0.0, 1.0], [b"a", b"b"]]
)
def test_ids_are_read_as_the_readers_do(ids):
    assert is_taken(grid().assign_coords(trajectory=ids)) == (ids in ([3, 7], ["a", "b"]))


def test_our_own_tracks_are_plain():
    for model in (MODEL, model_of("y"), model_of("date", "id"), model_of("y", time_unit="h")):
        tracks = gmmf.simulate(model, trajectories=3, steps=5)
        assert is_taken(tracks, model)
        assert is_taken(gmmf.open_tracks(tracks, model), model)
    assert is_taken(gmmf.open_tracks(frame(DAYS, VALUES[0]), MODEL))


def test_whatever_may_bear_on_the_reading_is_left_to_the_readers():
    packed = grid()
    packed.x.encoding["scale_factor"] = 0.1
    for data in (
        packed,
        grid().chunk(),
        grid().transpose(),
        grid().isel(step=slice(0)),
        grid().assign(hour=grid().x),
        grid().assign(x=grid().x.assign_attrs(valid_max=2)),
        grid().assign(time=grid().time.assign_attrs(units="days since 2000-01-01")),
        frame(None, VALUES[0]).assign(id=[1, 1, 2, 2]),
        frame(None, VALUES[0]).rename_axis("trajectory"),
        frame(None, VALUES[0]).set_axis(["x", "x"], axis=1),
    ):
        assert not is_taken(data)
    assert not is_taken(grid(), model_of("x", "y", missing=[2]))
    assert not is_taken(grid(None), model_of("x", "y", cov="dt"))
