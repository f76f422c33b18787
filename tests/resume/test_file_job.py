"""Resuming into one file filters changed tracks again, copies the others, and agrees with parts."""

import numpy as np
import pytest
import xarray as xr

import gmmf
from gmmf.engine.jobs.worker import Worker
from tests.engine import runs
from tests.engine.kinds import KINDS, evenly, sailing, steady, table, voyages
from tests.resume.delivering import deliver, deliveries, one_run

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cut_into_segments(monkeypatch):
    monkeypatch.setattr("gmmf.engine.parallel.plan.MAX_BLOCK_ROWS", 40)
    monkeypatch.setattr("gmmf.engine.parallel.plan.LONG_TRACK_BLOCKS", 1)
    monkeypatch.setattr("gmmf.engine.jobs.file_job.chunk_shape", lambda *_: (2, 8))


@pytest.mark.parametrize(("kind", "smooth"), [(kind, number % 3 == 2) for number, kind in enumerate(KINDS)])
def test_deliveries_give_the_numbers_and_the_summary_of_one_run(kind, smooth):
    model, frames = KINDS[kind][0](), deliveries(KINDS[kind][1](0), 0, 3)
    summary = deliver(model, frames, "out.nc", parts=False, smooth=smooth)
    runs.assert_same_numbers("out.nc", one_run(model, frames, smooth))
    expected = runs.run(model, "all.csv", "all.nc", smooth=smooth)
    assert (summary.rows, summary.failed, summary.warned) == (expected.rows, expected.failed, expected.warned)
    assert summary.log_likelihood == pytest.approx(expected.log_likelihood)


@pytest.mark.parametrize(("kind", "long"), [(kind, number % 2 == 1) for number, kind in enumerate(KINDS)])
def test_under_a_lag_one_file_has_the_numbers_of_parts(kind, long, monkeypatch):
    model = KINDS[kind][0]().updated({"output.smooth_lag": 3})
    frames = deliveries(KINDS[kind][1](1), 1, 3)
    deliver(model, frames, smooth=True)
    if long:
        cut_into_segments(monkeypatch)
    deliver(model, frames, "out.nc", parts=False, smooth=True)
    runs.assert_same_numbers("out", xr.load_dataset("out.nc"))


def test_a_lag_keeps_no_estimates_from_before_a_track_had_a_map():
    model = gmmf.Model(**sailing(smooth_lag=1).fields | {"prior": [{"mean": 0, "cov": 100}]})
    frame = voyages(0)[:30]
    frame.loc[:9, "lon"] = np.nan
    deliver(model, [frame[:10], frame[10:]], "out.nc", parts=False, smooth=True)
    runs.assert_as_one_run("out.nc", frame, model, True)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(("store", "smooth"), [("mixtures", False), ("moments", True)])
def test_only_tracks_with_new_rows_are_filtered_and_from_their_start(store, smooth, long, monkeypatch):
    model, frame = runs.model({"output.store": store}), table(0)
    deliver(model, [frame.drop(130)], "out.nc", parts=False, smooth=smooth)
    filtered, original = set(), Worker.__call__

    def spy(worker, segment):
        lengths = zip(segment.rows.ids, segment.rows.lengths, strict=True)
        filtered.update((name, segment.offset) for name, length in lengths if length)
        return original(worker, segment)

    monkeypatch.setattr(Worker, "__call__", spy)
    if long:
        cut_into_segments(monkeypatch)
    deliver(model, [frame.loc[[130]]], "out.nc", parts=False, first=1, smooth=smooth)
    assert {name for name, _ in filtered} == {"002"}
    assert ("002", 0) in filtered
    runs.assert_as_one_run("out.nc", frame, model, smooth)


def test_a_track_that_was_cut_short_by_hand_is_not_copied():
    frame = runs.table([40, 21])
    gmmf.smooth(frame[:-1], runs.model()).isel(step=slice(30)).to_netcdf("out.nc")
    deliver(runs.model(), [frame[-1:]], "out.nc", parts=False, first=1, smooth=True)
    runs.assert_as_one_run("out.nc", frame.drop(range(30, 40)), runs.model(), True)


def test_copied_tracks_keep_their_share_of_the_notes_and_figures():
    model, frame = steady(precision="single"), evenly(0)
    frame.loc[89, "time"] += 0.5
    frame.loc[:89, "y"] += 1e8
    resumed = deliver(model, [frame[:-1], frame[-1:]], "out.nc", parts=False)
    fresh = runs.run(model, runs.csv(frame, "all.csv"), "all.nc")
    assert ("unevenly" in fresh.notes[-2], "Single precision" in fresh.notes[-1]) == (True, True)
    assert resumed.notes[-2:] == fresh.notes[-2:]
    assert resumed.lines[0].partition(" s, ")[2] == fresh.lines[0].partition(" s, ")[2]


@pytest.mark.parametrize("parts", [False, True])
def test_smoothing_that_stores_nothing_does_not_start_again(parts):
    model, frames = runs.model({"output.stages": ["filtered"]}), deliveries(table(0), 0, 2)
    assert "again from the start" not in str(deliver(model, frames, parts=parts, smooth=True).notes)
    runs.assert_same_numbers("out", one_run(model, frames, True))


@pytest.mark.parametrize("parts", [False, True])
@pytest.mark.parametrize("steps", [slice(20, None), slice(5, 25), [0, 1, 2, 27, 28, 29]])
@pytest.mark.parametrize("correct_length", [False, True])
def test_a_result_without_its_earlier_rows_is_refused(steps, parts, correct_length):
    frame = runs.table([40])
    trimmed = gmmf.filter(frame[:30], runs.model()).isel(step=steps)
    if correct_length:
        trimmed["length"][:] = trimmed.sizes["step"]
    gmmf.save(trimmed, "cut.nc")
    with pytest.raises(gmmf.DataError, match="'000' has lost earlier rows"):
        runs.run(runs.model(), runs.csv(frame[30:], "new.csv"), "out", resume="cut.nc", parts=parts)


def test_a_result_without_its_forecast_is_resumed():
    frame, model = runs.table([40]), runs.model({"output.forecast": 5, "output.every": 1})
    gmmf.save(gmmf.filter(frame[:30], model).isel(step=slice(-5)), "out.nc")
    deliver(model, [frame[30:]], "out.nc", parts=False, first=1)
    runs.assert_as_one_run("out.nc", frame, model)
