"""No NetCDF file may take its values from another file."""

import gzip
import json
import os

import h5py
import numpy as np
import pytest
import xarray as xr

import gmmf
from gmmf.result.parts.snapshot import Snapshot
from gmmf.study import run_study
from tests.engine import runs
from tests.read.reading import model_of, read, write, zipped
from tests.study import studies


@pytest.fixture(params=["external storage", "external link", "virtual dataset"])
def cause(request):
    return request.param


def refer(path, cause, name="extra"):
    """Add an object that refers to a file which does not exist, so the guard cannot rely on reading it."""
    other = str(path.with_name("absent"))
    with h5py.File(path, "r+") as file:
        if cause == "external storage":
            file.create_dataset(name, (3,), "u1", external=[(other, 0, 3)])
        elif cause == "external link":
            file[name] = h5py.ExternalLink(other, "/y")
        else:
            layout = h5py.VirtualLayout((3,), "u1")
            layout[:] = h5py.VirtualSource(other, "y", (3,))
            file.create_virtual_dataset(name, layout)
    return path


@pytest.fixture
def data(tmp_path):
    xr.Dataset({"y": ("time", [1.0, 2, 3])}, {"time": [0.0, 1, 2]}).to_netcdf(tmp_path / "data.nc")
    return tmp_path / "data.nc"


@pytest.mark.parametrize("name", ["extra", "group/inner/extra"])
def test_an_input_is_refused(data, cause, name):
    with pytest.raises(gmmf.DataError, match=rf"data\.nc: '{name}' .*{cause}"):
        read(refer(data, cause, name))


@pytest.mark.parametrize("compress", [gzip.compress, zipped])
def test_netcdf_inside_an_archive_is_not_opened(data, compress):
    with pytest.raises(gmmf.DataError):
        read(write(data.parent, compress(refer(data, "external storage").read_bytes()), "data.nc.zip"))


def test_links_within_a_file_and_a_named_symbolic_link_are_read(data, tmp_path):
    with h5py.File(data, "r+") as file:
        file["group/alias"] = h5py.SoftLink("/time")
    (tmp_path / "link.nc").symlink_to(data)
    assert read(tmp_path / "link.nc") == {"link": [(0, 1), (1, 2), (2, 3)]}


def test_a_table_is_refused(data, cause):
    tables = {"height": {"file": refer(data, cause), "variable": "y"}}
    with pytest.raises(gmmf.ModelError, match=rf"tables\.height: .*data\.nc.*{cause}"):
        gmmf.Model(**model_of().fields, tables=tables)


def test_the_truth_of_a_study_is_refused(tmp_path, cause):
    gmmf.save(gmmf.simulate(studies.WALK, trajectories=2, steps=3), tmp_path / "tracks.nc")
    refer(tmp_path / "tracks.nc", cause)
    studies.write(tmp_path, "")
    study = write(
        tmp_path, '[truth]\ndata = "tracks.nc"\n[[filter]]\nname = "a"\nmodel = "walk.toml"', "s.toml"
    )
    with pytest.raises(gmmf.GmmfError, match=rf"tracks\.nc.*{cause}"):
        run_study(study, tmp_path / "out.nc")


def result_of(folder, parts):
    table, result = runs.csv(runs.table([5]), folder / "a.csv"), folder / "result"
    runs.run(runs.model(), table, result, parts=parts)
    return table, result


@pytest.mark.parametrize(
    ("file", "soft"), [("single", False), ("index", False), ("part", False), ("part", True)]
)
def test_a_result_is_neither_opened_nor_resumed(tmp_path, cause, file, soft):
    _, result = result_of(tmp_path, parts=file != "single")
    path = refer(result if file == "single" else next(result.glob(f"{file}-*")), cause)
    if file == "part":
        # Only the variables that are read from a part are checked.
        with h5py.File(path, "r+") as part:
            del part["track"]
            if soft:
                part["track"] = h5py.SoftLink("/extra")
            else:
                part.move("extra", "track")
        with h5py.File(next(result.glob("index-*")), "r+") as index:
            index["part_bytes"][0] = path.stat().st_size
    with pytest.raises(gmmf.DataError, match=rf"{path.name}: .*{cause}"), gmmf.open_result(result) as opened:
        opened.load()
    later = runs.csv(runs.table([9])[5:], tmp_path / "b.csv")
    with pytest.raises(gmmf.DataError, match=cause):
        runs.run(runs.model(), later, tmp_path / "new", resume=result, parts=file != "single")


@pytest.mark.parametrize("pattern", ["manifest.json", "index-*", "part-*"])
def test_a_link_out_of_a_folder_of_parts_is_refused(tmp_path, pattern):
    _, result = result_of(tmp_path, parts=True)
    (tmp_path / "named").symlink_to(result)
    with gmmf.open_result(tmp_path / "named") as opened:
        opened.load()
    path = next(result.glob(pattern))
    path.symlink_to(path.rename(tmp_path / "private"))
    with pytest.raises(gmmf.DataError, match="leads out of"), gmmf.open_result(result) as opened:
        opened.load()


def test_a_link_out_of_a_served_folder_is_refused(tmp_path):
    _, result = result_of(tmp_path, parts=False)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/result.nc").symlink_to(result)
    gmmf.open_result(tmp_path / "out/result.nc").close()
    with pytest.raises(gmmf.DataError, match="leads out of"):
        gmmf.open_result(tmp_path / "out")


def test_writing_parts_deletes_nothing_through_a_link(tmp_path):
    table, result = result_of(tmp_path, parts=True)
    (tmp_path / "private/papers").mkdir(parents=True)
    (result / ".partial").symlink_to(tmp_path / "private")
    with pytest.raises(gmmf.DataError, match="leads out of"):
        runs.run(runs.model(), table, result, parts=True)
    assert os.listdir(tmp_path / "private") == ["papers"]


@pytest.mark.parametrize("prefix", ["../result/", "{}/"])
def test_a_manifest_and_an_index_hold_only_plain_names(tmp_path, prefix):
    _, result = result_of(tmp_path, parts=True)
    index, prefix = next(result.glob("index-*")), prefix.format(result)
    with h5py.File(index, "r+") as file:
        file["part_name"][:] = np.array([prefix + file["part_name"].asstr()[0]], object)
    with pytest.raises(gmmf.DataError, match="damaged"):
        Snapshot.open(result)
    write(result, json.dumps({"gmmf_parts_format": 1, "index": prefix + index.name}), "manifest.json")
    with pytest.raises(gmmf.DataError, match="names no index"):
        Snapshot.open(result)
