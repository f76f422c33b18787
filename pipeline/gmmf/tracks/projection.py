"""Choosing a conformal map for one track, and measuring how the map turns and scales the ground.

A conformal map keeps the shape of a small error ellipse, so one angle and one scale describe its distortion.
A projection is a PROJ string, and angles are in degrees.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj

from gmmf.array_types import Floats
from gmmf.errors import DataError
from gmmf.tracks.geographic import is_projection

METRES = {"m": 1.0, "km": 1000.0}
_NEAR_COSINE = np.cos(np.radians(8.0))
"""Within this arc of its centre, about 900 km, a stereographic map's scale is off by less than 0.5%."""
_STRAY_FRACTION = 0.02
"""The fraction of a track's fixes that may be outliers without affecting the choice of its map."""
_SAMPLE_SIZE = 2000
"""The most fixes on which candidate maps are compared."""
_STEP = 1e-4
"""The step in latitude of the central differences that give a map's distortion."""
_RADIUS, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3
"""The WGS84 ellipsoid."""


@lru_cache(maxsize=256)
def _transformer(projection: str) -> pyproj.Transformer:
    """Return the transformer for a projection, or raise DataError if gmmf could not have made that."""
    if not is_projection(projection, *METRES):
        raise DataError(
            f"projection: gmmf did not make {projection!r:.80}, and such text can name files to read. "
            "Give the result as it was."
        )
    # This is several times quicker to make than a pyproj.Proj, which matters with one for each track.
    return pyproj.Transformer.from_pipeline(projection)


def forward(projection: str, longitude: Floats, latitude: Floats) -> Floats:
    """Return east and north on the map, stacked on a new first axis, with NaN where the map has no value."""
    return _transform(projection, longitude, latitude, "FORWARD")


def inverse(projection: str, east: Floats, north: Floats) -> Floats:
    """Return longitude and latitude, stacked on a new first axis, with NaN where the map has no value."""
    return _transform(projection, east, north, "INVERSE")


def _transform(projection: str, x: Floats, y: Floats, direction: Any) -> Floats:
    """Transform points in either direction, and replace pyproj's infinities by NaN."""
    points: tuple[Any, Any] = (x.item(), y.item()) if x.size == 1 else (x, y)
    result = np.reshape(_transformer(projection).transform(*points, direction=direction), (2, *x.shape))
    return np.where(np.isfinite(result), result, np.nan)


def distortion(projection: str, longitude: Floats, latitude: Floats, unit: str) -> tuple[Floats, Floats]:
    """Return the bearing of true north on the map, clockwise, and the map's scale, at each point.

    Both come from projecting a short step along the meridian, whose length on the ground is
    a (1 - e^2) / (1 - e^2 sin^2 latitude)^1.5 for each radian.
    """
    latitude = np.clip(latitude, _STEP - 90, 90 - _STEP)
    ahead, behind = (forward(projection, longitude, latitude + step) for step in (_STEP, -_STEP))
    east, north = ahead - behind
    denominator = (1 - _ECCENTRICITY_SQUARED * np.sin(np.radians(latitude)) ** 2) ** 1.5
    ground = np.radians(2 * _STEP) * _RADIUS * (1 - _ECCENTRICITY_SQUARED) / denominator
    return np.degrees(np.arctan2(east, north)), np.hypot(east, north) * METRES[unit] / ground


def stray_weights(longitude: Floats, latitude: Floats, first_longitude: Any, first_latitude: Any) -> Floats:
    """Return 0 for a fix near its track's first, 1 for one far from it, and infinity near the antipode.

    A map centred on the first fix breaks down at the antipode, so a single fix there rules that map out.
    """
    cosine = (_unit_vectors(longitude, latitude) * _unit_vectors(first_longitude, first_latitude)).sum(
        axis=-1
    )
    return np.where(cosine <= -0.99, np.inf, cosine < _NEAR_COSINE)


def stays_near(strays: Any, fixes: Any) -> Any:
    """Return whether a track of so many `fixes`, with this sum of `stray_weights`, stays near its first."""
    return strays / np.maximum(fixes, 1) <= _STRAY_FRACTION


def choose(longitude: Floats, latitude: Floats, unit: str) -> str:
    """Choose the projection for a track with these fixes, none of which is missing.

    A track that stays near its first fix gets a stereographic map centred there, which more rows do not
    change. Any other gets whichever of a few maps has its scale closest to 1 along the track.
    """
    return choose_in_passes(lambda: [(longitude, latitude)], unit)


