import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import gmmf
from gmmf.analysis.plots import save_overview
from gmmf.analysis.plots.figures import trajectory_figure
from tests import models
from tests.analysis.built import built, walk
from tests.study.studies import COMPARED, run

PLOTS = ["plot_state", "plot_density", "plot_mixture", "plot_track", "plot_residuals", "plot_autocorrelation"]
ODD = ["$\\frac{ <b>$", "_y"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def run_of_two():
    model = walk(ODD, units={ODD[0]: "m"})
    tracks = gmmf.simulate(model, trajectories=2, steps=30, seed=4)
    return gmmf.filter(tracks, model), tracks


def drawn(ax):
    """Each labelled line's points, after the figure has really been rendered."""
    ax.figure.savefig(io.BytesIO(), dpi=30)
    return {line.get_label(): line.get_xydata() for line in ax.lines}


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_takes_and_returns_axes_and_keeps_names_as_text(run_of_two, name):
    _, ax = pyplot.subplots()
    assert getattr(run_of_two[0].chunk(trajectory=1).transpose().gmmf, name)(trajectory=1, ax=ax) is ax
    drawn(ax)
    texts = [ax.get_xlabel(), ax.get_ylabel(), *(text.get_text() for text in ax.get_legend().get_texts())]
    if "residual" in "".join(texts):
        assert {r"\$\frac{ <b>\$", " _y"} <= set(texts)
    else:
        assert r"\$\frac{ <b>\$ (m)" in texts


def test_a_state_is_drawn_with_its_band_truth_and_outliers(run_of_two):
    result, tracks = run_of_two
    ax = result.gmmf.plot_state("_y", trajectory=0, truth=tracks, level=0.9)
    lines, one = drawn(ax), result.isel(trajectory=0)
    np.testing.assert_array_equal(lines["filtered mean"][:, 1], one["filtered_mean"][:, 1])
    np.testing.assert_array_equal(lines["truth"][:, 1], tracks["truth"][0, :, 1])
    assert lines["likely outlier"][:, 0].tolist() == one["time"][one.gmmf.outliers()].values.tolist()
    band = next(each for each in ax.collections if each.get_label() == "90%").get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(band), np.unique(one.gmmf.interval(0.9).sel(state="_y")))


def test_a_wild_fix_does_not_flatten_the_plot_and_a_gap_has_no_band():
    x = np.where(np.arange(40) == 9, 1e5, 0.0)
    time = np.arange(40) + 1000 * (np.arange(40) >= 20)
    wild = [{"matrix": 1, "cov": 1}, {"weight": 0.1, "matrix": 1, "cov": 1e10}]
    model = walk(process=[{"drift": 0, "diffusion": 0.01}], measurement=wild, data={"time": "time"})
    result = gmmf.filter(pd.DataFrame({"time": time, "x": x}), model)
    ax = result.gmmf.plot_state()
    assert np.ptp(ax.get_ylim()) < 20
    assert [len(band.get_paths()) for band in ax.collections] == [2, 2]
    assert np.ma.is_masked(result.gmmf.plot_density().collections[0].get_array()[:, 20])


@pytest.mark.parametrize(("rows", "forecast"), [(1, {}), (30, {"forecast": 50})])
def test_a_row_with_no_neighbour_has_its_mean_interval_and_density(rows, forecast):
    model = walk(process=[{"drift": 0, "diffusion": 0.01}], output=forecast)
    result = gmmf.filter(pd.DataFrame({"time": range(rows), "x": 1.0}), model).gmmf.track()
    ax, time = result.gmmf.plot_state(), result["time"].values[-1]
    (dot,) = (line for line in ax.lines if line.get_marker() == "o")
    assert dot.get_xydata().tolist() == [[time, result["filtered_mean"][-1].item()]]
    ends = result.gmmf.interval().values[-1, 0]
    np.testing.assert_allclose(ax.collections[-1].get_segments(), [np.c_[[time, time], ends]])
    edges = result.gmmf.plot_density().collections[0].get_coordinates()[0, :, 0]
    assert edges[-1] > edges[-2]


def test_the_density_shows_both_modes_however_narrow():
    ax = built([[[(0.5, -5, 1e-4), (0.5, 5, 1e-4)]] * 3]).pipe(_observed).gmmf.plot_density()
    mesh = ax.collections[0]
    edges = mesh.get_coordinates()[:-1, 0, 1]
    assert set(edges[mesh.get_array()[:, 1] > 0.4].round()) == {-5, 5}


def test_a_narrow_density_never_falls_between_two_pixels():
    figure = trajectory_figure(models.run(models.plain(measurement={"cov": 1e-10}), np.arange(50.0)), None)
    ax, buffer = figure.axes[1], io.BytesIO()
    for line in ax.lines:
        line.set_visible(False)
    figure.savefig(buffer, dpi=100)
    buffer.seek(0)
    left, bottom, right, top = ax.bbox.extents.astype(int)
    red = pyplot.imread(buffer)[::-1, :, 0][bottom + 3 : top - 3, left + 3 : right - 3]
    assert (red.min(axis=0) < 0.1).all()


