"""The disk cache, from fresh processes."""

import os
import subprocess
import sys

import pytest

import gmmf
from gmmf.engine.block import ensure_compiled
from tests.models import plain

REDUCE = """
import sys
from numba.core import event
import numpy as np, gmmf
with event.install_recorder("numba:compile") as compiles:
    for n in map(int, sys.argv[1:]):
        w, m, P = gmmf.reduce([0.5, 0.5], [np.ones(n), -np.ones(n)], [np.eye(n)] * 2, max_components=1)
        assert np.allclose(P[0], np.eye(n) + 1)
print(bool(compiles.buffer))
"""


def compiled(cache, *sizes):
    environment = os.environ | {"GMMF_CACHE_DIR": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", REDUCE, *map(str, sizes)], env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.strip() == b"True"


def test_shapes_compiled_apart_load_together_and_a_damaged_cache_heals(tmp_path):
    assert compiled(tmp_path, 1) and compiled(tmp_path, 2)
    assert not compiled(tmp_path, 2, 1)
    for path in tmp_path.glob("*/n1_*/**/*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert compiled(tmp_path, 2, 1)


def test_a_cache_that_cannot_be_written_stops_nothing(tmp_path):
    (tmp_path / "file").touch()
    assert compiled(tmp_path / "file" / "cache", 1)


def test_other_parameters_and_expressions_compile_no_kernel():
    ensure_compiled(plain())
    for model in (
        plain(parameters={"q": 2}, process={"cov": "q*dt"}),
        gmmf.Model(**plain().fields, angles={"x0": 1}),
    ):
        ensure_compiled(model, announce=lambda: pytest.fail("a kernel was compiled"))
