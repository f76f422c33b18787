"""Simulate examples/vessel.csv and examples/argos.csv: `python data/make_geographic.py`.

Everything moves along geodesics, so the tracks owe nothing to gmmf's map projections.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pyproj import Geod

Floats = NDArray[np.float64]
EARTH = Geod(ellps="WGS84")
CLASS_METRES = {"3": 250, "2": 500, "1": 1500, "0": 4000, "A": 4000, "B": 8000}


def moved(longitude: Floats, latitude: Floats, east: Floats, north: Floats) -> tuple[Floats, Floats]:
    return EARTH.fwd(longitude, latitude, np.degrees(np.arctan2(east, north)), np.hypot(east, north))[:2]


def travel(start: tuple[float, float], metres: Floats) -> Floats:
    """The longitudes and latitudes reached by steps of (east, north)."""
    places = [np.array(start)]
    for step in metres[1:]:
        places.append(np.array(moved(*places[-1], *step)))
    return np.transpose(places)


def dated(start: str, seconds: Floats) -> pd.Index:
    return (pd.Timestamp(start) + pd.to_timedelta(seconds.cumsum(), "s")).strftime("%Y-%m-%dT%H:%M:%SZ")


def vessel(rng: np.random.Generator, name: str, start: tuple[float, float], rows: int = 150) -> pd.DataFrame:
    seconds = rng.integers(30, 120, rows).astype(float)
    velocity = [5, 2] + np.cumsum(0.02 * np.sqrt(seconds)[:, None] * rng.normal(size=(rows, 2)), axis=0)
    truth = travel(start, (velocity + np.roll(velocity, 1, axis=0)) / 2 * seconds[:, None])
    error = rng.normal(size=(2, rows)) * np.where(rng.random(rows) < 0.03, 3000, 15)
    fix = moved(*truth, *error)
    columns = {"vessel": name, "time": dated("2024-05-01 06:00", seconds)}
    return pd.DataFrame(columns | positions(fix, truth))


def animal(rng: np.random.Generator, name: str, start: tuple[float, float], rows: int = 150) -> pd.DataFrame:
    seconds = np.ceil(rng.exponential(3000, rows))
    velocity, steps = rng.normal(size=2) * 1.5 / 3.6, np.zeros((rows, 2))
    for row, gap in enumerate(seconds):
        kept = np.exp(-gap / 20 / (3 * 3600))
        for _ in range(20):
            velocity = kept * velocity + np.sqrt(1 - kept**2) * 1.5 / 3.6 * rng.normal(size=2)
            steps[row] += velocity * gap / 20
    truth = travel(start, steps)

    quality = rng.choice(list(CLASS_METRES), rows, p=[0.05, 0.1, 0.15, 0.1, 0.2, 0.4])
    usual = np.array([CLASS_METRES[key] for key in quality], float)
    major = np.round(usual * rng.lognormal(0.3, 0.4, rows))
    minor, orientation = np.round(major * rng.uniform(0.05, 0.3, rows)), np.round(rng.normal(90, 20, rows))
    has_ellipse = rng.random(rows) > 0.15
    spread = np.where(has_ellipse, np.array([major, 2 * minor]) / np.sqrt(2), usual)
    along, across = spread * rng.normal(size=(2, rows)) * np.where(rng.random(rows) < 0.1, 6, 1)
    sin, cos = np.sin(np.radians(orientation)), np.cos(np.radians(orientation))
    fix = moved(*truth, along * sin + across * cos, along * cos - across * sin)
    ellipse = {"semimajor_axis": major, "semiminor_axis": minor, "ellipse_orientation": orientation}
    columns = {"deployid": name, "date_time": dated("2024-07-10", seconds), "quality": quality}
    columns |= {f"error_{key}": np.where(has_ellipse, values, np.nan) for key, values in ellipse.items()}
    return pd.DataFrame(columns | positions(fix, truth))


def positions(fix: tuple[Floats, Floats], truth: Floats) -> dict[str, Floats]:
    names = ("longitude", "latitude", "true_longitude", "true_latitude")
    return {name: np.round(values, 5) for name, values in zip(names, (*fix, *truth), strict=True)}


def main(folder: Path = Path(__file__).parent / "examples") -> None:
    rng = np.random.default_rng(1)
    tables = {
        "vessel": [vessel(rng, "north-sea", (3.0, 56.0)), vessel(rng, "date-line", (179.8, -20.5))],
        "argos": [animal(rng, "seal-01", (-168.0, 68.0)), animal(rng, "seal-02", (179.9, 70.0))],
    }
    for name, tracks in tables.items():
        pd.concat(tracks).to_csv(
            folder / f"{name}.csv", index=False, float_format="%.10g", lineterminator="\n"
        )


if __name__ == "__main__":
    main()
