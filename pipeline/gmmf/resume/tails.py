"""Reading the end of some trajectories back from a result in parts: a checkpoint, and the data after it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.engine.filtering.checkpoints import initial_checkpoints
from gmmf.model import Model
from gmmf.result.parts import layout
from gmmf.result.parts.snapshot import LivePieces, Snapshot
from gmmf.tracks import Rows, ragged, records
from gmmf.tracks.geographic import POSITION
from gmmf.tracks.records import Records

Suits = Callable[[Integers, Integers, NDArray[Any]], NDArray[np.bool_]]
"""Whether checkpoints will do, given their trajectories' places, their rows of data and their times."""


class Tails(NamedTuple):
    start_checkpoint: Records
    rows: Rows


def columns_of(
    read: Callable[[str], NDArray[Any]], names: Any, labels: Any
) -> dict[str, NDArray[np.float64]]:
    """The columns of the data, from a result that has the variables `names`."""
    found = {name: read(f"observed_{name}") for name in POSITION if f"observed_{name}" in names}
    for variable, dim in (("inputs", "input"), ("observed", "observation")):
        if variable in names:
            values = np.ascontiguousarray(read(variable).T, np.float64)
            found |= dict(zip(map(str, np.asarray(labels[dim])), values, strict=True))
    return found


def tails(snapshot: Snapshot, model: Model, tracks: Integers, suits: Suits) -> Tails:
    """From the latest checkpoint of each that `suits`, or from its start. `tracks` ascend, and may be new."""
    fields, sizes = snapshot.definition.fields, snapshot.definition.sizes
    time_dtype = np.dtype("M8[ns]" if layout.has_dates(snapshot.definition) else np.float64)
    start_checkpoint, known = (
        initial_checkpoints(model, len(tracks), time_dtype),
        tracks[tracks < len(snapshot.tracks["id"])],
    )
    names = [
        name
        for name in ("time", "observed", "inputs", "added", *(f"observed_{k}" for k in POSITION))
        if name in fields
    ]
    found = [
        {
            name: np.zeros((0, *map(sizes.__getitem__, fields[name].dims[2:])), fields[name].dtype)
            for name in names
        }
    ]
    owners, floor = [np.zeros(0, np.int64)], start_checkpoint["step"][: len(known)]
    for live in snapshot.live(known, floor):
        _take_checkpoints(snapshot, live, known, suits, start_checkpoint)
        skipped = np.maximum(floor[live.which] - live.first_step, 0)
        if len(rows := ragged.ranges(live.row + skipped, live.row_count - skipped)):
            found.insert(0, {name: snapshot.read(live.part, name, rows) for name in names})
            owners.insert(0, np.repeat(live.which, live.row_count - skipped))
    start_checkpoint["data_time"] = start_checkpoint["time"].copy()
    failed = np.flatnonzero((start_checkpoint["step"] > 0) & (start_checkpoint["size"] == 0))
    records.put(
        start_checkpoint,
        failed,
        {name: snapshot.tracks[name][tracks[failed]] for name in ("status", "message")},
    )
    stored = records.concatenate(found) | {"owner": np.concatenate(owners)}
    stored = records.take(stored, stored["added"] != 1) if "added" in stored else stored
    columns = columns_of(stored.__getitem__, names, snapshot.definition.known)
    together = Rows(tracks, np.zeros(1, np.int64), stored["time"].view(time_dtype), columns)
    return Tails(start_checkpoint, ragged.regroup(together, tracks, stored["owner"])[0])


def _take_checkpoints(
    snapshot: Snapshot, live: LivePieces, tracks: Integers, suits: Suits, start_checkpoint: Records
) -> None:
    read = partial(snapshot.read, live.part)
    track, step, seen, time = (read(f"checkpoint_{name}") for name in ("track", "step", "seen", "time"))
    at = np.minimum(np.searchsorted(tracks[live.which], track), len(live.which) - 1)
    which = live.which[at]
    lines = np.flatnonzero((tracks[which] == track) & (step <= (live.first_step + live.row_count)[at]))
    lines = lines[suits(which[lines], seen[lines], time[lines].view(start_checkpoint["time"].dtype))]
    if len(lines := lines[np.diff(track[lines], append=-1) != 0]):
        for name in layout.CHECKPOINT.keys() - {"track"}:
            start_checkpoint[name][which[lines]] = read(f"checkpoint_{name}", lines).view(
                start_checkpoint[name].dtype
            )
