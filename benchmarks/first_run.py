"""The wait for a first answer, against a warm run: from a wheel with an empty cache, and for new sizes.

With a commit, as in `first_run.py addf270`, it also times `make demo` in a fresh clone of that and of HEAD.
It installs from the package index, and needs a quiet machine.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

import numpy as np
from running import judge, scratch

import gmmf

CHECKOUT = Path(__file__).resolve().parents[1]
UV = [sys.executable, "-m", "uv", "--quiet"]


def write(name, states, nonlinear=False):
    """A model with manoeuvres and outliers, and 200 rows of it."""
    step = 0.9 * np.eye(states) + 0.1 * np.eye(states, k=1)
    sensor = {"function": ["hypot(x0, x1 + 9)", "x1"]} if nonlinear else {"matrix": np.eye(2, states)}
    model = gmmf.Model(
        states=[f"x{i}" for i in range(states)],
        observations=["a", "b"],
        prior={"mean": 0, "cov": 1},
        process=[{"weight": w, "matrix": step, "cov": q} for w, q in ((0.95, 0.01), (0.05, 1))],
        measurement=[{"weight": w, "cov": r, **sensor} for w, r in ((0.9, 1), (0.1, 100))],
    )
    Path(f"{name}.toml").write_text(model.to_toml())
    gmmf.save(gmmf.simulate(model, trajectories=1, steps=200), f"{name}.nc")


def seconds(call, **environment):
    start = time.perf_counter()
    subprocess.run(call, check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - start


def run(name):
    call = ["wheel/bin/gmmf", "run", f"{name}.toml", f"{name}.nc", "-o", "out.nc", "--smooth", "--no-prefect"]
    return seconds(call, GMMF_CACHE_DIR="kernels")


def cold(name):
    shutil.rmtree("kernels", ignore_errors=True)
    return run(name)


def demo(commit):
    """With nothing cached: no packages, no kernels and no Prefect database."""
    clone = Path(f"clone-{commit}").absolute()
    subprocess.run(["git", "clone", "--quiet", CHECKOUT, clone], check=True)
    subprocess.run(["git", "-C", clone, "checkout", "--quiet", commit], check=True)
    homes = {name: str(clone / f".{name}") for name in ("GMMF_CACHE_DIR", "PREFECT_HOME", "XDG_CACHE_HOME")}
    return seconds(["make", "-C", clone, "demo"], **homes)


with scratch():
    sizes = {"7 states": (7, False), "13 states": (13, False), "5 states, nonlinear": (5, True)}
    for name, size in (sizes | {"4 states": (4, False)}).items():
        write(name, *size)
    subprocess.run([*UV, "build", "--wheel", "--out-dir", "dist", CHECKOUT], check=True)
    subprocess.run([*UV, "venv", "--python", sys.executable, "wheel"], check=True)
    install = [
        "pip",
        "install",
        "--compile-bytecode",
        "--python",
        "wheel",
        "-c",
        CHECKOUT / "requirements.lock",
    ]
    subprocess.run([*UV, *install, *Path("dist").glob("*.whl")], check=True)
    # In turns, since a shared machine's speed drifts.
    first, warm = map(median, zip(*((cold("4 states"), run("4 states")) for _ in range(7)), strict=True))
    judge(first <= 6 * warm, f"an empty cache: {first:.2f} s, {first / warm:.2f} times a warm {warm:.2f} s")
    for name in sizes:
        unseen = run(name)
        judge(unseen <= 2.5 * warm, f"{name}, not seen before: {unseen:.2f} s, {unseen / warm:.2f} times")
    for commit in sys.argv[1:]:
        then, now = demo(commit), demo("HEAD")
        judge(now <= then / 2, f"make demo: {now:.0f} s, {now / then:.2f} of the {then:.0f} s at {commit}")
