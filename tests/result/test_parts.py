"""The folder: what is in it, what a reader sees, and what a fault leaves."""

import errno
import fcntl
import hashlib
import json
import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmmf
from benchmarks.merges import after_runs
from gmmf.engine.jobs import parts_store
from gmmf.result.parts import merging, part
from tests.engine import runs
from tests.engine.test_job import python

FRAME = runs.table([48, 20, 48], dates=True)
KILLED = """
import os, sys
from gmmf.result.parts import merging, snapshot, update
from tests.engine import runs

def die_after(function):
    def dying(*arguments, **options):
        function(*arguments, **options)
        os.kill(os.getpid(), 9)
    return dying

merging.PARTS_PER_MERGE = 3
snapshot.Snapshot.write = die_after(snapshot.Snapshot.write)
runs.run(runs.model(), sys.argv[1], sys.argv[2], parts=True, resume=sys.argv[2])
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gmmf.result.parts.merging.PARTS_PER_MERGE", 3)


def days(count):
    return [day for _, day in FRAME.groupby(FRAME.groupby("trajectory").cumcount() * count // 48)]


def add(frame, output="out", model=None, **options):
    resume = output if Path(output, "manifest.json").exists() else None
    return runs.run(
        model or runs.model(), runs.csv(frame, "in.csv"), output, parts=True, resume=resume, **options
    )


def files(pattern="*"):
    return {path.name: hashlib.sha256(path.read_bytes()).digest() for path in Path("out").glob(pattern)}


@pytest.mark.parametrize("changes", [{}, {"output.precision": "single", "output.forecast": 2}])
def test_it_opens_as_the_very_dataset_of_one_file_and_is_saved_as_one(changes):
    model = runs.model(changes)
    add(FRAME, model=model, smooth=True)
    runs.run(model, "in.csv", "out.nc", smooth=True)
    expected = xr.load_dataset("out.nc")
    with gmmf.open_result("out") as result:
        assert not result.smoothed_mean.variable._in_memory
        xr.testing.assert_identical(result, expected)

        assert all(
            result[name].dtype == expected[name].dtype for name in result if "step" in result[name].dims
        )
        gmmf.save(result, "saved.nc")
        gmmf.save(result.chunk(trajectory=2), "chunked.nc")
    for name in ("saved.nc", "chunked.nc"):
        xr.testing.assert_identical(xr.load_dataset(name), expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda result: result,
        lambda result: result.isel(trajectory=[2, 1]),
        lambda result: result.isel(step=slice(None, None, -1)),
        lambda result: result.isel(step=slice(5, None)),
        lambda result: result.assign(log_likelihood=result.log_likelihood.fillna(0)),
    ],
)
def test_saving_a_stretch_at_a_time_loses_nothing(monkeypatch, change):
    monkeypatch.setattr("gmmf.result.save.SLAB_BYTES", 10_000)
    monkeypatch.setattr("gmmf.result.chunks.CHUNK_BYTES", 8 * 4 * 8)
    add(FRAME)
    with gmmf.open_result("out") as result:
        gmmf.save(change(result), "saved.nc")
    xr.testing.assert_equal(xr.load_dataset("saved.nc"), change(gmmf.filter(FRAME, runs.model())))


def test_any_selection_reads_what_one_file_has():
    for day in days(2):
        add(day)
    expected, random = gmmf.filter(FRAME, runs.model()), np.random.default_rng(0)

    def key(size):
        low, high = random.integers(-size, size, 2).tolist()
        some = random.integers(-size, size, 3)
        return [low, slice(low, high), slice(None, None, -2), slice(low, None, 3), some][random.integers(5)]

    with gmmf.open_result("out") as opened:
        result = pickle.loads(pickle.dumps(opened))
        for name in ["time", "filtered_count", "filtered_component_sqrt_cov"] * 25:
            chosen = {dim: key(size) for dim, size in expected[name].sizes.items()}
            xr.testing.assert_equal(result[name].variable[chosen], expected[name].variable[chosen])


def test_plain_xarray_reads_every_file_as_the_format_says():
    add(FRAME)
    expected = gmmf.filter(FRAME, runs.model()).isel(trajectory=2)
    index = xr.load_dataset(Path("out", json.loads(Path("out/manifest.json").read_text())["index"]))
    assert index.trajectory_id.values.tolist() == ["000", "001", "002"]
    part = xr.load_dataset(Path("out", index.part_name.item()))
    assert part.row_count.values.tolist() == [48, 20, 48]
    np.testing.assert_array_equal(part.time[68:], expected.time)
    np.testing.assert_array_equal(part.filtered_mean.sel(state="v")[68:], expected.filtered_mean[:, 1])
    np.testing.assert_array_equal(
        part.filtered_weight[int(part.filtered_count[:68].sum()) :],
        expected.filtered_weight.to_series().dropna(),
    )


def test_files_never_change_and_a_reader_keeps_its_view_through_merges():
    seen, frames = {}, days(8)
    for number, day in enumerate(frames):
        add(day)
        assert all(seen.setdefault(name, digest) == digest for name, digest in files("*.nc").items())
        if number == 1:
            reader = gmmf.open_result("out")
    xr.testing.assert_equal(reader, gmmf.filter(runs.pd.concat(frames[:2]), runs.model()))
    reader.close()
    add(frames[-1])
    assert len(files("part-*")) <= 3
    assert len(files()) == len(files("part-*")) + 2
    runs.assert_as_one_run("out", FRAME, runs.model())
    with pytest.raises(gmmf.DataError, match="Open the result again"):
        reader.load()


def test_without_locks_replaced_files_stay_for_a_day(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("gmmf.result.parts.lease.fcntl", type("NoLocks", (), vars(fcntl) | {"flock": refuse}))
    for day in days(3):
        add(day, smooth=True)
    assert len(files("index-*")) == len(files("part-*")) == 3
    monkeypatch.setattr("gmmf.result.parts.update.GRACE_SECONDS", -1)
    add(FRAME, smooth=True)
    assert len(files("index-*")) == 1
    runs.assert_as_one_run("out", FRAME, runs.model(), True)


def test_many_small_runs_leave_few_parts_and_rewrite_little(monkeypatch):
    monkeypatch.undo()
    sizes, rewritten = after_runs(3000, 10**5)
    assert len(sizes) < 100
    assert rewritten < 5 * sizes.sum()


def test_a_kill_just_before_the_manifest_leaves_the_last_result_and_the_same_command_finishes(tmp_path):
    first, second, third = days(3)
    add(first), add(second)
    before = gmmf.open_result("out").load()
    assert python(KILLED, runs.csv(third, tmp_path / "in.csv"), tmp_path / "out").returncode == -9
    xr.testing.assert_identical(gmmf.open_result("out"), before)
    before.close()
    add(third)
    runs.assert_as_one_run("out", FRAME, runs.model())
    assert len(os.listdir("out")) == 3


def test_an_interrupted_run_is_picked_up_with_any_workers(monkeypatch):
    def stop(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    monkeypatch.setattr("gmmf.engine.parallel.plan.MAX_BLOCK_ROWS", 30)
    frame = runs.table([10] * 30 + [150])
    with pytest.raises(KeyboardInterrupt):
        add(frame, workers=1, progress=stop)
    with pytest.raises(gmmf.DataError, match="no finished result"):
        gmmf.open_result("out")
    next(Path("out").glob(".partial/*/*.nc")).write_text("cut short")
    assert "Picked up" in str(add(frame, workers=2).notes)
    runs.assert_as_one_run("out", frame, runs.model())


@pytest.mark.parametrize("writes", [0, 1, 2])
def test_a_disk_that_fills_at_the_part_the_merge_or_the_index_changes_nothing(monkeypatch, writes):
    first, second, third = days(3)
    add(first), add(second)
    before, room = files(), iter(range(writes))

    def require_disk_space(*_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr("gmmf.result.parts.tables.require_disk_space", require_disk_space)
        add(third)
    assert files() == before


def test_two_runs_cannot_lose_each_others_rows():
    from gmmf_flows.loading import load_job

    first, second, third = days(3)
    add(first)
    slow = load_job(runs.model(), [runs.csv(third, "third.csv")], "out", resume="out", parts=True)

    def meddle(*_):
        with pytest.raises(gmmf.GmmfError, match="Another run is writing"):
            slow.filter()

    add(second, progress=meddle)
    with pytest.raises(gmmf.GmmfError, match="Another run has changed"):
        slow.filter()


def the(kind):
    return next(Path("out").glob(f"{kind}*"))


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda: the("part").unlink(), "missing or cut short"),
        (lambda: os.truncate(the("part"), 999), "missing or cut short"),
        (lambda: the("index").unlink(), "index .* is missing"),
        (lambda: os.truncate(the("index"), 999), "is damaged"),
        (lambda: runs.zero_a_chunk(the("part"), "checkpoint_mean"), "is damaged"),
        (lambda: the("manifest").write_text("{"), "damaged, or is not gmmf's"),
        (lambda: the("manifest").write_text('{"gmmf_parts_format": 2}'), "Upgrade"),
        (
            lambda: the("manifest").write_text('{"gmmf_parts_format": 1, "index": "../in.csv"}'),
            "names no index",
        ),
    ],
)
def test_damage_is_named_and_left_as_it_is(harm, words):
    add(days(2)[0])
    harm()
    before = files()
    with pytest.raises(gmmf.DataError, match=words):
        add(days(2)[1])
    assert files() == before


def test_other_files_in_the_folder_are_left_alone_and_other_outputs_refused():
    Path("out").mkdir()
    Path("out/part-of-mine.nc").write_text("mine")
    add(FRAME)
    runs.run(runs.model({"q": 2}), "in.csv", "out", parts=True)
    assert Path("out/part-of-mine.nc").read_text() == "mine"
    runs.assert_as_one_run("out", FRAME, runs.model({"q": 2}))
    with pytest.raises(gmmf.GmmfError, match="Add --parts"):
        runs.run(runs.model(), "in.csv", "out", resume="out")
    with pytest.raises(gmmf.GmmfError, match="is a file"):
        runs.run(runs.model(), "in.csv", "in.csv", parts=True)
    with pytest.raises(gmmf.DataError, match="Give its folder"):
        gmmf.open_result(the("part-0"))


@pytest.mark.skipif(sys.platform != "linux", reason="it needs /proc")
@pytest.mark.xdist_group("cluster")
def test_workers_read_and_write_their_own_share_if_they_can_and_else_it_is_said(
    cluster, tmp_path, monkeypatch
):
    monkeypatch.setattr("gmmf.read.netcdf.reader.PARTITION_CELLS", 400)
    monkeypatch.setattr("gmmf.engine.parallel.plan.MAX_BLOCK_ROWS", 100)
    frame = runs.table([40] * 30 + [500])
    gmmf.save(gmmf.open_tracks(frame, runs.model()), "in.nc")
    with monkeypatch.context() as patch:
        patch.setattr("gmmf.engine.jobs.parts_store.write_part", None)
        patch.setattr("gmmf.engine.jobs.workload.Workload.read_segment", None)
        near = runs.run(runs.model(), "in.nc", "near", parts=True, scheduler=cluster.scheduler_address)
    # This path leads to another folder in each process, as it would on machines that share nothing.
    (tmp_path / "client").mkdir()
    monkeypatch.chdir(tmp_path / "client")
    monkeypatch.setattr("gmmf.engine.jobs.parts_job.check_folder", lambda name: Path("/proc/self/cwd", name))
    far = runs.run(runs.model(), "../in.nc", "far", parts=True, scheduler=cluster.scheduler_address)
    assert ("do not share" in str(near.notes), "do not share far" in str(far.notes)) == (False, True)
    for output in ("../near", "far"):
        runs.assert_as_one_run(output, frame, runs.model())


def test_a_block_is_noted_only_once_its_parts_are_on_the_disk(monkeypatch):
    synced, noted, note = set(), [], parts_store.PartsStore.mark_finished

    def check(store, block, summary):
        noted.extend(part.name in synced for part in block.parts)
        note(store, block, summary)

    monkeypatch.setattr(parts_store, "sync", lambda path, **_: synced.add(path.name))
    monkeypatch.setattr(parts_store.PartsStore, "mark_finished", check)
    add(FRAME)
    assert noted and all(noted)


def test_parts_whose_checkpoints_lack_the_scales_of_a_vague_prior_are_resumed_and_merged(monkeypatch):
    block = [{"kind": "trend", "sd": 0.3, "slope_sd": 0.1}]
    model = gmmf.Model(observations=["y"], block=block, measurement=[{"cov": 1}])
    frame = runs.table([9, 9, 9, 9])[["trajectory", "time", "y"]]
    deliveries = [frame[:5], frame[9:18], pd.concat([frame[5:9], frame[27:]]), frame[18:27]]
    write, merge, merges = part.write_part, merging.merge, []

    def write_as_released(path, definition, values, **options):
        def narrow(name):
            return values(name)[:, :1] if name == "checkpoint_firsts" else values(name)

        return write(path, definition, narrow, **options)

    monkeypatch.setattr(merging, "merge", lambda *given, **named: merges.append(1) or merge(*given, **named))
    for number, day in enumerate(deliveries):
        with monkeypatch.context() as patch:
            if number < 2:
                patch.setattr(parts_store, "write_part", write_as_released)
            add(day, model=model)
    assert merges
    runs.assert_as_one_run("out", pd.concat(deliveries), model)
