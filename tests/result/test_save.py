import os

import numpy as np
import pytest
import xarray as xr

import gmmf
from gmmf.result.atomic import replacing
from gmmf.result.chunks import ChunkEncoder, Tiling, chunk_shape
from gmmf.result.definition import Definition, Field
from gmmf.result.file import ChunkFile, define
from tests.engine import runs

EDITS = {
    "some steps": lambda result: result.isel(trajectory=[3, 0], step=slice(5, 20)),
    "one trajectory": lambda result: result.sel(trajectory="002"),
    "one state": lambda result: result.sel(state="x", state2="v"),
    "one step": lambda result: result.isel(step=0),
    "no trajectory": lambda result: result.isel(trajectory=[]),
    "some variables": lambda result: result[["filtered_weight", "message"]],
    "transposed": lambda result: result.transpose("step", ...),
    "renamed": lambda result: result.assign_coords(trajectory=["é", "007", "", "a b", "<i>"]),
    "filled": lambda result: result.assign(filtered_weight=result.filtered_weight.fillna(0)),
    "scaled": lambda result: result.assign(filtered_count=result.filtered_count / 3),
    "extended": lambda result: result.assign(
        speed=abs(result.filtered_mean.sel(state="v", drop=True)).astype("f4"),
        wild=result.filtered_measurement_probability[..., 1].drop_vars("measurement_component") > 0.5,
        age=result.time - result.time[:, 0],
    ).assign_attrs(author="me"),
}


@pytest.fixture(scope="module")
def result():
    return gmmf.filter(runs.table(dates=True), runs.model())


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_result_reads_back_the_same(result, tmp_path, edit, lazy):
    gmmf.save(EDITS[edit](result.chunk(trajectory=2) if lazy else result), tmp_path / "out.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), EDITS[edit](result))


@pytest.mark.parametrize("chunks", [None, {}])
def test_an_open_result_can_be_saved_over_its_own_file(result, tmp_path, chunks):
    gmmf.save(result, tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc", chunks=chunks) as opened:
        gmmf.save(opened.isel(trajectory=slice(1, None)), tmp_path / "out.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), result.isel(trajectory=slice(1, None)))


def test_simulated_tracks_read_back_the_same(tmp_path):
    tracks = gmmf.simulate(runs.model(), like=runs.table(dates=True), seed=3)
    gmmf.save(tracks, tmp_path / "new" / "tracks.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "new" / "tracks.nc"), tracks)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda result: result.assign_attrs(options={"a": 1}),
        lambda result: result.assign(observed=result.observed.assign_attrs(note=None)),
        lambda result: result.rename(observed="a/b"),
        lambda result: result.observed,
    ],
)
def test_what_cannot_be_stored_leaves_the_old_file(result, tmp_path, spoil):
    (tmp_path / "out.nc").write_text("old")
    with pytest.raises(gmmf.GmmfError):
        gmmf.save(spoil(result), tmp_path / "out.nc")
    assert os.listdir(tmp_path) == ["out.nc"]
    assert (tmp_path / "out.nc").read_text() == "old"


def test_replacing_keeps_a_link_and_the_permissions(tmp_path):
    (tmp_path / "real").write_text("old")
    (tmp_path / "real").chmod(0o640)
    (tmp_path / "link").symlink_to("real")
    with replacing(tmp_path / "link") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o640


def test_only_a_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path, tmp_path / "pipe", f"{tmp_path}/new/", tmp_path / "pipe" / "below"):
        with pytest.raises(gmmf.GmmfError, match="Give"), replacing(path):
            pass


@pytest.mark.parametrize("seed", range(25))
def test_chunks_of_any_shape_read_back_as_the_padded_array(tmp_path, seed):
    random = np.random.default_rng(seed)
    lengths = np.append(random.choice([0, 1, 6, 6, 6, 13], random.integers(1, 12)), 13)
    shape = int(random.integers(1, min(4, len(lengths)) + 1)), int(random.choice([1, 3, 6, 13]))
    values, compress = random.normal(size=(lengths.sum(), 2)), bool(seed % 2)
    live = random.random(len(values)) < random.choice([0.1, 1])
    values[~live] = np.nan
    sizes = {"trajectory": len(lengths), "step": 13, "state": 2}
    define(
        tmp_path / "a.nc",
        Definition(sizes, {"a": Field(tuple(sizes), "f8", np.nan, {})}, {}, {}),
        shape,
        compress,
    )
    with ChunkFile(tmp_path / "a.nc") as file:
        file.write(list(ChunkEncoder(Tiling(shape, 0, lengths), compress, live)("a", values, np.nan)))
    expected = np.full(tuple(sizes.values()), np.nan)
    expected[np.arange(13) < lengths[:, None]] = values
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "a.nc")["a"], expected)


@pytest.mark.parametrize("lengths", [[1_000_000] + [10] * 10_000, [50] * 100_000, [1_000_000], [1] * 100_000])
def test_the_chunks_touched_follow_the_rows(lengths):
    lengths = np.array(lengths)
    tiling = Tiling(chunk_shape(lengths, 4), 0, lengths)
    assert len(tiling.corners) < lengths.sum() / 50
    assert len(tiling.corners) * tiling.cells < 8 * lengths.sum()