def choose_in_passes(read_fixes: Callable[[], Iterable[tuple[Floats, Floats]]], unit: str) -> str:
    """Choose as `choose` does, for a track too long to hold. Return "" if it has no fixes.

    Each call of `read_fixes` goes through the track's longitudes and latitudes, a segment at a time.
    """
    suffix = f"+ellps=WGS84 +units={unit}"
    first: tuple[float, float] | None = None
    count, strays = 0, 0.0
    for longitude, latitude in read_fixes():
        first = first or (longitude[0], latitude[0])
        count, strays = count + len(longitude), strays + stray_weights(longitude, latitude, *first).sum()
    if first is None:
        return ""
    if stays_near(strays, count):
        return f"+proj=stere +lat_0={first[1]:.12g} +lon_0={first[0]:.12g} {suffix}"
    stride, seen, sample = 1 + count // _SAMPLE_SIZE, 0, []
    for longitude, latitude in read_fixes():
        sample.append(np.array([values[-seen % stride :: stride] for values in (longitude, latitude)]))
        seen += len(longitude)
    longitude, latitude = np.concatenate(sample, axis=1)
    candidates = [f"{candidate} {suffix}" for candidate in _candidates(_unit_vectors(longitude, latitude))]
    costs = {candidate: _scale_error(candidate, longitude, latitude, unit) for candidate in candidates}
    ranked = sorted((each for each in costs if np.isfinite(costs[each])), key=costs.__getitem__)
    usable = (each for each in ranked if all(_round_trips(each, *fixes) for fixes in read_fixes()))
    return next(usable, candidates[0])


def _scale_error(projection: str, longitude: Floats, latitude: Floats, unit: str) -> float:
    """Return a high quantile of |log scale| over the fixes, as the cost of a map. It may not be finite."""
    _, scale = distortion(projection, longitude, latitude, unit)
    error = np.abs(np.log(scale))
    # The worst fix counts a little, which keeps every fix away from where a map breaks down.
    return float(np.quantile(error, 1 - _STRAY_FRACTION) + _STRAY_FRACTION * error.max())


def _round_trips(projection: str, longitude: Floats, latitude: Floats) -> bool:
    """Return whether every fix comes back from the map to within about 6 cm of where it was."""
    returned = _unit_vectors(*inverse(projection, *forward(projection, longitude, latitude)))
    return bool(np.abs(returned - _unit_vectors(longitude, latitude)).max() < 1e-8)


def _candidates(points: Floats) -> list[str]:
    """Return the maps to compare for a track whose fixes are the unit vectors `points`, of shape (fix, 3).

    They are stereographic maps, and Mercator maps along the track's best-fitting great circle. Their angles
    are rounded to whole degrees, which lets a growing track keep its map for a while.
    """
    middle = points.mean(axis=0)
    pole = np.linalg.eigh(points.T @ points).eigenvectors[:, 0]
    # A map centred on a pole of the track's great circle serves a track that goes right round the Earth.
    centres = [_to_degrees(centre) for centre in (middle, pole, -pole)]
    candidates = [f"+proj=stere +lat_0={lat} +lon_0={lon}" for lon, lat in centres]
    centre = middle - pole * (pole @ middle)
    lon, lat = _to_degrees(centre)
    # An oblique Mercator is true to scale all along the great circle, but is cut on the far side.
    if abs(lat) < 90 and (points @ centre).min() > -0.8 * np.linalg.norm(centre):
        along = np.cross(pole, centre)
        east = np.cross([0, 0, 1], centre)
        north = np.cross(centre / np.linalg.norm(centre), east)
        bearing = (round(np.degrees(np.arctan2(along @ east, along @ north))) + 90) % 180 - 90
        candidates.append(f"+proj=omerc +lat_0={lat} +lonc={lon} +alpha={np.clip(bearing, -89.9, 89.9):g}")
    # It is ill-defined near the poles, where the great circle is nearly a meridian, so tmerc serves.
    meridian = np.cross(pole, [0, 0, 1]) * (1 if np.cross(pole, [0, 0, 1]) @ centre >= 0 else -1)
    if abs(lat) > 80 and (points @ meridian).min() > -0.95:
        candidates.append(f"+proj=tmerc +lat_0={lat} +lon_0={_to_degrees(meridian)[0]}")
    return candidates


def _unit_vectors(longitude: Floats, latitude: Floats) -> Floats:
    """Return the points on the unit sphere, with x, y and z on a new last axis."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _to_degrees(vector: Floats) -> tuple[int, int]:
    """Return the longitude and latitude that a vector points to, in whole degrees."""
    x, y, z = vector
    return round(np.degrees(np.arctan2(y, x))), round(np.degrees(np.arctan2(z, np.hypot(x, y))))
