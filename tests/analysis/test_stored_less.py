"""Results that `[output] stages` or `precision` made smaller."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import gmmf
from gmmf.analysis.export.writing import write_export
from gmmf.report import write_report
from tests.models import plain

MODEL = plain(
    3,
    prior={"mean": [0, 0, 0.1], "cov": [[1, 0.3, 0], [0.3, 0.09, 0], [0, 0, 0]]},
    process={"cov": [[1, 0.3, 0], [0.3, 0.09, 0], [0, 0, 0]]},
    measurement=[{"weight": 0.8, "cov": 0.3}, {"weight": 0.2, "cov": 30}],
    output={"forecast": 2},
)
BY_STAGE = {
    "density": [{"x0": [0.0, 1]}],
    "cdf": ["x0", 0.5],
    "probability": ["x0", 0, 1],
    "quantile": [0.3],
    "interval": [],
    "modes": ["x0"],
    "sample": [2],
    "component_cov": [],
    "predict_observations": [],
    "to_dataframe": [],
}
PLOTS = ("plot_state", "plot_observation", "plot_density", "plot_mixture", "plot_track")


def numbers(answer):
    if isinstance(answer, pd.DataFrame):
        return [answer[name].to_numpy() for name in ("mean", "sd", "lower", "upper")]
    return [array.values for array in (answer.values() if isinstance(answer, xr.Dataset) else [answer])]


@pytest.mark.parametrize("stage", ["predicted", "filtered", "smoothed"])
def test_one_stage_in_single_precision_answers_as_the_whole_result_does(stage, tmp_path):
    data = gmmf.simulate(MODEL, trajectories=1, steps=8, seed=2)
    whole = gmmf.smooth(data, MODEL).gmmf
    less = MODEL.updated({"output.stages": [stage], "output.precision": "single"})
    gmmf.save(gmmf.smooth(data, less), path := tmp_path / "less.nc")
    result = xr.load_dataset(path)
    assert result[f"{stage}_mean"].dtype == np.float32
    other = "filtered" if stage == "smoothed" else "smoothed"
    for name, given in (BY_STAGE | {"metrics": [data]}).items():
        ours, theirs = (numbers(getattr(each, name)(*given, stage=stage)) for each in (result.gmmf, whole))
        for a, b in zip(ours, theirs, strict=True):
            assert a.dtype == np.float64, name
            np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5, err_msg=name)
        with pytest.raises(gmmf.GmmfError, match="output.stages"):
            getattr(result.gmmf, name)(*given, stage=other)
    for name, given in {"sample_paths": [3], "predict_observations": [], "residuals": []}.items():
        xr.testing.assert_identical(getattr(result.gmmf, name)(*given), getattr(whole, name)(*given))
    xr.testing.assert_equal(result.gmmf.costly_merges(above=0), whole.costly_merges(above=0, stage=stage))
    if stage == "predicted":
        with pytest.raises(gmmf.GmmfError, match="output.stages"):
            result.gmmf.outliers()
    else:
        xr.testing.assert_equal(result.gmmf.outliers(), whole.outliers(stage=stage))
    for name in PLOTS:
        assert getattr(result.gmmf, name)(ax=Figure().subplots()).has_data()
    write_report(path, tmp_path / "page.html")
    assert f"kept are counted: {stage}." in (tmp_path / "page.html").read_text()
    assert write_export(path, tmp_path / "table.parquet") == stage
    upper = pd.read_parquet(tmp_path / "table.parquet")["x0_upper"]
    np.testing.assert_allclose(upper, whole.interval(stage=stage)[0, :, 0, 1], rtol=1e-5)
