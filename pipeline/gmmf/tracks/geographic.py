"""From longitude and latitude to each trajectory's own map, and results back again."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gmmf.model import Model
from gmmf.tracks.rows import BlockResult, Rows

POSITION = ("longitude", "latitude")
PROJECTED = ("east", "north", "grid_turn", "grid_scale")
"""The columns that [data.geographic] provides."""


def projected_columns(model: Model) -> dict[str, str]:
    """The model's columns that come from the map projection, and which of `PROJECTED` each is."""
    data = model.spec.data
    theirs = {name: data.columns.get(name, name) for name in model.columns} if data.geographic else {}
    return {name: column for name, column in theirs.items() if column in PROJECTED}


def project(rows: Rows, model: Model, settled: Sequence[str] = ()) -> Rows:
    """Add the columns that [data.geographic] provides, and each trajectory's `projection`.

    A trajectory takes the projection that is `settled` for it, unless that is empty.
    """
    from gmmf.tracks import projection

    assert model.spec.data.geographic
    unit, wanted = model.spec.data.geographic.unit, projected_columns(model)
    longitude, latitude = (rows.columns[name] for name in POSITION)
    fixed = ~np.isnan(longitude + latitude)
    values = np.full((len(PROJECTED), len(fixed)), np.nan)
    values[2:] = [[0.0], [1.0]]
    projections = np.full(len(rows.ids), "", object)
    for i, (start, stop) in enumerate(zip(rows.offsets, rows.offsets[1:], strict=False)):
        if not len(fixes := start + np.flatnonzero(fixed[start:stop])):
            continue
        position = longitude[fixes], latitude[fixes]
        projections[i] = chosen = (len(settled) and settled[i]) or projection.choose(*position, unit)
        values[:2, fixes] = projection.forward(chosen, *position)
        if set(wanted.values()) & set(PROJECTED[2:]):
            # A row without a fix still needs its process noise, so it takes the last fix's values.
            latest = np.maximum(np.cumsum(fixed[start:stop]) - 1, 0)
            values[2:, start:stop] = np.array(projection.distortion(chosen, *position, unit))[:, latest]
    columns = {name: values[PROJECTED.index(column)] for name, column in wanted.items()}
    return replace(rows, columns=rows.columns | columns, per_trajectory={"projection": projections})


def unproject(rows: Rows, model: Model) -> dict[str, np.ndarray]:
    """The longitude and latitude of the rows' east and north, on each trajectory's `projection`."""
    ours = {column: name for name, column in projected_columns(model).items()}
    place = np.array(
        [rows.columns.get(ours.get(axis, ""), np.full(len(rows.time), np.nan)) for axis in PROJECTED[:2]]
    )
    _map_back(place, rows.per_trajectory["projection"], rows.offsets)
    return dict(zip(POSITION, place, strict=True))


def _map_back(place: np.ndarray, projections: np.ndarray, offsets: np.ndarray) -> None:
    """Turn east and north, along the first axis, into longitude and latitude. Rows are the last axis."""
    from gmmf.tracks import projection

    for chosen, start, stop in zip(projections, offsets, offsets[1:], strict=False):
        track = place[..., start:stop]
        track[...] = projection.inverse(chosen, *track) if chosen else np.nan


def is_projection(text: str, *units: str) -> bool:
    """Whether `project` could have made this text in one of `units`. Other PROJ strings can name files."""
    form = r"\+proj=(stere|omerc|tmerc)( \+(lat_0|lon_0|lonc|alpha)=[-+.e\d]+)+ \+ellps=WGS84 \+units="
    return bool(re.fullmatch(f"{form}({'|'.join(units)})", text))


def position_states(model: Model) -> tuple[int, int] | None:
    """Which states are east and north, if the model's names or its measurement matrix tell."""
    ours = {column: name for name, column in projected_columns(model).items()}
    found = []
    for axis in PROJECTED[:2]:
        name = ours.get(axis, axis)
        named = [model.states.index(state) for state in (name, axis) if state in model.states]
        found.append(named[0] if named else _picked_state(model, name))
    east, north = found
    return None if east is None or north is None else (east, north)


def _picked_state(model: Model, observation: str) -> int | None:
    """The state that an observation measures directly."""
    matrix = np.array(model.spec.measurement[0].matrix, object)
    if observation not in model.observations or matrix.shape != (len(model.observations), len(model.states)):
        return None
    row = list(matrix[model.observations.index(observation)])
    return row.index(1) if 1 in row and row.count(0) == len(row) - 1 else None


def add_positions(block: BlockResult, rows: Rows, model: Model) -> BlockResult:
    """Add the longitude and latitude of the fixes and of each stage's mean, for a geographic model."""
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
        place = np.array([[per_row[f"{stage}_mean"][:, state] for stage in stages] for state in states])
        _map_back(place, projections, block.offsets)
        for name, by_stage in zip(POSITION, place, strict=True):
            per_row |= {f"{stage}_{name}": means for stage, means in zip(stages, by_stage, strict=True)}
    return replace(block, per_row=per_row, per_trajectory=block.per_trajectory | {"projection": projections})
