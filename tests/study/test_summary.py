import numpy as np
import pytest
from scipy import stats

import gmmf
from gmmf.study.summary import format_table
from tests.study.studies import COMPARED, run


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    text = COMPARED.replace('model = "walk.toml"', 'model = "walk.toml"\nsweep = { rate = [0.05, 0.2] }')
    return run(tmp_path_factory.mktemp("study"), text)[1]


def test_intervals_and_paired_differences_equal_scipys(study):
    lines = study.gmmf.summary().query("metric == 'log_score' and true_rate == 0.2")
    assert lines["filter"].tolist() == ["mixture", "mixture", "Kalman"]
    np.testing.assert_array_equal(lines["reduction_threshold"], [1e-3, 0.3, np.nan])
    assert lines["against"].fillna("").tolist() == ["", "0.001", "mixture, 0.001"]
    (tight, loose), (kalman, _) = study["log_score"].sel(true_rate=0.2).values
    for (_, line), scores in zip(lines[1:].iterrows(), (loose, kalman), strict=True):
        assert [line["lower"], line["upper"]] == pytest.approx(
            stats.ttest_1samp(scores, 0).confidence_interval()
        )
        paired = stats.ttest_rel(scores, tight).confidence_interval()
        assert [line["difference_lower"], line["difference_upper"]] == pytest.approx(paired)
    assert lines["difference_upper"].iloc[-1] < 0


def test_another_baseline_and_a_slice(study):
    lines = study.sel(true_rate=0.05).gmmf.summary(baseline="Kalman").query("metric == 'nees'")
    assert lines["against"].fillna("").tolist() == ["Kalman", "Kalman", ""]
    assert lines["difference"].iloc[1] == pytest.approx(lines["mean"].iloc[1] - lines["mean"].iloc[2])
    assert study.sel(filter="Kalman", state="x").isel(trial=0).gmmf.summary()["upper"].isna().all()
    with pytest.raises(gmmf.GmmfError, match="Did you mean 'Kalman'"):
        study.gmmf.summary(baseline="kalman")
    with pytest.raises(gmmf.GmmfError, match="this is a study"):
        study.gmmf.interval()


def test_the_printed_table_rounds_to_the_uncertainty(study):
    scores = np.broadcast_to(1.23456 + np.resize([-0.1, 0.1], 24), study["nees"].shape)
    lines = [
        line
        for line in format_table(study.assign(nees=study["nees"].copy(data=scores)))
        if line["metric"] == "NEES"
    ]
    assert lines[-1] == {
        "metric": "NEES",
        "filter": "Kalman",
        "true_rate": "0.2",
        "reduction_threshold": "any",
        "mean ± 95%": "1.235 ± 0.043",
        "difference ± 95%": "+0",
        "against": "mixture, 0.001",
    }
