import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import gmmf
from tests.analysis.built import built, one, pdf, random_row

BIMODAL = [(0.6, -4, 0.5), (0.4, 3, 1.5)]
ROWS = [
    BIMODAL,
    [(0.5, -1, 0.99), (0.5, 1, 0.99)],  # Two modes, only just.
    [(0.5, -1, 1.01), (0.5, 1, 1.01)],
    [(0.99, 0, 3), (0.01, 2, 0.01)],
    *(random_row(np.random.default_rng(seed)) for seed in range(8)),
]
HEADINGS = [
    [(0.7, 175, 10), (0.3, -170, 4)],
    [(0.5, 10, 150), (0.5, -100, 20)],
    [(0.55, 0, 5), (0.45, 179, 5)],
]


def mass(row, lower, upper, period=0):
    """By Simpson's rule."""
    x = np.linspace(lower, upper, 4001 if period else 80001)
    return integrate.simpson(pdf(row, x, period=period), x=x)


def peaks(row, lower, upper, period=0):
    x = np.linspace(lower, upper, 7201 if period else 400001)
    y = pdf(row, x, period=period)
    at = 1 + np.flatnonzero((y[1:-1] > y[:-2]) & (y[1:-1] >= y[2:]))
    return x[at[np.argsort(-y[at])]]


@pytest.fixture(scope="module")
def ragged():
    random = np.random.default_rng(0)
    tracks = [[random_row(random, 2) for _ in range(length)] for length in (4, 0, 6, 1)]
    return built(tracks, ("x", "y"), units={"x": "m"})


@pytest.mark.parametrize("row", ROWS)
def test_probabilities_and_quantiles_agree_with_integration(row):
    result, q = one(row), [1e-6, 0.025, 0.5, 0.61, 0.975]
    for level, x in zip(q, result.gmmf.quantile(q).sel(state="x").values, strict=True):
        assert mass(row, -40, x) == pytest.approx(level, rel=1e-7)
    assert result.gmmf.cdf("x", 0.7) == pytest.approx(mass(row, -40, 0.7), abs=1e-9)
    assert result.gmmf.probability("x", -1, 2.5) == pytest.approx(mass(row, -1, 2.5), abs=1e-9)
    lower, upper = result.gmmf.interval(0.8).sel(state="x").values
    assert [mass(row, -40, lower), mass(row, upper, 40)] == pytest.approx([0.1, 0.1], abs=1e-8)
    grid = np.linspace(-9, 9, 31)
    assert result.gmmf.density({"x": grid}).values == pytest.approx(pdf(row, grid), rel=1e-10)


@pytest.mark.parametrize("row", ROWS)
def test_modes_are_the_peaks_of_a_fine_grid(row):
    found = one(row).gmmf.modes("x").dropna("mode")
    assert sorted(found["location"].values) == pytest.approx(sorted(peaks(row, -20, 20)), abs=1e-3)
    assert found["density"].values == pytest.approx(pdf(row, found["location"].values), rel=1e-10)
    assert (np.diff(found["density"]) <= 0).all()


def test_a_far_tail_keeps_its_precision():
    assert one([(1, 0, 1)]).gmmf.probability("x", lower=12) == pytest.approx(stats.norm.sf(12), rel=1e-10)


def test_an_offset_of_1e7_moves_the_answers_and_no_more():
    near, far = one(BIMODAL), one([(w, m + 1e7, sd) for w, m, sd in BIMODAL])
    np.testing.assert_allclose(far.gmmf.interval() - 1e7, near.gmmf.interval(), atol=1e-8)
    np.testing.assert_allclose(far.gmmf.modes("x").location - 1e7, near.gmmf.modes("x").location, atol=1e-8)


@pytest.mark.parametrize("row", HEADINGS)
def test_an_angle_is_a_distribution_on_the_circle(row):
    result = one(row, angles={"x": 360})
    start = result["filtered_mean"].item() - 180
    for level, x in zip([0.05, 0.5, 0.9], result.gmmf.quantile([0.05, 0.5, 0.9]).values[0], strict=True):
        assert mass(row, start, x, 360) == pytest.approx(level, abs=1e-8)
        assert result.gmmf.cdf("x", x - 720) == pytest.approx(level, abs=1e-9)
    assert result.gmmf.probability("x", 170, -170) == pytest.approx(mass(row, 170, 190, 360), abs=1e-8)
    assert result.gmmf.probability("x", -170, 170) == pytest.approx(mass(row, -170, 170, 360), abs=1e-8)
    assert result.gmmf.probability("x", 0, 360) == result.gmmf.probability("x") == 1
    grid = np.arange(-400.0, 400, 25)
    assert result.gmmf.density({"x": grid}).values == pytest.approx(pdf(row, grid, period=360), abs=1e-14)
    modes = result.gmmf.modes("x")["location"].dropna("mode").values
    assert modes == pytest.approx(peaks(row, start, start + 360, 360), abs=0.05)


