"""Small studies, written into a folder."""

import xarray as xr

from gmmf.study import run_study
from tests.analysis.built import walk

SIMULATED = """
trials = 24
steps = 20
seed = 3

[truth]
model = "walk.toml"
"""
COMPARED = (
    SIMULATED
    + """
[[filter]]
name = "mixture"

[[filter]]
name = "Kalman"
model = "kalman.toml"

[sweep]
reduction.threshold = [1e-3, 0.3]
"""
)
WALK = walk(
    parameters={"q": 1.0, "rate": 0.1},
    units={"x": "m"},
    process=[{"matrix": 1, "cov": "q"}],
    measurement=[{"matrix": 1, "cov": 1}, {"weight": "rate", "matrix": 1, "cov": 400}],
)
KALMAN = walk(measurement=[{"matrix": 1, "cov": 40.9}])


def write(folder, text):
    (folder / "walk.toml").write_text(WALK.to_toml())
    (folder / "kalman.toml").write_text(KALMAN.to_toml())
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return folder / "study.toml"


def run(folder, text, **options):
    outcome = run_study(write(folder, text), folder / "study.nc", **options)
    return outcome, xr.load_dataset(folder / "study.nc")


def numbers(study):
    """All that must not depend on where and when the study ran."""
    return study.drop_vars("seconds_per_row")
