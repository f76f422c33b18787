"""Commands on a hostile system: no flock, a disk that fills as a study ends, and 5,000 long file names.

The first needs a C compiler, and the second the right to mount.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import xarray as xr
from running import GMMF, judge, measure, run_call, same_numbers, scratch

from gmmf_flows import examples

NO_FLOCK = "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }\n"
STUDY = 'trials = 40\nsteps = 50\n[truth]\nmodel = "model.toml"\n'
SMALL_DISK = """
mount -t tmpfs -o size=$0k none small || exit 77
echo old > small/study.nc
"$@" > /dev/null; echo $?
head -c 3 small/study.nc | tr -dc a-z; echo
mount -o remount,size=9m small && "$@" 2>&1 | grep -c "Picked up"
"""


def call(*arguments, **options):
    return subprocess.run([*GMMF, *arguments], capture_output=True, text=True, **options)


def without_flock():
    """Every process of the command is refused, and HDF5 within it."""
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", "no.so"], input=NO_FLOCK.encode(), check=True)
    env = os.environ | {"LD_PRELOAD": os.path.abspath("no.so")}
    for line in (
        "run model.toml all.csv -o locked.nc",
        "run model.toml all.csv -o locked.nc --resume locked.nc --no-prefect",
        "report locked.nc -o locked.html",
        "trials study.toml -o locked-study.nc --no-prefect",
    ):
        ended = call(*line.split(), env=env)
        judge(
            ended.returncode == 0,
            f"without flock: gmmf {line} {ended.stderr[-300:] * bool(ended.returncode)}",
        )
    judge(same_numbers("locked.nc", "all.nc") and not list(Path().glob(".locked*")), "and no lock is left")
    early = "import netCDF4, gmmf, xarray; gmmf.save(xarray.Dataset({'a': 1}), 'early.nc')"
    said = subprocess.run([sys.executable, "-c", early], capture_output=True, text=True, env=env).stderr
    judge("HDF5_USE_FILE_LOCKING=FALSE" in said, "a program that loaded HDF5 first is told the cure")


def full_disk():
    """The disk has room for the four blocks of scores, and then for none or a part of the result."""
    Path("small").mkdir()
    trials = [*GMMF, "trials", "study.toml", "-o", "small/study.nc", "--no-prefect"]
    for size in (24, 32, 44):
        script = ["unshare", "--mount", "sh", "-c", SMALL_DISK, str(size)]
        ended = subprocess.run([*script, *trials], capture_output=True, text=True)
        plain = ended.stderr.strip().endswith("study.nc: No space left on device.")
        holds = plain and ended.stdout.split() == ["1", "old", "1"]
        judge(
            holds, f"a disk of {size} kB keeps the old file and the finished trials: {ended.stderr.strip()}"
        )


def many_names():
    Path("данные").mkdir()
    names = [f"данные/измерения-буя-номер-{number:04}.csv" for number in range(5000)]
    for number, name in enumerate(names):
        Path(name).write_text(f"trajectory,time,x,y\n{number},1,0,0\n{number},2,1,1\n")
    ended = call("run", "model.toml", *names, "-o", "many.nc")
    holds = ended.returncode == 0 and xr.load_dataset("many.nc").sizes["trajectory"] == len(names)
    judge(holds, f"5,000 Cyrillic names go through Prefect {ended.stderr[-300:] * bool(ended.returncode)}")


with scratch():
    shutil.copy(examples.folder() / "manoeuvre.toml", "model.toml")
    shutil.copy(examples.folder() / "manoeuvre.csv", "all.csv")
    Path("study.toml").write_text(STUDY)
    measure(run_call("all.csv", "all.nc"))
    full_disk()
    many_names()
    without_flock()