def test_a_vague_angle_is_uniform():
    result = one([(1, 0, 1e6)], angles={"x": 360})
    assert result.gmmf.interval(0.5).values[0] == pytest.approx([-90, 90])
    assert result.gmmf.density({"x": [0, 77]}).values == pytest.approx(1 / 360)


def test_point_masses():
    result = one([(0.5, 2, 0), (0.3, 0, 1), (0.2, 7, 0)])
    below = 0.3 * stats.norm.cdf(2)
    assert result.gmmf.quantile([below + 1e-9, 0.5, 0.79, 0.9]).values[0].tolist() == [2, 2, 2, 7]
    assert result.gmmf.quantile(0.15).item() == pytest.approx(0, abs=1e-12)
    assert result.gmmf.cdf("x", [2 - 1e-12, 2]).values == pytest.approx([below, below + 0.5])
    assert result.gmmf.probability("x", 7, 7) == pytest.approx(0.2)
    assert result.gmmf.density({"x": [1, 2]}).values == pytest.approx([0.3 * stats.norm.pdf(1), np.inf])
    assert result.gmmf.modes("x")["location"].values[:3] == pytest.approx([2, 7, 0], abs=1e-12)
    known = one([(0.5, 3, 0), (0.5, 3, 0)])
    assert known.gmmf.interval().values.tolist() == [[3, 3]]
    assert known.gmmf.modes("x")["location"].dropna("mode").values.tolist() == [3]


def test_the_density_of_two_states_of_three():
    row = random_row(np.random.default_rng(3), 3)
    grid = {"c": np.linspace(-5, 5, 7), "a": np.linspace(-4, 6, 9)}
    found = one(row, ("a", "b", "c")).gmmf.density(grid)
    points, pick = np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1), [2, 0]
    expected = sum(
        w * stats.multivariate_normal(m[pick], (u.T @ u)[np.ix_(pick, pick)]).pdf(points) for w, m, u in row
    )
    assert found.dims == ("c", "a")
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_the_density_of_an_angle_and_a_state_that_it_follows():
    factor = np.array([[300.0, 2.0], [0, 0.3]])
    found = one([(1, [170, 0], factor)], ("h", "v"), angles={"h": 360}).gmmf.density(
        {"h": [-170], "v": [1, 2.5]}
    )
    normal = stats.multivariate_normal([170, 0], factor.T @ factor)
    expected = [sum(normal.pdf([-170 + 360 * k, v]) for k in range(-20, 21)) for v in (1, 2.5)]
    assert found.values[0] == pytest.approx(expected, rel=1e-9)


def test_a_singular_component_has_density_only_on_its_line():
    result = one([(1, [0, 0], [[1, 2], [0, 0]])], ("x", "y"))
    assert result.gmmf.density({"x": [1], "y": [2, 3]}).values.tolist() == [[np.inf, 0]]
    draws = result.gmmf.sample(50)
    np.testing.assert_allclose(draws.sel(state="y"), 2 * draws.sel(state="x"))


def test_samples_follow_the_mixture_and_the_seed():
    row = random_row(np.random.default_rng(5), 2)
    result = one(row, ("x", "y"))
    draws = result.gmmf.sample(40_000, seed=1)
    assert len(row) > 1
    assert stats.kstest(draws.sel(state="y"), lambda y: result.gmmf.cdf("y", y).values).pvalue > 0.01
    np.testing.assert_allclose(np.cov(draws.T), result["filtered_cov"], rtol=0.05, atol=0.1)
    assert draws.equals(result.gmmf.sample(40_000, seed=1))
    assert not draws.equals(result.gmmf.sample(40_000, seed=2))
    twins = built([[row, row]], ("x", "y")).gmmf.sample(5)
    assert (twins.isel(step=0, drop=True) != twins.isel(step=1, drop=True)).all()


def test_component_covariances(ragged):
    factor = ragged["filtered_component_sqrt_cov"].values
    found = ragged.gmmf.component_cov()
    assert found.dims == ragged["filtered_component_sqrt_cov"].dims
    np.testing.assert_allclose(found, factor.swapaxes(-1, -2) @ factor)


