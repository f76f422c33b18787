import errno
import gc
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gmmf import open_tracks
from gmmf.read.netcdf.reader import ArrayReader
from gmmf.read.sources import open_source
from gmmf.read.staging import Staging
from gmmf.tracks import ragged
from gmmf_flows.loading import load_job
from tests.read.batches import exactly, tiny_batches, twice_by_pickle
from tests.read.reading import model_of

MODEL = model_of()
STEP = np.arange(300)


@pytest.fixture
def table(tmp_path):
    """A long track between two short ones."""
    ids = np.select([STEP < 5, STEP < 295], ["a", "long"], "b")
    pd.DataFrame({"id": ids, "time": -STEP, "y": STEP}).to_csv(tmp_path / "a.csv", index=False)
    return tmp_path / "a.csv"


def spilled(data, folder, model=MODEL):
    with tiny_batches(2000 if model is not MODEL else 600):
        return open_source(data, model, staging=Staging(folder))


def assert_same_segments(source, whole):
    for track, length in enumerate(whole.lengths):
        for first, last in [(0, 0), (0, 3), (length, length), *((i, i + 50) for i in range(1, length, 37))]:
            expected = ragged.slice_rows(whole.read(track, track + 1), first, last)
            assert exactly(source.read_segment(track, first, last)) == exactly(expected)


def test_a_copy_reads_segments_from_anywhere_and_deletes_nothing(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source, whole = spilled("a.csv", "spill"), open_source(table, MODEL)
    monkeypatch.chdir("/")
    copy = pickle.loads(pickle.dumps(source))
    assert_same_segments(copy, whole)
    copy.close()
    del copy
    gc.collect()
    assert exactly(source.read_all()) == exactly(whole.read_all())
    assert [path.parent for path in source.paths] == [tmp_path / "spill"]
    assert whole.paths is None


def test_a_segment_needs_only_its_own_rows(table, tmp_path):
    source = spilled(table, tmp_path / "spill")
    (source.paths[0] / "1").unlink()
    assert source.read_segment(1, 288, 290).columns["y"].tolist() == [6, 5]
    with pytest.raises(FileNotFoundError):
        source.read(1, 2)


@pytest.mark.parametrize("degrees", [1, 100, np.nan])
def test_a_long_track_has_the_map_of_the_whole(tmp_path, monkeypatch, degrees):
    monkeypatch.setattr("gmmf.tracks.projection._SAMPLE_SIZE", 25)
    model = model_of("east", "north", inputs=["grid_turn", "grid_scale"], geographic={})
    longitude = np.where((STEP < 60) | (abs(STEP - 170) < 45), np.nan, STEP / 300 * degrees)
    pd.DataFrame({"time": STEP, "lon": longitude, "lat": 40 + longitude / 5}).to_csv(tmp_path / "a.csv")
    source, whole = spilled(tmp_path / "a.csv", tmp_path, model), open_source(tmp_path / "a.csv", model)
    assert source.paths
    monkeypatch.setattr("gmmf.read.projecting.SCAN_ROWS", 16)
    monkeypatch.delattr("gmmf.tracks.projection.choose_in_passes")
    assert_same_segments(pickle.loads(pickle.dumps(source)), whole)
    assert exactly(source.read_all()) == exactly(whole.read_all())


def test_the_last_spill_takes_the_folders_that_were_made_for_it(table, tmp_path):
    first, second = (spilled(table, tmp_path / "made" / "spill") for _ in range(2))
    first.close()
    assert len(second.read_all().time) == 300
    del second
    assert list(tmp_path.iterdir()) == [table]


def test_only_the_spills_of_the_dead_are_swept(table, tmp_path):
    live = spilled(table, folder := tmp_path / ".result.nc.spill")
    before = set(folder.iterdir())
    shutil.copytree(live.paths[0], folder / "gmmf-spill-dead")
    (folder / "gmmf-spill-dead.lock").touch()
    load_job(MODEL, [table], tmp_path / "result.nc").close()
    assert set(folder.iterdir()) == before


def test_a_spill_in_the_temporary_folder_sweeps_it(table, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (tmp_path / "gmmf-spill-dead").mkdir()
    spilled(table, None).close()
    assert list(tmp_path.iterdir()) == [table]


def test_a_full_disk_is_named(table, tmp_path, monkeypatch):
    def dump(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("pickle.dump", dump)
    with pytest.raises(OSError, match="No space left") as raised:
        spilled(table, tmp_path / "spill")
    assert raised.value.errno == errno.ENOSPC
    assert raised.value.filename.startswith(str(tmp_path / "spill"))
    assert list(tmp_path.iterdir()) == [table]


def test_a_lazy_dataset_keeps_its_spill(table, monkeypatch):
    whole = open_tracks(table, MODEL)
    monkeypatch.setattr("gmmf.read.dataset.EAGER_CELLS", 10)
    with tiny_batches():
        lazy = open_tracks(table, MODEL)
    gc.collect()
    assert lazy.y.chunks
    xr.testing.assert_identical(lazy.compute(), whole)


def test_workers_count_a_netcdf_file_and_load_a_long_track_once(tmp_path, monkeypatch):
    dims, path = ("trajectory", "step"), tmp_path / "a.nc"
    xr.Dataset({"y": (dims, STEP.reshape(3, -1)), "time": (dims, -STEP.reshape(3, -1))}).to_netcdf(path)
    whole, tasks, loads, load = open_source(path, MODEL), [], [], ArrayReader.load

    def workers(function, items):
        tasks.extend(items)
        return twice_by_pickle(function, items)

    monkeypatch.setattr("gmmf.read.netcdf.reader.PARTITION_CELLS", 50)
    source = open_source(path, MODEL, staging=Staging(cluster_map=workers))
    assert (len(tasks), source.paths, source.notes) == (1, [path], whole.notes)
    monkeypatch.setattr(ArrayReader, "load", lambda *given: loads.append(given) or load(*given))
    for first in (0, 30, 60):
        copy = pickle.loads(pickle.dumps(source))
        assert exactly(copy.read_segment(1, first, first + 30)) == exactly(
            whole.read_segment(1, first, first + 30)
        )
    assert len(loads) == 1
