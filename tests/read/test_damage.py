"""Files that stop too soon, or expand too far."""

import bz2
import gzip
import lzma

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gmmf import DataError
from gmmf.read import expansion
from gmmf.read.sources import open_source
from tests.read.reading import listed, model_of, noted, read, write, zipped

WHOLE = "time,x,y\n97.00,-431.70,83.80\n98.00,-435.02,84.58\n99.00,-433.13,85.25"


@pytest.mark.parametrize("last", ["9", "99.00,-43", "99.00,-433.13,8", "99.00,-433.13,85.2", "99.00,-4\0\0"])
def test_a_last_line_that_is_cut_short_is_dropped_and_named(tmp_path, last):
    source = open_source(write(tmp_path, WHOLE.rpartition("\n")[0] + f"\n{last}"), model_of("x", "y"))
    assert listed(source) == {"data": [(97, -431.7, 83.8), (98, -435.02, 84.58)]}
    assert noted(source, "data.csv, line 4: it is cut short")


@pytest.mark.parametrize(
    ("text", "last"),
    [
        (WHOLE, 85.25),
        ("t,y\n1,1.5\n2,2.5\n3,3", 3),
        ("t,y,remark\n1,1\n2,2,odd\n3,3", 3),
        ("t,y\n1,1.50\n2,2\n", 2),
    ],
)
def test_a_last_line_that_may_be_whole_is_kept(tmp_path, text, last):
    source = open_source(write(tmp_path, text), model_of())
    assert listed(source)["data"][-1][1] == last
    assert noted(source, "taken to be whole") != text.endswith("\n")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("size", [3, None])
@pytest.mark.parametrize("types", [["f8"], ["i2"], ["i2", "f4"]])
def test_a_classic_file_may_not_lack_one_value(tmp_path, form, size, types):
    path = tmp_path / "data.nc"
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.setncatts({"title": "odd", "numbers": np.int16([1, 2, 3])})
        file.createDimension("obs", size)
        for name, dtype in zip("xy"[-len(types) :], types, strict=True):
            file.createVariable(name, dtype, "obs")[:] = [1, 2, 3]
    assert read(path) == {"data": [(1, 1), (2, 2), (3, 3)]}
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(DataError, match="cut short"):
        read(path)


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setattr(expansion, "FREE_BYTES", 1000)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_text_may_expand_only_so_far(tmp_path, low_limit, pack):
    with pytest.raises(DataError, match=r"^[^(]*data\.csv: .* over 200 times .* without compression"):
        read(write(tmp_path, pack(b"t,y\n" + b"1,1\n" * 500_000)))
    honest = "t,y\n" + "".join(f"{i},1\n" for i in range(20_000))
    assert open_source(write(tmp_path, pack(honest.encode())), model_of()).lengths.tolist() == [20_000]


def test_parquet_and_netcdf_may_expand_only_so_far(tmp_path, low_limit):
    values = np.ones(2_000_000)
    pd.DataFrame({"y": values}).to_parquet(tmp_path / "a")
    xr.Dataset({"y": ("obs", values)}).to_netcdf(tmp_path / "b", encoding={"y": {"zlib": True}})
    for name in "ab":
        with pytest.raises(DataError, match="over 200 times"):
            read(tmp_path / name)
