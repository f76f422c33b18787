"""format-1.nc is what `gmmf run --smooth` wrote in version 0.1. It must stay readable, so never remake it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmmf
from gmmf.model.model import from_toml
from tests.engine import runs

KEPT = Path(__file__).with_name("format-1.nc")

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")


def data_of(result):
    given = {"y": result.observed[..., 0], "noise": result.inputs[..., 0], "added": result.added}
    table = xr.Dataset(
        {name: array.reset_coords(drop=True) for name, array in given.items()}, {"time": result.time}
    )
    return table.to_dataframe().reset_index().query("added == 0")[["trajectory", "time", "y", "noise"]]


def test_it_opens_whole_and_its_model_still_gives_every_variable():
    kept = xr.load_dataset(KEPT)
    assert kept.gmmf_format == 1
    assert list(kept.trajectory.values) == ["000", "001", "002"]
    assert list(kept.status.values != 0) == [False, False, True]
    assert kept.time[0, 0] == np.datetime64("2024-03-20T00:00:03.000000123")
    today = gmmf.smooth(data_of(kept), from_toml(kept.gmmf_model))
    for name, variable in kept.variables.items():
        assert today[name].dims == variable.dims
        # Its meaning is fixed, but not the smoother's choice of merges nor the wording of a message.
        if name != "message" and not name.startswith("smoothed"):
            xr.testing.assert_allclose(today[name].variable, variable, rtol=1e-7, atol=1e-9)
    xr.testing.assert_allclose(today.smoothed_mean, kept.smoothed_mean, atol=0.05)


def test_a_run_carries_on_from_it(tmp_path):
    kept = xr.load_dataset(KEPT)
    model = from_toml(kept.gmmf_model)
    new = pd.DataFrame(
        {"trajectory": ["000"], "time": pd.Timestamp("2024-03-20 00:00:30"), "y": 1.0, "noise": 1.0}
    )
    runs.run(model, runs.csv(new, tmp_path / "new.csv"), tmp_path / "out.nc", resume=KEPT)
    expected = gmmf.filter(pd.concat([data_of(kept), new]), model)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc"), expected, rtol=1e-7, atol=1e-9)
