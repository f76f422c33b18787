"""Our overrides of numba, and the same bits from general, tuned and checked code."""

import operator

import numpy as np
import pytest
import xarray as xr

import gmmf
from gmmf.engine.parallel.block import BlockRun
from gmmf.kernels.compiler import machine_code, numba_patches, translation
from gmmf.kernels.compiler.lanes import extract_lane, lane_range
from gmmf.kernels.compiler.memory import load, tile
from gmmf.kernels.compiler.packing import BAD_INDEX
from gmmf.kernels.compiler.sizes import WIDTH, N, Shape
from gmmf.read.sources import open_source
from tests.models import example, plain, random_fields, run, tracks

NUMBERS, ROW = np.arange(3.0), np.arange(2.0 + WIDTH)[None]


def translated(function, checks=False):
    kernels = {"entry": (translation.routine(function), (int,))}
    return translation.translate(kernels, integrates=True, checks=checks)


def probe(i):
    cells = tile(N, N)
    for k in range(N):
        cells[k, k] = lane_range(k) * 2.0 + max(i, 1)
    return int(extract_lane(cells[0, 0], 1))


def from_array(i):
    return int(NUMBERS[i])


def from_tile(i):
    cells = tile(N, N)
    for k in range(N):
        cells[k, 0] = lane_range(k)
    return int(extract_lane(cells[i, 0], 0))


def from_lanes(i):
    return int(extract_lane(load(ROW, 0, i), 0))


deferred = translation.integrating(from_array)


def from_deferred(i):
    return deferred(i)


def test_numba_hands_us_its_ir_and_neither_optimises_nor_links_it(monkeypatch):
    called = set()
    for name in ("add_ir_module", "add_linking_library"):
        override = getattr(translation.Collector, name)
        monkeypatch.setattr(
            translation.Collector, name, lambda *given, f=override: called.add(f) or f(*given)
        )
    for name in ("add_llvm_module", "_optimize_final_module"):
        assert hasattr(translation.Collector, name)
        monkeypatch.setattr(translation.Collector, name, lambda *_: pytest.fail("numba optimised a helper"))
    code = translated(probe)
    overrides = {name for name, value in vars(translation.Collector).items() if callable(value)}
    assert len(called) == 2 == len(overrides - {"__init__", "add_llvm_module", "_optimize_final_module"})
    assert "@gmmf_states" in code and "llvm.fmuladd" in code


def test_a_translation_fails_if_numba_passes_an_override_by(monkeypatch):
    monkeypatch.setattr(translation.Collector, "add_ir_module", lambda *_: None)
    with pytest.raises(RuntimeError, match="no longer calls"):
        translated(probe)


def test_numba_still_has_the_passes_that_we_leave_out_and_asks_us_for_types(monkeypatch):
    names, define = set(), numba_patches.compiler.DefaultPassBuilder.define_nopython_pipeline

    def noting(state):
        passes = define(state)
        names.update(each[0].__name__ for each in passes.passes)
        return passes

    monkeypatch.setattr(numba_patches.compiler.DefaultPassBuilder, "define_nopython_pipeline", noting)
    typing, asked = numba_patches.registry.cpu_target.typing_context, []
    resolve = type(typing).resolve_function_type
    monkeypatch.setattr(
        type(typing), "resolve_function_type", lambda *given: asked.append(given[1:3]) or resolve(*given)
    )
    translated(lambda i: i * i * i * i * i)
    assert names >= numba_patches.SKIPPED_PASSES
    assert sum(getattr(function, "typing_key", None) is operator.mul for function, _ in asked) == 1


def test_an_index_is_not_tested_for_its_sign():
    assert "icmp slt" not in translated(from_array, checks=True)


@pytest.mark.parametrize("read", [from_array, from_tile, from_lanes, from_deferred])
def test_one_translation_gives_code_that_checks_indices_and_code_that_does_not(read, capfd):
    code = translated(read, checks=True)
    library = machine_code.load(machine_code.compile_checked(code), ["entry"], Shape(3, 1, False))
    entry = machine_code.c_function(library.addresses["entry"], (int,))
    assert [entry(i) for i in (0, 2, 3, -1)] == [0, 2, BAD_INDEX, BAD_INDEX]
    assert (f"bad index in {__name__}.from_array" in capfd.readouterr().err) == (read is from_deferred)
    assert b"bad index" not in machine_code.compile_general(code, ["entry"], {})


