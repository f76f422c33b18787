"""Make examples/manoeuvre.csv: `python data/make_manoeuvre.py`."""

from pathlib import Path

import gmmf

EXAMPLES = Path(__file__).parent / "examples"

tracks = gmmf.simulate(gmmf.load_model(EXAMPLES / "manoeuvre.toml"), trajectories=3, steps=80, seed=0)
table = tracks[["x", "y"]].to_dataframe().reset_index()[["trajectory", "time", "x", "y"]]
table.astype({"time": int}).to_csv(
    EXAMPLES / "manoeuvre.csv", index=False, float_format="%.2f", lineterminator="\n"
)
