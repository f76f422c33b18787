"""From longitude and latitude to east and north on each track's own map, and results back again.

A fix is a row that has both a longitude and a latitude. `projection` is imported only where it is used,
because it loads pyproj.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gmmf.model import Model
from gmmf.tracks.rows import BlockResult, Rows

POSITION = ("longitude", "latitude")
_AXES, _DISTORTION = ("east", "north"), ("grid_turn", "grid_scale")
PROJECTED = _AXES + _DISTORTION
"""The columns that [data.geographic] provides."""


def projected_columns(model: Model) -> dict[str, str]:
    """Map each of the model's columns that comes from the map projection to its name in `PROJECTED`."""
    data = model.spec.data
    columns = {name: data.columns.get(name, name) for name in model.columns} if data.geographic else {}
    return {name: column for name, column in columns.items() if column in PROJECTED}


def project(rows: Rows, model: Model, projections: Sequence[str] = ()) -> Rows:
    """Return the rows with the columns that [data.geographic] provides, and each track's "projection".

    A track uses its PROJ string in `projections`. One is chosen for it if that is empty or not given.
    """
    from gmmf.tracks import projection

    assert model.spec.data.geographic
    unit, wanted = model.spec.data.geographic.unit, projected_columns(model)
    longitude, latitude = (rows.columns[name] for name in POSITION)
    is_fix = ~np.isnan(longitude + latitude)
    values = np.full((len(PROJECTED), len(is_fix)), np.nan)
    values[2:] = [[0.0], [1.0]]  # A track with no fix has no turn, and a scale of 1.
    chosen = np.full(len(rows.ids), "", object)
    for i, (start, stop) in enumerate(zip(rows.offsets, rows.offsets[1:], strict=False)):
        fixes = start + np.flatnonzero(is_fix[start:stop])
        if not len(fixes):
            continue
        position = longitude[fixes], latitude[fixes]
        chosen[i] = (len(projections) and projections[i]) or projection.choose(*position, unit)
        values[:2, fixes] = projection.forward(chosen[i], *position)
        if set(wanted.values()) & set(_DISTORTION):
            # A row without a fix still needs its process noise, so it takes the latest fix's values.
            latest = np.maximum(np.cumsum(is_fix[start:stop]) - 1, 0)
            values[2:, start:stop] = np.array(projection.distortion(chosen[i], *position, unit))[:, latest]
    columns = {name: values[PROJECTED.index(column)] for name, column in wanted.items()}
    return replace(rows, columns=rows.columns | columns, per_trajectory={"projection": chosen})


def unproject(rows: Rows, model: Model) -> dict[str, np.ndarray]:
    """Return the longitude and latitude of the rows' east and north, on each track's "projection"."""
    names = {column: name for name, column in projected_columns(model).items()}
    missing = np.full(len(rows.time), np.nan)
    position = np.array([rows.columns.get(names.get(axis, ""), missing) for axis in _AXES])
    _unproject_in_place(position, rows.per_trajectory["projection"], rows.offsets)
    return dict(zip(POSITION, position, strict=True))


def _unproject_in_place(position: np.ndarray, projections: np.ndarray, offsets: np.ndarray) -> None:
    """Overwrite east and north, of shape (2, ..., row), with longitude and latitude, or NaN without a map."""
    from gmmf.tracks import projection

    for text, start, stop in zip(projections, offsets, offsets[1:], strict=False):
        track = position[..., start:stop]
        track[...] = projection.inverse(text, *track) if text else np.nan


def is_projection(text: str, *units: str) -> bool:
    """Return whether `project` could have made this PROJ string in one of `units`. Others can name files."""
    form = r"\+proj=(stere|omerc|tmerc)( \+(lat_0|lon_0|lonc|alpha)=[-+.e\d]+)+ \+ellps=WGS84 \+units="
    return bool(re.fullmatch(f"{form}({'|'.join(units)})", text))


def position_states(model: Model) -> tuple[int, int] | None:
    """Return the indices of the states east and north, by their names or else by the measurement matrix.

    Return None if either cannot be identified.
    """
    names = {column: name for name, column in projected_columns(model).items()}
    indices = []
    for axis in _AXES:
        name = names.get(axis, axis)
        by_name = [model.states.index(state) for state in (name, axis) if state in model.states]
        indices.append(by_name[0] if by_name else _measured_state(model, name))
    east, north = indices
    return None if east is None or north is None else (east, north)


def _measured_state(model: Model, observation: str) -> int | None:
    """Return the index of the one state that an observation measures directly, or None if there is none."""
    matrix = np.array(model.spec.measurement[0].matrix, object)
    if observation not in model.observations or matrix.shape != (len(model.observations), len(model.states)):
        return None
    row = list(matrix[model.observations.index(observation)])
    return row.index(1) if 1 in row and row.count(0) == len(row) - 1 else None


def add_positions(block: BlockResult, rows: Rows, model: Model) -> BlockResult:
    """Add the longitude and latitude of the fixes and of each stage's mean, if the model is geographic."""
    if not model.spec.data.geographic:
        return block
    per_row, size = dict(block.per_row), int(block.offsets[-1])
    projections = rows.per_trajectory.get("projection", np.full(len(rows.ids), "", object))
    for name in POSITION:
        per_row[f"observed_{name}"] = observed = np.array(rows.columns.get(name, np.full(size, np.nan)))
        if "added" in per_row:
            observed[per_row["added"] == 1] = np.nan
    if states := position_states(model):
        stages = [stage for stage in ("predicted", "filtered", "smoothed") if f"{stage}_mean" in per_row]
        position = np.array([[per_row[f"{stage}_mean"][:, state] for stage in stages] for state in states])
        _unproject_in_place(position, projections, block.offsets)
        for name, by_stage in zip(POSITION, position, strict=True):
            per_row |= {f"{stage}_{name}": means for stage, means in zip(stages, by_stage, strict=True)}
    return replace(block, per_row=per_row, per_trajectory=block.per_trajectory | {"projection": projections})
