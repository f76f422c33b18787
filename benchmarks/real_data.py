"""Accuracy on the public data sets: python -m benchmarks.real_data [FOLDER], by default ../shared."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj

import gmmf
from tests.models import example
from tests.public import uwb_rmse


def uwb(shared):
    print("| UWB data | model | filtered RMSE, m | smoothed RMSE, m |\n| --- | --- | --- | --- |")
    for kind in ("fixes", "ranges"):
        mixture = gmmf.load_model(shared / "models" / f"uwb-{kind}.toml")
        tracks = gmmf.open_tracks(shared / "data/uwb" / f"{kind}.csv", mixture)
        for name, model in (("mixture", mixture), ("no outliers", mixture.updated({"outlier_rate": 0}))):
            result = gmmf.smooth(tracks, model)
            scores = (uwb_rmse(result, shared, stage) for stage in ("filtered", "smoothed"))
            print(f"| {kind} | {name} |", *(f"{a:.3f}, {b:.3f} |" for a, b in scores))


def distances_from_gps(result, stage, gps):
    """The median for each tag, in km, with the estimates joined by straight lines."""
    medians = []
    for tag, fixes in gps.groupby("deployid"):
        track = result.gmmf.track(tag)
        wanted = pd.to_datetime(fixes.date_time).to_numpy("datetime64[ns]").astype(float)
        time = track.time.values.astype("datetime64[ns]").astype(float)
        longitude = np.interp(wanted, time, np.unwrap(track[f"{stage}_longitude"].values, period=360))
        latitude = np.interp(wanted, time, track[f"{stage}_latitude"].values)
        metres = pyproj.Geod(ellps="WGS84").inv(longitude, latitude, fixes.longitude, fixes.latitude)[2]
        medians.append(np.median(metres) / 1000)
    return medians


def seals(shared):
    mixture = example("argos")
    parameters = {k: v for k, v in mixture.fields["parameters"].items() if not k.startswith("outlier")}
    sensor = mixture.fields["measurement"][0] | {"weight": 1}
    kalman = gmmf.Model(**mixture.fields | {"parameters": parameters, "measurement": sensor})
    tracks = gmmf.open_tracks(shared / "data/seals/argos.csv.gz", mixture)
    gps, rows = pd.read_csv(shared / "data/seals/gps.csv"), {}
    tracks = tracks.sel(trajectory=sorted(set(gps.deployid)))
    for name, model in (("Kalman smoother", kalman), ("mixture smoother", mixture)):
        fitted = gmmf.fit(tracks, model)
        print(f"\n{name}: {fitted}")
        result = gmmf.smooth(tracks, fitted.model)
        rows["straight lines between fixes"] = distances_from_gps(result, "observed", gps)
        rows[f"fitted {name}"] = distances_from_gps(result, "smoothed", gps)
    print(
        "\n| median distance from GPS, km |", " | ".join(sorted(set(gps.deployid))), "|\n| --- | --- | --- |"
    )
    for name, (first, second) in rows.items():
        print(f"| {name} | {first:.2f} | {second:.2f} |")
    return np.less(rows["fitted mixture smoother"], rows["straight lines between fixes"]).all()


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "../shared")
    uwb(folder)
    sys.exit(not seals(folder))
