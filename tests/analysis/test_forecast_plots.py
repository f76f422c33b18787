"""A forecast is drawn apart from the history, whether its rows were added or given."""

import numpy as np
import pandas as pd
import pytest

import gmmf
from gmmf.analysis.plots.figures import new_figure
from gmmf.analysis.report.statistics import collect_statistics
from tests.analysis.built import walk


def axes():
    return new_figure(8, 3).subplots()


def future(**output):
    """Smooth a random walk plus 3 u. Its rows from 6 on have only the input, and row 3 is missing."""
    frame = pd.DataFrame({"time": np.arange(9), "u": np.arange(9) % 2})
    frame["x"] = (3.0 * frame["u"]).where((frame["time"] < 6) & (frame["time"] != 3))
    model = walk(inputs=["u"], measurement=[{"matrix": 1, "offset": "3 * u", "cov": 4}], output=output)
    return gmmf.smooth(frame, model)


@pytest.mark.parametrize("stage", ["predicted", "filtered", "smoothed"])
@pytest.mark.parametrize("output", [{}, {"forecast": 2}])
def test_rows_of_future_inputs_get_the_fan(stage, output):
    result = future(**output)
    fan = result.gmmf.plot_observation(stage=stage, ax=axes()).collections[0]
    assert fan.get_label() == "forecast 95%"
    time, bounds = fan.get_paths()[0].vertices.T
    assert (time.min(), time.max()) == (6, 8 + output.get("forecast", 0))
    for row in (6, 7, 8):
        sd = np.sqrt(result["filtered_cov"][0, 5].item() + (row - 5) + 4)
        ends = bounds[time == row].min(), bounds[time == row].max()
        assert ends == pytest.approx(3 * (row % 2) + 1.959964 * sd * np.array([-1, 1]))


def test_an_observation_has_its_fan_while_another_goes_on():
    frame = pd.DataFrame({"time": np.arange(5), "a": [0, 1, 0, np.nan, np.nan], "b": 0.0})
    result = gmmf.smooth(frame, walk(("a", "b")))
    for name in "ab":
        labels = result.gmmf.plot_observation(name, ax=axes()).get_legend_handles_labels()[1]
        assert ("forecast 95%" in labels, "forecast" in labels) == (name == "a", False)


@pytest.mark.parametrize("plot", ["state", "density", "observation"])
def test_the_forecast_is_shaded_from_the_last_observed_row(plot):
    (shade,) = getattr(future(forecast=2).gmmf, f"plot_{plot}")(ax=axes()).patches
    assert (shade.get_label(), shade.get_x(), shade.get_width()) == ("forecast", 5, 5)
    assert not getattr(future().isel(step=slice(6)).gmmf, f"plot_{plot}")(ax=axes()).patches


def test_the_forecast_is_dashed_in_the_plane_and_the_overview():
    frame = pd.DataFrame({"time": np.arange(5), "x": np.arange(5.0), "y": 0.0})
    result = gmmf.smooth(frame, walk(("x", "y"), output={"forecast": 3}))
    figure, caption = collect_statistics(result).overview.draw()
    assert "dashed" in caption
    for ax in (result.gmmf.plot_track(ax=axes()), figure.axes[0]):
        assert [(len(line.get_xdata()), line.get_linestyle()) for line in ax.lines[:2]] == [
            (5, "-"),
            (4, "--"),
        ]
