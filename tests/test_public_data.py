"""Published and independently computed figures for the public data sets."""

import numpy as np
import pandas as pd
import pytest

import gmmf
from tests.models import plain, run, tracks
from tests.public import uwb_rmse

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")


def uwb(shared, kind, **changes):
    model = gmmf.load_model(shared / "models" / f"uwb-{kind}.toml").updated(changes)
    return gmmf.smooth(gmmf.open_tracks(shared / "data" / "uwb" / f"{kind}.csv", model), model)


@pytest.mark.parametrize(
    ("rate", "log_likelihood", "rmse"),
    [(0.05, [-2371.208, -1490.344], [0.8235, 0.5460]), (0, [-3084.233, -4017.404], [0.8688, 0.9970])],
)
def test_uwb_fixes(shared, rate, log_likelihood, rmse):
    result = uwb(shared, "fixes", outlier_rate=rate)
    np.testing.assert_allclose(result.log_likelihood.sum("step"), log_likelihood, atol=1e-3)
    np.testing.assert_allclose(uwb_rmse(result, shared), rmse, atol=1e-4)


@pytest.mark.parametrize(("rate", "rmse"), [(0.05, [0.758, 0.382]), (0, [6.42, 2.73])])
def test_uwb_ranges(shared, rate, rmse):
    np.testing.assert_allclose(uwb_rmse(uwb(shared, "ranges", outlier_rate=rate), shared), rmse, atol=0.01)


def test_nile(shared):
    volume = pd.read_csv(shared / "data/series/nile.csv").volume
    free = {"value": 1000, "fit": True, "min": 0}
    model = plain(
        parameters={"q": free, "r": free}, prior={"cov": 1e7}, process={"cov": "q"}, measurement={"cov": "r"}
    )
    published = {"q": 1469.1, "r": 15099}
    result = run(model.updated(published), volume)
    assert float(result.log_likelihood.sum()) == pytest.approx(-641.585578, abs=1e-6)
    assert result.filtered_mean[-1].item() == pytest.approx(798.370293, abs=1e-6)
    fitted = gmmf.fit(tracks(volume), model)
    assert fitted.converged and fitted.parameters == pytest.approx(published, rel=0.01)


def test_fed_funds_against_stata(shared):
    stay, leave = 0.9820939, 0.0503587
    low = leave / (leave + 1 - stay)
    model = plain(
        measurement=[
            {"weight": weight, "matrix": 0, "offset": mean, "sqrt_cov": 2.107562}
            for weight, mean in ((low, 3.70877), (1 - low, 9.556793))
        ],
        switching={"measurement": [[stay, 1 - stay], [leave, 1 - leave]]},
    )
    result = run(model, pd.read_csv(shared / "data/series/fedfunds.csv").fedfunds, smooth=True)
    stata = pd.read_csv(shared / "data/series/results_predict_fedfunds.csv")
    assert float(result.log_likelihood.sum()) == pytest.approx(-508.63592, abs=1e-5)
    np.testing.assert_allclose(result.filtered_measurement_probability[:, 0], stata.const_f1, atol=1e-5)
    np.testing.assert_allclose(result.smoothed_measurement_probability[:, 0], stata.const_sm1, atol=1e-5)


def test_smoothing_against_kfas(shared):
    y = np.diff(pd.read_csv(shared / "data/series/macrodata.csv")[["realgdp", "realcons", "realinv"]], axis=0)
    y[:50, 0] = y[119:130, 0] = y[19:70, 1] = y[39:90, 2] = y[119:130, 2] = np.nan
    result = run(plain(3, 3, prior={"cov": 1e6}), y, smooth=True)
    kfas = pd.read_csv(shared / "data/series/results_smoothing_R.csv")
    np.testing.assert_allclose(result.smoothed_mean, kfas[["alphahat1", "alphahat2", "alphahat3"]], atol=1e-8)
    np.testing.assert_allclose(np.linalg.det(result.smoothed_cov), kfas.detV, rtol=1e-6)
