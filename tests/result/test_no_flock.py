"""Real processes on a file system that refuses `flock`, and what probing for one may touch."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import netCDF4
import pytest

import gmmf
from gmmf.read.netcdf import packing
from gmmf.result import no_flock
from tests.engine import runs

REFUSING_FLOCK = """
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>
int flock(int file, int how) {
    char link[64], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) < 0 || !strstr(path, "/lockless/"))
        return syscall(SYS_flock, file, how);
    errno = REFUSAL;
    return -1;
}
"""
WATCHED_IMPORT = """
import os, sys

def watch(event, arguments):
    if event in ("open", "os.scandir") and isinstance(arguments[0], str):
        assert not os.path.abspath(arguments[0]).startswith(sys.argv[1]), arguments

sys.addaudithook(watch)
import gmmf, gmmf_flows.cli, gmmf_flows.commands
assert "netCDF4" not in sys.modules, "HDF5 loaded before its locking could be chosen."
"""
TAKE_DATABASE = "import sqlite3; sqlite3.connect('app.db', timeout=0).execute('begin exclusive')"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv(no_flock.SWITCH, raising=False)


@pytest.fixture(params=["ENOLCK", "ENOSYS"])
def python(request, tmp_path):
    """Run Python so that every `flock` under the folder `lockless` fails, including HDF5's own."""
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("replacing flock needs Linux and a C compiler")
    build = ["cc", "-shared", "-fPIC", f"-DREFUSAL={request.param}", "-xc", "-", "-o", "flock.so"]
    subprocess.run(build, input=REFUSING_FLOCK, text=True, check=True)
    Path("lockless").mkdir()
    Path("model.toml").write_text(runs.MODEL)

    def run(*arguments):
        environment = os.environ | {"LD_PRELOAD": str(tmp_path / "flock.so")}
        ended = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True)
        return ended.returncode, ended.stderr

    return run


def test_importing_opens_nothing_in_the_working_folder_or_on_the_command_line(tmp_path):
    Path("app.db").touch()
    subprocess.run([sys.executable, "-P", "-c", WATCHED_IMPORT, tmp_path, tmp_path / "app.db"], check=True)


def test_probing_a_folder_keeps_the_locks_on_its_files():
    with closing(sqlite3.connect("app.db", isolation_level=None)) as database:
        database.execute("pragma journal_mode = memory")
        database.execute("begin exclusive")
        assert not no_flock.stops_hdf5(".")
        other = subprocess.run([sys.executable, "-c", TAKE_DATABASE], capture_output=True, text=True)
    assert "database is locked" in other.stderr
    assert os.listdir() == ["app.db"]


@pytest.mark.parametrize(("output", "options"), [("lockless/out.nc", ""), ("lockless/out", "--parts")])
def test_commands_write_resume_and_read(python, output, options):
    frame = runs.table()
    gmmf.save(gmmf.open_tracks(frame[:31], runs.model()), "first.nc")
    runs.csv(frame[31:], "second.csv")
    for line in (
        f"run model.toml first.nc -o {output} {options} --no-prefect",
        f"run model.toml second.csv -o {output} --resume {output} {options} --no-prefect",
        f"export {output} -o out.csv",
    ):
        status, errors = python("-m", "gmmf_flows", *line.split())
        assert status == 0 and "flock" not in errors, errors
    runs.assert_as_one_run(output, frame, runs.model())
    assert os.listdir("lockless") == [Path(output).name]


@pytest.mark.parametrize(
    "call",
    [
        "gmmf.save(xarray.Dataset({'a': 1}), 'lockless/new.nc')",
        "gmmf.open_result('lockless/out.nc').load()",
        "gmmf.open_tracks('lockless/in.nc', gmmf.load_model('model.toml'))",
    ],
)
def test_python_needs_no_setting_for_its_first_file(python, call):
    gmmf.save(gmmf.open_tracks(runs.table(), runs.model()), "lockless/in.nc")
    gmmf.save(gmmf.filter(runs.table(), runs.model()), "lockless/out.nc")
    status, errors = python("-c", f"import gmmf, xarray; {call}")
    assert status == 0, errors


@pytest.mark.parametrize("python", ["ENOLCK"], indirect=True)
def test_a_program_that_loaded_hdf5_first_is_told_the_setting(python):
    gmmf.save(gmmf.filter(runs.table(), runs.model()), "lockless/out.nc")
    assert no_flock.ADVICE in python("-c", "import netCDF4, gmmf; gmmf.open_result('lockless/out.nc')")[1]


def test_the_default_fill_values_are_those_of_netcdf():
    assert packing._UNWRITTEN.items() <= netCDF4.default_fillvals.items()
