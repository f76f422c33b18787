"""gmmf still works when another library drops a private name that gmmf uses for speed or safety."""

import ctypes
import subprocess
import sys

import pytest
import xarray as xr
from scipy import special
from scipy.special import cython_special

import gmmf
from gmmf.model import native
from tests.engine import runs

WITHOUT_XARRAY_LOCK = """
import xarray as xr
from xarray.backends import netCDF4_ as backend

lock = vars(backend).pop("NETCDF4_PYTHON_LOCK")
import gmmf
backend.NETCDF4_PYTHON_LOCK = lock  # xarray itself still needs it.

xr.Dataset({"depth": ("x", [1.0, 2.0])}, {"x": [0.0, 1.0]}).to_netcdf("depth.nc")
model = gmmf.load_model("model.toml")
assert gmmf.open_tracks("in.nc", model).sizes["trajectory"] == 5
"""


def test_files_are_read_without_the_name_of_the_xarray_lock(tmp_path):
    table = '[tables.depth]\nfile = "depth.nc"\nvariable = "depth"\n'
    (tmp_path / "model.toml").write_text(runs.MODEL.replace("cov = 50", 'cov = "depth(noise)"') + table)
    gmmf.save(gmmf.open_tracks(runs.table(), runs.model()), tmp_path / "in.nc")
    subprocess.run([sys.executable, "-c", WITHOUT_XARRAY_LOCK], cwd=tmp_path, check=True)


def test_datasets_are_read_when_xarray_cannot_say_what_is_in_memory(monkeypatch):
    tracks = gmmf.open_tracks(runs.table(dates=True), runs.model())
    expected = gmmf.filter(tracks, runs.model())
    with monkeypatch.context() as patch:
        patch.delattr(xr.Variable, "_in_memory")
        found = [gmmf.filter(each, runs.model()).compute() for each in (tracks, tracks.chunk())]
    for result in found:
        xr.testing.assert_equal(result, expected)


@pytest.mark.parametrize(("name", "operands"), [("gammaincc", (3.0, 2.5)), ("betainc", (2.0, 3.0, 0.4))])
def test_special_functions_are_called_when_scipy_exports_no_native_ones(name, operands, monkeypatch):
    monkeypatch.delattr(cython_special, "__pyx_capi__")
    signature = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * len(operands), ctypes.c_int)
    assert signature(native._scipy_address(name))(*operands, 0) == getattr(special, name)(*operands)