def results(models, code, monkeypatch):
    monkeypatch.setenv("GMMF_KERNELS", code)
    found = []
    for model in models:
        random = np.random.default_rng(0)
        y = 2 * random.normal(size=(6, 25, len(model.observations)))
        y[random.random(y.shape) < 0.15] = np.nan
        found.append(run(model, y, np.cumsum(random.integers(0, 3, 25)) + 1.0, smooth=True))
        found[-1]["residual"] = found[-1].gmmf.residuals()
        assert not found[-1].status.any()
    return found


def models_of_size(n, p):
    """Between them they take every branch of the linear kernels."""
    random, drift = np.random.default_rng(n), np.eye(n, k=1) - 0.2 * np.eye(n)
    return [
        gmmf.Model(**random_fields(random, n, p, (1, 1, 1))),
        gmmf.Model(**random_fields(random, n, p, switching=True)),
        plain(n, p, process=[{"drift": drift, "diffusion": q} for q in (1, 9)], angles={"x0": 7, "y0": 7}),
        plain(n, p, prior={"cov": np.eye(n)[0]}, process=[{"cov": q * np.eye(n)[0]} for q in (1, 9)]),
    ]


def nonlinear_models():
    sensor = [{"function": "hypot(x0, x1 + 3)", "cov": r} for r in (0.5, 20)]
    fields = {"process": {"function": ["x0 + sin(x1)", "0.9*x1"]}, "measurement": sensor}
    return [
        plain(2, 1, **fields, nonlinear={"linearisation": linearisation, "split": split, "max_pieces": 60})
        for linearisation in ("taylor", "sigma-point")
        for split in ("none", 3, "adaptive")
    ]


def integrated_models():
    swing = {"derivative": ["x1", "-sin(x0)"], "diffusion": [0, "0.1 + 0.01*x0**2"]}
    heavy = {"distribution": "student-t", "dof": 3}
    return [
        plain(2, 1, process=swing, measurement=heavy),
        plain(
            2, 1, process={"cov": [1, "exp(x0/4)"]}, prior={"cov": 9}, measurement={"censored": {"upper": 0}}
        ),
        plain(2, 2, prior={"cov": 4}, measurement={"cov": ["exp(x1/2)", 1]}),
        plain(5, 1, measurement={"cov": "1 + x1**2 + x2**2 + x3**2"}),
    ]


@pytest.mark.parametrize("models", [models_of_size(4, 2), nonlinear_models()], ids=["linear", "nonlinear"])
def test_tuned_code_gives_the_bits_of_general_code(models, monkeypatch):
    for pair in zip(
        results(models, "general", monkeypatch), results(models, "tuned", monkeypatch), strict=True
    ):
        xr.testing.assert_identical(*pair)


@pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
@pytest.mark.xdist_group("checked")
def test_no_index_is_out_of_range(monkeypatch):
    models = [*models_of_size(1, 3), *models_of_size(4, 2), *models_of_size(5, 5), *nonlinear_models()]
    for pair in zip(
        results(models, "checked", monkeypatch), results(models, "general", monkeypatch), strict=True
    ):
        xr.testing.assert_identical(*pair)
    monkeypatch.setenv("GMMF_KERNELS", "checked")
    for model in integrated_models():
        data = gmmf.simulate(model, trajectories=2, steps=12)
        result = gmmf.smooth(data, model)
        assert not result.status.any() and result.gmmf.residuals().notnull().all()
        with monkeypatch.context() as patch:
            patch.setenv("GMMF_KERNELS", "general")
            xr.testing.assert_identical(result, gmmf.smooth(data, model))
    model = example("paper-4")
    assert not gmmf.smooth(gmmf.simulate(model, trajectories=2, steps=20), model).status.any()
    for count in (1, 5, 128, 131):
        mixture = np.ones(count), np.arange(3.0 * count).reshape(count, 3), [np.eye(3)] * count
        assert gmmf.reduce(*mixture, max_components=2)[0].sum() == count


@pytest.mark.xdist_group("checked")
def test_checked_code_names_the_routine_with_a_bad_index(monkeypatch, capfd):
    monkeypatch.setenv("GMMF_KERNELS", "checked")
    block = BlockRun(open_source(tracks([1, 2, 3]), plain()).read_all(), plain(), smooth=False)
    block.tracks.stop[0] += 1
    with pytest.raises(IndexError):
        block.filter()
    assert "cursor.prepare_step" in capfd.readouterr().err
