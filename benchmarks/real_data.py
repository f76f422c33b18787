"""Accuracy on the public data sets: python -m benchmarks.real_data [FOLDER], by default ../shared."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj

import gmmf
from tests.models import example
from tests.public import uwb_rmse

# Mean distance from GPS for aniMotum 1.2 with vmax 4: the best of its rw, crw and mp models.
ANIMOTUM_KM = {"EB2009_3000_06A1346": 3.23, "EB2009_3001_06A1332": 3.69}


def uwb(shared):
    print("| UWB data | model | filtered RMSE, m | smoothed RMSE, m |\n| --- | --- | --- | --- |")
    for kind in ("fixes", "ranges"):
        mixture = gmmf.load_model(shared / "models" / f"uwb-{kind}.toml")
        tracks = gmmf.open_tracks(shared / "data/uwb" / f"{kind}.csv", mixture)
        for name, model in (("mixture", mixture), ("no outliers", mixture.updated({"outlier_rate": 0}))):
            result = gmmf.smooth(tracks, model)
            scores = (uwb_rmse(result, shared, stage) for stage in ("filtered", "smoothed"))
            print(f"| {kind} | {name} |", *(f"{a:.3f}, {b:.3f} |" for a, b in scores))


def seal_fixes(shared: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The Argos fixes of all tags, and the GPS fixes of two."""
    folder = shared / "data/seals"
    return pd.read_csv(folder / "argos.csv.gz", dtype={"quality": str}), pd.read_csv(folder / "gps.csv")


def against_gps(model: gmmf.Model, argos: pd.DataFrame, gps: pd.DataFrame) -> tuple[float, float]:
    """For one tag, the mean distance from GPS in km and the share of GPS fixes inside the 95% ellipses.

    The smoother is given the times of the GPS fixes, as rows with no position.
    """
    gps = gps.sort_values("date_time")
    rows = pd.concat([argos, gps[["deployid", "date_time"]]]).sort_values("date_time", kind="stable")
    track = gmmf.smooth(gmmf.open_tracks(rows, model), model).isel(trajectory=0)
    held_out = track.isel(step=np.isnan(track.observed_longitude.values))
    truth = gps.longitude.to_numpy(), gps.latitude.to_numpy()
    metres = pyproj.Geod(ellps="WGS84").inv(held_out.smoothed_longitude, held_out.smoothed_latitude, *truth)[
        2
    ]

    axes = ["east", "north"]
    on_map = np.column_stack(pyproj.Proj(track.projection.item())(*truth))
    error = on_map - held_out.smoothed_mean.sel(state=axes).values
    precision = np.linalg.inv(held_out.smoothed_cov.sel(state=axes, state2=axes).values)
    inside = np.einsum("ni,nij,nj->n", error, precision, error) < -2 * np.log(0.05)
    return metres.mean() / 1000, inside.mean()


def seals(shared: Path) -> bool:
    """Whether the unedited example is closer to GPS than aniMotum, with regions of about the right size."""
    model, (argos, gps) = example("argos"), seal_fixes(shared)
    distances, shares = np.transpose(
        [against_gps(model, argos[argos.deployid == tag], gps[gps.deployid == tag]) for tag in ANIMOTUM_KM]
    )
    print("\n| tag | mean km from GPS | inside 95% | aniMotum, km |\n| --- | --- | --- | --- |")
    for (tag, theirs), distance, share in zip(ANIMOTUM_KM.items(), distances, shares, strict=True):
        print(f"| {tag} | {distance:.2f} | {share:.1%} | {theirs} |")
    result = gmmf.smooth(gmmf.open_tracks(argos, model), model)
    failed, doubted = int((result.status != 0).sum()), int((result.warning != "").sum())
    print(f"\nOf all {result.sizes['trajectory']} tags, {failed} failed and {doubted} got a warning.")
    return bool(np.all((distances < list(ANIMOTUM_KM.values())) & (shares >= 0.85) & (shares <= 0.98)))


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "../shared")
    uwb(folder)
    sys.exit(not seals(folder))
