"""Choosing a conformal map for one trajectory, and measuring how it turns and stretches the ground.

A conformal map keeps the shape of a small error ellipse, so one angle and one scale say all it does.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.tracks.geographic import is_projection

Floats = NDArray[np.float64]

METRES = {"m": 1.0, "km": 1000.0}
_NEAR = np.cos(np.radians(8.0))
"""Within this arc of its centre, about 900 km, a stereographic map stretches by less than 0.5%."""
_STRAYS = 0.02
"""The share of fixes that may be wild without bearing on the choice."""
_SAMPLE = 2000
_NUDGE = 1e-4
"""Degrees of latitude, for derivatives."""
_RADIUS, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3


@lru_cache(maxsize=256)
def _transformer(projection: str) -> pyproj.Transformer:
    if not is_projection(projection, *METRES):
        raise DataError(
            f"projection: gmmf did not make {projection!r:.80}, and such text can name files to read. "
            "Give the result as it was."
        )
    # Several times quicker to make than a pyproj.Proj, which matters with one for each trajectory.
    return pyproj.Transformer.from_pipeline(projection)


def forward(projection: str, longitude: Floats, latitude: Floats) -> Floats:
    return _transform(projection, longitude, latitude, "FORWARD")


def inverse(projection: str, east: Floats, north: Floats) -> Floats:
    return _transform(projection, east, north, "INVERSE")


def _transform(projection: str, x: Floats, y: Floats, direction: Any) -> Floats:
    given: tuple[Any, Any] = (x.item(), y.item()) if x.size == 1 else (x, y)
    found = np.reshape(_transformer(projection).transform(*given, direction=direction), (2, *x.shape))
    return np.where(np.isfinite(found), found, np.nan)


def distortion(projection: str, longitude: Floats, latitude: Floats, unit: str) -> tuple[Floats, Floats]:
    """The map's bearing of true north, in degrees clockwise, and its length for a unit on the ground."""
    latitude = np.clip(latitude, _NUDGE - 90, 90 - _NUDGE)
    ahead, behind = (forward(projection, longitude, latitude + step) for step in (_NUDGE, -_NUDGE))
    east, north = ahead - behind
    flattening = 1 - _ECCENTRICITY_SQUARED * np.sin(np.radians(latitude)) ** 2
    ground = np.radians(2 * _NUDGE) * _RADIUS * (1 - _ECCENTRICITY_SQUARED) / flattening**1.5
    return np.degrees(np.arctan2(east, north)), np.hypot(east, north) * METRES[unit] / ground


def strays(longitude: Floats, latitude: Floats, first_longitude: Any, first_latitude: Any) -> Floats:
    """1 for a fix that is far from its track's first, infinity for one across the globe, and else 0."""
    nearness = (_points(longitude, latitude) * _points(first_longitude, first_latitude)).sum(axis=-1)
    return np.where(nearness <= -0.99, np.inf, nearness < _NEAR)


def stays_near(strays: Any, fixes: Any) -> Any:
    """Whether a track with this sum of `strays` is mapped about its first fix."""
    return strays / np.maximum(fixes, 1) <= _STRAYS


def choose(longitude: Floats, latitude: Floats, unit: str) -> str:
    """A PROJ string for these fixes, none of them missing.

    A track that stays near its first fix is mapped about that fix, so more rows change nothing. A longer
    one gets whichever of a few maps stretches it least.
    """
    return choose_in_passes(lambda: [(longitude, latitude)], unit)


def choose_in_passes(pieces: Callable[[], Iterable[tuple[Floats, Floats]]], unit: str) -> str:
    """As `choose`, where each call of `pieces` goes through the fixes, some at a time. Empty for no fixes."""
    ending = f"+ellps=WGS84 +units={unit}"
    first: tuple[float, float] | None = None
    count, far = 0, 0.0
    for longitude, latitude in pieces():
        first = first or (longitude[0], latitude[0])
        count, far = count + len(longitude), far + strays(longitude, latitude, *first).sum()
    if first is None:
        return ""
    if stays_near(far, count):
        return f"+proj=stere +lat_0={first[1]:.12g} +lon_0={first[0]:.12g} {ending}"
    step, seen, some = 1 + count // _SAMPLE, 0, []
    for piece in pieces():
        some.append(np.array([values[-seen % step :: step] for values in piece]))
        seen += len(piece[0])
    longitude, latitude = np.concatenate(some, axis=1)

    def comes_back(projection: str, fixes: tuple[Floats, Floats]) -> bool:
        back = _points(*inverse(projection, *forward(projection, *fixes)))
        return bool(np.abs(back - _points(*fixes)).max() < 1e-8)

    def stretch(projection: str) -> float:
        error = np.abs(np.log(distortion(projection, longitude, latitude, unit)[1]))
        # The worst fix counts a little, which keeps every fix away from where a map breaks down.
        cost = np.quantile(error, 1 - _STRAYS) + _STRAYS * error.max()
        return float(cost) if np.isfinite(cost) else np.inf

    candidates = [f"{candidate} {ending}" for candidate in _candidates(_points(longitude, latitude))]
    costs = {candidate: stretch(candidate) for candidate in candidates}
    ranked = sorted((one for one in costs if costs[one] < np.inf), key=costs.__getitem__)
    return next((one for one in ranked if all(comes_back(one, fixes) for fixes in pieces())), candidates[0])


def _candidates(points: Floats) -> list[str]:
    """Maps about the middle of the track. Whole degrees let a growing track keep its map for a while."""
    middle = points.mean(axis=0)
    pole = np.linalg.eigh(points.T @ points)[1][:, 0]
    # The poles of the track's great circle serve one that goes right round the Earth.
    centres = [_degrees(centre) for centre in (middle, pole, -pole)]
    found = [f"+proj=stere +lat_0={lat} +lon_0={lon}" for lon, lat in centres]
    centre = middle - pole * (pole @ middle)
    lon, lat = _degrees(centre)
    # An oblique Mercator is true to scale all along the great circle, but is cut on the far side.
    if abs(lat) < 90 and (points @ centre).min() > -0.8 * np.linalg.norm(centre):
        along = np.cross(pole, centre)
        east = np.cross([0, 0, 1], centre)
        north = np.cross(centre / np.linalg.norm(centre), east)
        bearing = (round(np.degrees(np.arctan2(along @ east, along @ north))) + 90) % 180 - 90
        found.append(f"+proj=omerc +lat_0={lat} +lonc={lon} +alpha={np.clip(bearing, -89.9, 89.9):g}")
    # It is ill-defined about the poles, where a great circle is near enough a meridian.
    meridian = np.cross(pole, [0, 0, 1]) * (1 if np.cross(pole, [0, 0, 1]) @ centre >= 0 else -1)
    if abs(lat) > 80 and (points @ meridian).min() > -0.95:
        found.append(f"+proj=tmerc +lat_0={lat} +lon_0={_degrees(meridian)[0]}")
    return found


def _points(longitude: Floats, latitude: Floats) -> Floats:
    lon, lat = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _degrees(point: Floats) -> tuple[int, int]:
    x, y, z = point
    return round(np.degrees(np.arctan2(y, x))), round(np.degrees(np.arctan2(z, np.hypot(x, y))))
