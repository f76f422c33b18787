import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback

import gmmf
from gmmf.model import from_toml
from tests.engine import runs
from tests.engine.kinds import jumping, steady

SETTINGS = [
    {},
    {"output.store": "moments"},
    {"output.every": 2.5, "output.forecast": 5},
    {"output.compress": True},
]


@pytest.mark.parametrize("changes", SETTINGS, ids=str)
@pytest.mark.parametrize(("estimate", "dates"), [(gmmf.filter, False), (gmmf.smooth, True)])
@pytest.mark.usefixtures("engine")
def test_memory_saved_and_run_results_are_identical(tmp_path, estimate, dates, changes):
    model, data = runs.model(changes), runs.csv(runs.table(dates=dates), tmp_path / "in.csv")
    result = estimate(data, model)
    gmmf.save(result, tmp_path / "saved.nc")
    runs.run(model, data, tmp_path / "run.nc", smooth=estimate is gmmf.smooth)
    for name in ("saved.nc", "run.nc"):
        stored = xr.load_dataset(tmp_path / name)
        xr.testing.assert_identical(stored, result)
        numeric = [name for name in result.variables if result[name].dtype.kind in "fiM"]
        assert [stored[name].dtype for name in numeric] == [result[name].dtype for name in numeric]


@pytest.mark.usefixtures("engine")
def test_a_result_is_labelled_padded_and_reruns_itself():
    frame = runs.table()
    result = gmmf.filter(frame, runs.model())
    assert list(result.trajectory.values) == ["000", "001", "002", "003", "004"]
    assert list(result.length.values) == [30, 1, 7, 30, 12]
    assert list(result.state_units.values) == ["m", ""]
    short = result.sel(trajectory="002")
    np.testing.assert_array_equal(short.observed[:7, 0], frame.query("trajectory == '002'").y)
    assert all(short[name][7:].isnull().all() for name in short.variables if "step" in short[name].dims)
    xr.testing.assert_equal(result.filtered_weight.count("component"), result.filtered_count.fillna(0))
    xr.testing.assert_identical(gmmf.filter(frame, from_toml(result.gmmf_model)), result)


@pytest.mark.parametrize("chunk", [1, 3, -1])
@pytest.mark.usefixtures("engine")
def test_dask_backed_tracks_give_a_lazy_result_with_the_same_numbers(chunk):
    tracks = gmmf.open_tracks(runs.table(dates=True), runs.model())
    lazy = gmmf.filter(tracks.chunk(trajectory=chunk), runs.model())
    assert dask.is_dask_collection(lazy.filtered_mean.data)
    xr.testing.assert_identical(lazy.compute(), gmmf.filter(tracks, runs.model()))
    assert lazy.filtered_count.dtype == lazy.filtered_count.values.dtype


def test_saving_a_lazy_result_filters_each_block_once(tmp_path, monkeypatch):
    monkeypatch.setattr("gmmf.result.save.SLAB_BYTES", 100_000)
    tracks = gmmf.open_tracks(runs.table([20] * 150), runs.model())
    lazy, keys = gmmf.filter(tracks.chunk(trajectory=50), runs.model()), []
    with Callback(pretask=lambda key, *_: keys.append(key)):
        gmmf.save(lazy, tmp_path / "out.nc")
    blocks = [key for key in keys if key[0].startswith("gmmf-")]
    assert len(blocks) == len(lazy.chunks["trajectory"]) > 2
    runs.assert_same_numbers(tmp_path / "out.nc", gmmf.filter(tracks, runs.model()))


@pytest.mark.usefixtures("engine")
def test_one_thread_and_several_give_identical_numbers():
    frame = runs.table([90, 3, 200] * 10)
    xr.testing.assert_identical(*(gmmf.filter(frame, runs.model(), workers=count) for count in (1, 3)))


@pytest.mark.usefixtures("engine")
def test_a_failed_trajectory_is_warned_of():
    frame = runs.table()
    frame.loc[33, "noise"] = -1
    with pytest.warns(gmmf.GmmfWarning, match="1 of 5 trajectories failed.*002"):
        result = gmmf.filter(frame, runs.model())
    assert list(result.status.values != 0) == [False, False, True, False, False]


def test_uneven_times_and_sorting_are_warned_of():
    steady = from_toml(runs.MODEL.replace("dt", "1"))
    with pytest.warns(gmmf.GmmfWarning, match="never uses dt"):
        gmmf.filter(runs.table(), steady)
    with pytest.warns(gmmf.GmmfWarning, match="sorted"):
        gmmf.filter(runs.table()[::-1], runs.model())


def test_arguments_in_the_wrong_order_are_explained():
    with pytest.raises(gmmf.GmmfError, match="Give the tracks, then"):
        gmmf.filter(runs.model(), runs.table())


def test_padding_that_no_memory_holds_is_refused():
    ids = np.r_[np.zeros(300_000, int), np.arange(1, 100_000)]
    frame = pd.DataFrame({"trajectory": ids, "time": np.arange(len(ids)), "y": 0.0, "noise": 1.0})
    with pytest.raises(gmmf.GmmfError, match="GB of memory. Use `gmmf run`"):
        gmmf.filter(frame, runs.model())


@pytest.mark.parametrize("stage", ["predicted", "filtered", "smoothed"])
@pytest.mark.parametrize("cap", [1, 4])
@pytest.mark.usefixtures("engine")
def test_stages_and_precision_change_what_is_stored_and_no_number(stage, cap):
    model = runs.model() if cap > 1 else steady()
    with warnings.catch_warnings(action="ignore"):
        whole = gmmf.smooth(jumping(0), model)
        lean = gmmf.smooth(
            jumping(0), model.updated({"output.stages": [stage], "output.precision": "single"})
        )
    of_stages = {name for name in whole if name.startswith(("predicted", "filtered", "smoothed"))}
    assert set(whole) - set(lean) == {name for name in of_stages if not name.startswith(stage)}
    for name in lean:
        xr.testing.assert_equal(lean[name], whole[name].astype("f4") if name in of_stages else whole[name])
        assert (lean[name].dtype == "f4") == (name in of_stages)
