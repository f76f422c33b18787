import hashlib
import pickle
import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import gmmf
from gmmf.model.rewrite import replace_parameter_values
from tests.models import plain, run, tracks

RANDOM = np.random.default_rng(0)
AXES = {"a": np.array([5.0, 3, 2.5, 0, -1]), "b": np.linspace(0, 1, 4), "c": np.array([1, 4, 5])}
TEXT = """
states = ["x0"]
observations = ["y0"]
prior = { mean = 1, cov = 1 }
process = { matrix = 1, cov = 1 }
measurement = { function = "depth(x0)", cov = 1 }
[tables.depth]
file = "maps/depth.nc"
variable = "z"
"""


def test_a_definition_stands_for_its_expression_wherever_that_may():
    definitions = {"reach": "hypot(x0, gap)", "gap": "2*q", "two": 2}
    named = plain(
        parameters={"q": 3}, definitions=definitions, measurement={"function": "reach", "cov": "gap/two"}
    )
    typed = plain(parameters={"q": 3}, measurement={"function": "hypot(x0, 2*q)", "cov": "2*q/2"})
    assert run(named, [7, 8]).filtered_mean.equals(run(typed, [7, 8]).filtered_mean)


@pytest.mark.parametrize(
    ("definitions", "fields", "words"),
    [
        ({"a": "b + 1", "b": "a"}, {}, "in terms of itself"),
        ({"unused": "nothing"}, {}, "definitions.unused = 'nothing': 'nothing' is unknown"),
        ({"x0": 1}, {}, "already names"),
        ({"a": [1]}, {}, "will not do"),
        ({"a": "x0"}, {"process": {"matrix": "a"}}, "write function"),
        ({}, {"process": {"drift": "x0", "diffusion": 1}}, "derivative"),
        ({}, {"measurement": {"function": "y0"}}, "log_density"),
        ({}, {"measurement": {"dof": 3}}, 'goes with distribution = "student-t"'),
        ({}, {"measurement": {"distribution": "student-t", "dof": 0.2}}, "at least 1"),
        ({}, {"measurement": {"distribution": "poisson"}}, "cov: it does not go with poisson"),
        ({}, {"measurement": {"censored": {"lower": 3, "upper": 1}}}, "is above .*upper"),
        ({}, {"measurement": {"function": "interp(x0)"}}, r"under \[tables\]"),
        ({f"a{i}": f"a{i + 1}" for i in range(200)} | {"a200": 1}, {}, "nested"),
    ],
)
def test_a_mistake_points_to_its_cure(definitions, fields, words):
    with pytest.raises(gmmf.ModelError, match=words):
        plain(definitions=definitions, **fields)


def value_and_slopes(function, point, **fields):
    """From the filter's own linearisation: the predicted mean, and its covariance with each state."""
    n = len(point)
    process = {"function": [*(f"x{i}" for i in range(n)), function], "cov": 0}
    result = run(plain(n + 1, prior={"mean": [*point, 0]}, process=process, **fields), [np.nan] * 2)
    return result.predicted_mean[1, n].item(), result.predicted_cov.values[1, n, :n]


@pytest.mark.parametrize("x", [0, 1e-9, 0.029, 0.031, -4])
def test_sinc_and_its_slope_hold_through_zero(x):
    import mpmath

    value, slopes = value_and_slopes("sinc(x0)", [x])
    assert (value, slopes[0]) == pytest.approx(
        [float(mpmath.sinc(x)), float(mpmath.diff(mpmath.sinc, x))], abs=1e-12
    )


def test_lgamma_and_erfc_have_slopes():
    from scipy import special

    value, slopes = value_and_slopes("lgamma(x0) + erfc(x1)", [0.3, 0.7])
    expected = (
        special.gammaln(0.3) + special.erfc(0.7),
        special.digamma(0.3),
        -2 * np.exp(-0.49) / np.sqrt(np.pi),
    )
    assert (value, *slopes) == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize("dims", ["a", "ba", "abc"])
