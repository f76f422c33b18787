"""Which code runs, and the cache on disk."""

import errno
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import gmmf
from gmmf.engine.filtering.dispatch import ensure_compiled
from gmmf.kernels import cache, ir_files, loader
from gmmf.kernels.catalogue import BATCHED, FILTER, KALMAN, LIBRARIES, REDUCTION, SAMPLER, TRANSLATIONS
from gmmf.kernels.compiler.packing import Packed
from gmmf.kernels.compiler.sizes import Shape
from gmmf.kernels.workspace import new_state
from tests.models import plain

REDUCE = """
import sys
import numpy as np, gmmf
from gmmf.kernels.compiler import machine_code
compiles, compile = [], machine_code._compile_optimised
machine_code._compile_optimised = lambda *given: compiles.append(1) or compile(*given)
for n in map(int, sys.argv[1:]):
    w, m, P = gmmf.reduce([0.5, 0.5], [np.ones(n), -np.ones(n)], [np.eye(n)] * 2, max_components=1)
    assert np.allclose(P[0], np.eye(n) + 1)
assert "numba" not in sys.modules
print(len(compiles))
"""


def compiles(folder, *sizes, code=""):
    environment = os.environ | {"GMMF_CACHE_DIR": str(folder), "GMMF_KERNELS": code}
    done = subprocess.run(
        [sys.executable, "-c", REDUCE, *map(str, sizes)], env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    return int(done.stdout)


def general_reduction():
    """Its file, with the translation beside it."""
    loader._load_ir("basic"), loader._load_library((REDUCTION,), Shape(1, 1, False), "general")
    return loader._object_path((REDUCTION,), Shape(1, 1, False), "general")


@pytest.fixture
def warm(tmp_path):
    """A cache with the translation and the general code, and nothing tuned."""
    general = general_reduction()
    folder = tmp_path / loader._cache_folder().name
    folder.mkdir()
    for name in (ir_files.file_name("basic"), general.name):
        shutil.copy(loader._cache_folder() / name, folder)
    return tmp_path


def test_the_code_that_a_run_waits_for_leaves_the_rest_out():
    code = loader._load_ir("basic")
    assert FILTER.name in code and not any(kernel.name in code for kernel in (SAMPLER, KALMAN, BATCHED))
    assert "update_by_quadrature" not in code and "update_by_quadrature" in loader._load_ir("full")
    assert "call i64 @write" not in code and "call i64 @write" in loader._load_ir("full")


def test_a_wheel_has_every_library_whole_in_one_translation():
    for library in LIBRARIES:
        assert any(set(library) <= set(each.kernels) for each in TRANSLATIONS.values())


def test_a_new_size_compiles_nothing(warm):
    assert compiles(warm, 1, 9, 2, 32) == 0


def test_shapes_tuned_apart_load_together_and_damaged_code_is_compiled_again(warm):
    assert compiles(warm, 1, code="tuned") == compiles(warm, 2, code="tuned") == 1
    assert compiles(warm, 2, 1, code="tuned") == 0
    (path,) = warm.glob("*/reduce_moments-n1-*.o")
    content = path.read_bytes()
    path.write_bytes(content[:2000] + bytes(4096) + content[6096:])
    assert compiles(warm, 2, 1) == 1
    assert cache.read(path)


def test_a_cache_that_cannot_be_written_stops_nothing(tmp_path):
    (tmp_path / "file").touch()
    assert cache.read_or_make(tmp_path / "file" / "code.o", lambda: b"made") == b"made"


def test_a_warm_cache_is_only_read(tmp_path):
    cache.write(tmp_path / "code.o", b"stored")
    assert cache.read_or_make(tmp_path / "code.o", lambda: b"made") == b"stored"
    assert os.listdir(tmp_path) == ["code.o"]


def test_a_file_system_without_locks_still_caches(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr("fcntl.flock", refuse)
    assert (
        cache.read_or_make(tmp_path / "code.o", lambda: b"made") == cache.read(tmp_path / "code.o") == b"made"
    )


def test_other_parameters_expressions_and_sizes_compile_no_kernel():
    ensure_compiled(plain(), 200, smooth=True)
    for model in (
        plain(parameters={"q": 2}, process={"cov": "q*dt"}),
        gmmf.Model(**plain().fields, angles={"x0": 1}),
        plain(11, 7),
    ):
        ensure_compiled(model, 200, smooth=True, announce=lambda: pytest.fail("a kernel was compiled"))


@pytest.mark.parametrize("wrong", [np.zeros(4, np.float32), np.zeros((4, 1)), np.zeros(8)[::2]])
def test_an_array_of_the_wrong_kind_never_reaches_a_kernel(wrong):
    with pytest.raises(TypeError, match="State.t must be"):
        Packed(new_state(4, 1, 1, 0)._replace(t=wrong))
