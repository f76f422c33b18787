"""Scoring results against the truth of the public data sets."""

import numpy as np
import pandas as pd


def uwb_rmse(result, shared, stage="filtered"):
    """Horizontal, for each run, against the truth interpolated to every row."""
    scores = []
    for run, truth in pd.read_csv(shared / "data/uwb/truth.csv").groupby("run"):
        track = result.sel(trajectory=run)
        track = track.isel(step=slice(int(track.length)))
        time, mean = track.time.values.astype("datetime64[ns]").astype(float), track[f"{stage}_mean"]
        errors = [
            mean.sel(state=axis).values - np.interp(time, truth.timestamp, truth[axis]) for axis in "xy"
        ]
        scores.append(np.sqrt(np.mean(np.sum(np.square(errors), axis=0))))
    return scores
