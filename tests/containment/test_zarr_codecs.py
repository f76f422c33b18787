"""A Zarr store may neither run code nor lead out of its folder."""

import json
import os
import pickle
import shutil

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr.codecs

import gmmf
from tests.read.reading import read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:The data type")
TRACKS = xr.Dataset(
    {"y": (("trajectory", "time"), [[1.0, 2]], {"filters": ["low pass"]})},
    {"time": [0.0, 1], "trajectory": np.array(["a"], object)},
    {"compressor": "none"},
)
ROWS = {"a": [(0, 1), (1, 2)]}


class MakesAFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def stored(folder, version, **encoding):
    TRACKS.to_zarr(folder / "a.zarr", zarr_format=version, consolidated=True, encoding={"y": encoding})
    return folder / "a.zarr"


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("change", [{"compressor": {"id": "pickle"}}, {"filters": [{"id": "pickle"}]}])
@pytest.mark.parametrize("spelling", ["escaped", "utf-16", "utf-32"])
def test_a_pickle_is_not_run_however_it_is_spelt(tmp_path, spelling, change, zipped):
    store = stored(tmp_path, 2)
    (store / "trajectory/0").write_bytes(pickle.dumps(MakesAFolder(tmp_path / "ran")))
    file = store / "trajectory/.zarray"
    text = json.dumps(json.loads(file.read_text()) | {"compressor": None} | change)
    file.write_bytes(
        text.replace('"id"', r'"i\u0064"').encode() if spelling == "escaped" else text.encode(spelling)
    )
    with pytest.raises(gmmf.DataError, match="codec 'pickle'"):
        read(shutil.make_archive(tmp_path / "a", "zip", store) if zipped else store)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("version", "name", "old", "new"),
    [
        (2, ".zmetadata", '"vlen-utf8"', '"pickle"'),
        (3, "zarr.json", '"vlen-utf8"', '"numcodecs.pickle"'),
        (3, "y/zarr.json", '"zstd"', '"unknown"'),
        (3, "y/zarr.json", '"crc32c"', '"unknown"'),
        (3, "y/zarr.json", '"level"', '"id": "unknown", "level"'),
    ],
)
def test_consolidated_and_nested_codecs_are_checked(tmp_path, version, name, old, new):
    store = stored(tmp_path, version, **({"chunks": (1, 1), "shards": (1, 2)} if version == 3 else {}))
    assert read(store) == ROWS
    (store / name).write_text((store / name).read_text().replace(old, new))
    with pytest.raises(gmmf.DataError, match="uses the codec"):
        read(store)


@pytest.mark.parametrize(
    "name", ["Blosc", "BZ2", "GZip", "LZ4", "LZMA", "Zlib", "Zstd", "CRC32", "Fletcher32"]
)
@pytest.mark.parametrize("version", [2, 3])
def test_the_usual_compressors_and_filters_are_read(tmp_path, version, name):
    codecs = numcodecs if version == 2 else zarr.codecs.numcodecs
    filters = [codecs.Quantize(digits=3, dtype="f8"), codecs.Delta(dtype="f8")]
    assert read(stored(tmp_path, version, compressors=[getattr(codecs, name)()], filters=filters)) == ROWS


@pytest.mark.parametrize("name", ["y", "y/0.0"])
def test_links_are_followed_only_within_the_store(tmp_path, name):
    store = stored(tmp_path, 2)
    (tmp_path / "named.zarr").symlink_to(store)
    (store / "spare").mkdir()
    (store / name).symlink_to((store / name).rename(store / "spare/moved"))
    assert read(tmp_path / "named.zarr") == ROWS
    (store / name).unlink()
    (store / name).symlink_to((store / "spare/moved").rename(tmp_path / "private"))
    with pytest.raises(gmmf.DataError, match="leads out of"):
        read(store)