def _observed(result):
    nothing = result["filtered_mean"].rename(state="observation") * np.nan
    shares = (result["filtered_count"] * 0.5).expand_dims(measurement_component=["good", "bad"], axis=-1)
    return result.assign(observed=nothing, filtered_measurement_probability=shares)


def test_an_angle_is_drawn_without_jumps():
    result = built([[[(1, heading, 3)] for heading in (170, 179, -175, -160)]], angles={"x": 360})
    assert drawn(_observed(result).gmmf.plot_state())["filtered mean"][:, 1].tolist() == [170, 179, 185, 200]


def test_one_step_is_drawn_with_its_components():
    row = [(0.6, [0, 0], [[1, 0.5], [0, 1]]), (0.4, [5, 1], [[2, 0], [0, 0]])]
    result = built([[row]], "xy")
    x, density = drawn(result.gmmf.plot_mixture("x", step=0))["filtered density"].T
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.005)
    outline = drawn(result.isel(step=0).gmmf.plot_mixture("x", "y"))["components, 95%"]
    distances = np.linalg.solve(np.transpose(row[0][2]), outline.T)
    np.testing.assert_allclose((distances**2).sum(axis=0), 5.9914645)
    assert "components" in drawn(result.gmmf.plot_mixture("y"))


def test_a_map_crosses_the_antimeridian_in_one_piece():
    model = walk(("east", "north"), data={"geographic": {"unit": "km"}})
    fixes = pd.DataFrame({"longitude": [179.97, 179.99, -179.99, -179.97], "latitude": 60.0})
    result = gmmf.filter(fixes, model)
    ax = result.gmmf.plot_track()
    np.testing.assert_allclose(drawn(ax)["observed"][:, 0] % 360, [179.97, 179.99, 180.01, 180.03])
    assert np.ptp(ax.get_xlim()) < 1
    assert ax.xaxis.get_major_formatter()(180.05, 0) == "−179.95"
    assert result.gmmf.plot_track("east", "north").get_xlabel() == "east (km)"


@pytest.mark.parametrize("pole", [90, -90])
def test_latitude_ticks_stop_at_a_pole(pole):
    model = walk(("east", "north"), data={"geographic": {"unit": "km"}})
    fixes = pd.DataFrame({"longitude": [0, 60, 120, 180], "latitude": np.copysign(89.99, pole)})
    ax = gmmf.filter(fixes, model).gmmf.plot_track()
    drawn(ax)
    assert np.abs(ax.get_ylim()).max() > 91
    assert np.abs(ax.get_yticks()).max() == pytest.approx(90)


def test_moments_are_drawn_as_what_they_are(run_of_two):
    model = run_of_two[0].gmmf.model.updated({"output.store": "moments"})
    result = gmmf.filter(run_of_two[1], model).isel(trajectory=0)
    assert "95% (if Gaussian)" in result.gmmf.plot_state().get_legend_handles_labels()[1]
    assert "95% (if Gaussian)" in result.gmmf.plot_observation().get_legend_handles_labels()[1]
    assert "filtered mean" in drawn(result.gmmf.plot_track())
    with pytest.raises(gmmf.GmmfError, match='store = "mixtures"'):
        result.gmmf.plot_density()


def test_what_cannot_be_drawn_is_explained(run_of_two):
    result = run_of_two[0]
    for draw, words in [
        (lambda: result.gmmf.plot_state(), "such as trajectory=0"),
        (lambda: result.gmmf.plot_mixture(trajectory=0, step=30), "30 rows"),
        (lambda: result.gmmf.plot_track("_y", trajectory=0), "two different states"),
        (lambda: built([[], [[(1, 0, 1)]]]).gmmf.plot_state(trajectory="000"), "no estimate to draw"),
    ]:
        with pytest.raises(gmmf.GmmfError, match=words):
            draw()
    assert not pyplot.get_fignums()


def test_a_study_is_drawn_against_its_sweep_or_its_cost(tmp_path):
    study = run(tmp_path, COMPARED)[1]
    means = study.mean("trial").sel(state="x")
    ax = study.gmmf.plot_study()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("reduction.threshold", "RMSE of x (m)")
    np.testing.assert_allclose(ax.containers[0][0].get_xydata().T, [[1e-3, 0.3], means["rmse"][0]])
    np.testing.assert_allclose(drawn(ax)["Kalman"][:, 1], means["rmse"][1])
    points = study.gmmf.plot_study("log_score", against="seconds_per_row").containers[0][0].get_xydata()
    np.testing.assert_allclose(points.T, [1e6 * means["seconds_per_row"][0], means["log_score"][0]])
    ax = study.isel(reduction_threshold=0).gmmf.plot_study("coverage", against="filter")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["mixture", "Kalman"]


def test_the_overview_is_a_picture(run_of_two, tmp_path):
    save_overview(run_of_two[0], tmp_path / "result.png", truth=run_of_two[1]["truth"])
    assert pyplot.imread(tmp_path / "result.png").std() > 0.05