QUESTIONS = {
    "density": lambda r: r.gmmf.density({"x": [0, 1], "y": [-1, 0, 2]}),
    "cdf": lambda r: r.gmmf.cdf("y", [0, 1]),
    "cdf by row": lambda r: r.gmmf.cdf("y", r["filtered_mean"].sel(state="x")),
    "probability": lambda r: r.gmmf.probability("x", 0, xr.DataArray([1, 2], dims="limit")),
    "quantile": lambda r: r.gmmf.quantile(0.3),
    "interval": lambda r: r.gmmf.interval(),
    "modes": lambda r: r.gmmf.modes("y")["location"],
    "component_cov": lambda r: r.gmmf.component_cov(),
    "sample": lambda r: r.gmmf.sample(3),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_lazy_opened_and_sliced_results_give_the_same_answers(ragged, name, tmp_path):
    ask = QUESTIONS[name]
    whole = ask(ragged)
    assert "time" in whole.coords
    rest = [dim for dim in whole.dims if dim not in ("trajectory", "step")]
    assert (whole.notnull().any(rest) == ragged["time"].notnull()).all()

    chunked = ragged.chunk(trajectory=1, step=4, component=1, state=1)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        lazy = ask(chunked)
    assert lazy.chunks
    xr.testing.assert_allclose(lazy.compute(), whole, rtol=1e-13)

    gmmf.save(ragged, tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc") as opened:
        np.testing.assert_array_equal(ask(opened), whole)
    for cut in ({"trajectory": 2}, {"step": 1}, {"trajectory": 0, "step": 3}, {"trajectory": []}):
        if name != "sample":
            xr.testing.assert_allclose(ask(ragged.isel(cut)), whole.isel(cut), rtol=1e-13)
    assert ask(ragged.gmmf.track("002")).shape == whole.shape[1:]


def test_a_track_is_indexed_by_its_time(ragged):
    track = ragged.gmmf.track("000")
    assert track["time"].values.tolist() == [0, 10, 20, 30]
    assert (
        track.sel(time=20)["filtered_mean"].values.tolist() == ragged["filtered_mean"][0, 2].values.tolist()
    )
    assert ragged.gmmf.track("001").sizes["time"] == 0
    assert ragged.chunk().gmmf.track("000")["filtered_mean"].chunks


def test_the_table_has_a_line_for_each_row_and_state(ragged):
    frame = ragged.gmmf.to_dataframe(level=0.5)
    assert list(frame) == ["trajectory", "step", "time", "state", "mean", "sd", "lower", "upper"]
    assert len(frame) == 11 * 2
    line, row = frame.iloc[-3], ragged.isel(trajectory=2, step=5)
    assert line[:4].tolist() == ["002", 5, 50, "y"]
    assert line["sd"] == pytest.approx(np.sqrt(row["filtered_cov"][1, 1].item()))
    assert row.gmmf.cdf("y", line["upper"]) == pytest.approx(0.75)
    part = frame[frame["trajectory"] == "002"].reset_index(drop=True)
    assert ragged.gmmf.track("002").gmmf.to_dataframe(level=0.5).equals(part)
    assert ragged.chunk(trajectory=1).gmmf.to_dataframe(level=0.5).equals(frame)
    assert len(row.gmmf.to_dataframe()) == 2


def test_moments_are_the_whole_posterior_of_one_component_only():
    row, moments = [(1, [1, 2], [[2, 1], [0, 3]])], {"output": {"store": "moments"}}
    gaussian = one(row, ("x", "y"), measurement=[{"matrix": 1, "cov": 1}], **moments)
    for ask in QUESTIONS.values():
        kept = ask(gaussian.drop_dims("component"))
        np.testing.assert_allclose(kept.values.ravel(), ask(gaussian.isel(component=[0])).values.ravel())
    mixed = one(row, ("x", "y"), **moments).drop_dims("component")
    for ask in QUESTIONS.values():
        with pytest.raises(gmmf.GmmfError, match='store = "mixtures"'):
            ask(mixed)
    assert list(mixed.gmmf.to_dataframe())[-2:] == ["mean", "sd"]


def test_a_state_may_share_a_name_with_a_dimension():
    found = built([[BIMODAL]], ("step",)).gmmf.density({"step": [0, 1]})
    assert found.dims == ("trajectory", "step", "step_value")


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda r: r.gmmf.cdf("xx", 0), "Did you mean 'x'"),
        (lambda r: r.gmmf.cdf("x", "high"), "Give numbers"),
        (lambda r: r.gmmf.quantile(95), "between 0 and 1"),
        (lambda r: r.gmmf.interval(95), "such as 0.95"),
        (lambda r: r.gmmf.interval(stage="smoothed"), "--smooth"),
        (lambda r: r.gmmf.interval(stage="filter"), "Did you mean 'filtered'"),
        (lambda r: r.gmmf.density("x"), "one state or two"),
        (lambda r: r.gmmf.probability("x", 2, 1), "Swap them"),
        (lambda r: r.gmmf.sample(0), "1 or more"),
        (lambda r: r.gmmf.track(), "holds 4 trajectories"),
        (lambda r: r.gmmf.track("02"), "Did you mean '002'"),
        (lambda r: r.sel(state=["y"]).gmmf.interval(), "sliced along state"),
        (lambda r: r.isel(component=0).gmmf.interval(), "whole mixture"),
        (lambda r: r.drop_attrs().gmmf.interval(), "no gmmf_model"),
        (lambda r: r.gmmf.cdf("x", r["time"][:, :2]), "do not line up"),
    ],
)
def test_a_bad_question_is_told_the_cure(ragged, ask, words):
    with pytest.raises(gmmf.GmmfError, match=words):
        ask(ragged)


def test_the_accessor_costs_no_heavy_import():
    code = "import sys, gmmf, xarray; xarray.Dataset().gmmf; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"matplotlib", "scipy.stats", "scipy.optimize", "numba"} & set(modules.split())
