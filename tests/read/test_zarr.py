"""Zarr stores, as folders and as zips."""

import json
import pickle
import shutil

import pytest

import gmmf
from gmmf.read.sources import open_source
from tests.read.reading import listed, model_of, read
from tests.read.test_arrays import LAYOUTS, ROWS

pytestmark = pytest.mark.filterwarnings("ignore:The data type")


def stored(dataset, folder, version=3, **options):
    dataset.to_zarr(folder / "tracks.zarr", mode="w", zarr_format=version, consolidated=False, **options)
    return folder / "tracks.zarr"


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("layout", ["contiguous", "indexed", "incomplete", "transposed, unmarked"])
def test_a_store_gives_the_rows_of_its_netcdf(tmp_path, layout, version):
    packed = {"y": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -99}}
    assert read(stored(LAYOUTS[layout], tmp_path, version, encoding=packed)) == ROWS


def test_a_store_may_be_zipped_globbed_and_sent_to_a_worker(tmp_path, monkeypatch):
    monkeypatch.setattr("gmmf.read.netcdf.reader.PARTITION_CELLS", 3)
    path = stored(LAYOUTS["contiguous"].assign(label=lambda d: d.label.astype(object)), tmp_path)
    assert read(tmp_path / "*.zarr") == ROWS
    for inside in ((path,), (tmp_path, path.name)):
        source = open_source(shutil.make_archive(tmp_path / "a", "zip", *inside), model_of())
        assert listed(pickle.loads(pickle.dumps(source))) == ROWS


def test_the_digest_of_a_store_follows_its_content(tmp_path):
    given = LAYOUTS["contiguous"]
    first, same, other = (
        gmmf.open_tracks(stored(given.assign(y=given.y + more), tmp_path), model_of()).gmmf_sources
        for more in (0, 0, 1)
    )
    assert first == same != other and first.endswith("  tracks.zarr")


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [(".zarray", {"filters": [{"id": "pickle"}]}, "codec 'pickle'"), ("0", None, "cannot be read as Zarr")],
)
def test_a_bad_store_is_refused(tmp_path, name, change, message):
    file = stored(LAYOUTS["contiguous"], tmp_path, 2) / "y" / name
    file.write_text(json.dumps(change and json.loads(file.read_text()) | change))
    with pytest.raises(gmmf.DataError, match=message):
        read(file.parents[1])