def test_a_table_interpolates_as_scipy_does_and_is_level_past_its_edges(tmp_path, dims):
    axes = [AXES[dim] for dim in dims]
    values = RANDOM.normal(size=[len(axis) for axis in axes])
    xr.Dataset({"z": (tuple(dims), values)}, {dim: AXES[dim] for dim in dims}).to_netcdf(tmp_path / "t.nc")
    tables, oracle = (
        {"T": {"file": tmp_path / "t.nc", "variable": "z"}},
        RegularGridInterpolator(axes, values),
    )

    def expected(point):
        return oracle(
            [np.clip(x, axis.min(), axis.max()) for x, axis in zip(point, axes, strict=True)]
        ).item()

    for _ in range(5):
        point = np.array([RANDOM.uniform(axis.min() - 0.4, axis.max() + 0.4) for axis in axes])
        value, slopes = value_and_slopes(
            f"T({', '.join(f'x{i}' for i in range(len(dims)))})", point, tables=tables
        )
        differences = [(expected(point + h) - expected(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(dims))]
        assert (value, *slopes) == pytest.approx((expected(point), *differences), abs=1e-7)
        fixed = plain(tables=tables, prior={"mean": f"T({', '.join(map(str, point))})"})
        assert run(fixed, [0]).predicted_mean.item() == pytest.approx(expected(point))


def test_an_inline_table_serves_the_rows_and_a_missing_cell_is_named():
    tables = {"T": {"x": [0, 1, 3, 4], "values": [1, 2, 8, np.nan]}}
    model = plain(inputs=["u"], tables=tables, prior={"mean": "T(u)"})
    assert run(model, [[[0]]] * 2, u=[[2], [-9]]).predicted_mean.values.ravel().tolist() == [5, 1]
    lost = plain(tables=tables, prior={"mean": 3.5}, measurement={"function": "T(x0)"})
    assert "missing cell" in run(lost, [0]).message.item()
    with pytest.raises(gmmf.ModelError, match="given 2 arguments. Give it 1"):
        plain(tables=tables, prior={"mean": "T(1, 2)"})
    with pytest.raises(gmmf.ModelError, match="only rise or only fall"):
        plain(tables={"T": {"x": [0, 2, 1], "values": [1, 2, 3]}})


@pytest.fixture
def path(tmp_path):
    (tmp_path / "maps").mkdir()
    xr.Dataset({"z": ("a", RANDOM.normal(size=5))}, {"a": AXES["a"]}).to_netcdf(tmp_path / "maps/depth.nc")
    (tmp_path / "model.toml").write_text(TEXT)
    return tmp_path / "model.toml"


def test_a_result_records_the_file_and_a_worker_needs_none(path, tmp_path):
    model, table = gmmf.load_model(path), tmp_path / "maps/depth.nc"
    result = gmmf.filter(tracks([0.5, 1]), model)
    assert result.gmmf_tables == f"{hashlib.sha256(table.read_bytes()).hexdigest()}  {table}"
    table.write_bytes(b"changed")
    (tmp_path / "sent").write_bytes(pickle.dumps((model, tracks([0.5, 1]), result)))
    worker = """
import pickle, sys, gmmf
from gmmf.model import from_toml
told = from_toml(sys.argv[2])
try:
    gmmf.simulate(told, trajectories=1, steps=1)
except gmmf.ModelError as error:
    print(told.states, error)
model, data, result = pickle.load(open(sys.argv[1], "rb"))
assert gmmf.filter(data, model).identical(result)
"""
    done = subprocess.run(
        [sys.executable, "-c", worker, tmp_path / "sent", result.gmmf_model], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "('x0',)" in done.stdout and "has changed" in done.stdout


def test_a_model_written_to_another_folder_still_finds_its_table(path, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/m.toml").write_text(
        replace_parameter_values(TEXT, {}, (str(tmp_path), str(tmp_path / "out")))
    )
    assert gmmf.load_model(tmp_path / "out/m.toml") == gmmf.load_model(path)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("depth.nc", "none.nc", "no file"),
        ('"z"', '"y"', "It has: z"),
        ("maps/depth.nc", "model.toml", "as NetCDF"),
    ],
)
def test_a_table_that_cannot_be_read_is_named(path, old, new, words):
    path.write_text(TEXT.replace(old, new))
    with pytest.raises(gmmf.ModelError, match=f"tables.depth: .*{words}"):
        gmmf.load_model(path)


def test_a_table_past_the_limit_is_refused(path, monkeypatch):
    monkeypatch.setattr("gmmf.model.limits.TABLE_CELLS", 4)
    with pytest.raises(gmmf.ModelError, match="5 cells, past the limit"):
        gmmf.load_model(path)


def written(path, values, kind="f4", form="NETCDF4", coordinate=True, **attrs):
    with netCDF4.Dataset(path.parent / "maps/depth.nc", "w", format=form) as file:
        file.createDimension("a", 4)
        if coordinate:
            file.createVariable("a", "f8", "a")[:] = [0, 10, 20, 30]
        depth = file.createVariable("z", kind, "a")
        depth[: len(values)] = values
        depth.setncatts(attrs)
    return path


@pytest.mark.parametrize(
    ("values", "options"),
    [
        ([1, 2, 3], {}),
        ([1, 2, 3], {"kind": "i2", "form": "NETCDF3_CLASSIC"}),
        ([1, 2, 3, -9999], {"valid_min": np.float32(0)}),
        ([1, 2, 3, -9999], {"missing_value": np.float32(-9999)}),
        ([2, 4, 6, 999], {"kind": "i2", "scale_factor": 0.5, "valid_range": np.int16([0, 100])}),
        ([1, 2, 3, np.inf], {}),
    ],
)
def test_a_cell_that_is_unwritten_or_invalid_is_missing(path, values, options):
    (table,) = gmmf.load_model(written(path, values, **options)).program.tables
    np.testing.assert_array_equal(table.grid.values, [1, 2, 3, np.nan])


def test_a_table_without_coordinates_is_refused(path):
    with pytest.raises(gmmf.ModelError, match="'a' has no coordinate"):
        gmmf.load_model(written(path, [1, 2, 3, 4], coordinate=False))


def test_a_table_that_is_cut_short_is_refused(path):
    file = written(path, [1, 2, 3, 4], form="NETCDF3_CLASSIC").parent / "maps/depth.nc"
    file.write_bytes(file.read_bytes()[:-8])
    with pytest.raises(gmmf.ModelError, match="cut short"):
        gmmf.load_model(path)


@pytest.mark.parametrize("dims", [("north", "east"), ("lat", "lon"), ("Northing", "Easting")])
def test_a_map_called_with_its_axes_swapped_is_refused(tmp_path, dims):
    xr.Dataset({"z": (dims, np.eye(2))}, {dim: [0, 1] for dim in dims}).to_netcdf(tmp_path / "map.nc")

    def calling(text):
        return gmmf.Model(
            states=["east", "north"],
            observations=["y"],
            tables={"ground": {"file": str(tmp_path / "map.nc"), "variable": "z"}},
            prior={"mean": 0, "cov": 1},
            process={"matrix": 1, "cov": 1},
            measurement={"function": text, "cov": 1},
        )

    assert calling("ground(north, east)").nonlinear
    with pytest.raises(gmmf.ModelError, match=r"Write ground\(north, east\)"):
        calling("ground(east, north)")
