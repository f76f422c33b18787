"""Reading tails from a result in parts. A track's tail is a checkpoint, and the rows of data after it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.kernel_rows import first_per_track
from gmmf.engine.filtering.checkpoints import initial_checkpoints
from gmmf.model import Model
from gmmf.read.union import check_times, describe_times, unify_ids
from gmmf.result.chunks import CHECKSUMMED as DATA_VARIABLES
from gmmf.result.parts import layout
from gmmf.result.parts.snapshot import LivePieces, Snapshot
from gmmf.tracks import Rows, ragged, records
from gmmf.tracks.geographic import POSITION
from gmmf.tracks.records import Records

CheckpointTest = Callable[[Integers, Integers, NDArray[Any]], NDArray[np.bool_]]
"""Returns which of some checkpoints are early enough to start from. For each, it is given the index of its
track among those asked for, the number of rows of data that it follows, and its time."""


class Tails(NamedTuple):
    """A checkpoint for each of some tracks, and the rows of data that follow it."""

    checkpoints: Records
    rows: Rows


class AffectedRows:
    """The stored rows that `new` rows may repeat or precede, or that files' `replaced` versions gave.

    `tracks` has the indices of the stored tracks that those mention, in ascending order. `rows` has the tail
    of each, which starts after its first `rows_before` rows of data. Without times, each tail is counted
    from 1, as a whole track would be. `ids` has all the stored ids, as text if any new id is text.
    """

    def __init__(
        self, base: Snapshot, model: Model, new: Rows, replaced: Sequence[Rows], *, timed: bool
    ) -> None:
        """Find the tracks of `base` that the given rows mention, and read their tails."""
        self.base, self.model, self.timed = base, model, timed
        dtype = _time_dtype(base)
        if len(new.time):
            stored_kind = describe_times(dtype, base.timed or timed)
            check_times(
                [("the earlier result", stored_kind), ("the data", describe_times(new.time.dtype, timed))]
            )
        given = [rows for rows in (new, *replaced) if rows.time.dtype == dtype]
        self.ids, *ids = unify_ids([base.tracks["id"], new.ids[:0], *(rows.ids for rows in given)])
        indices = pd.Index(self.ids).get_indexer(np.concatenate(ids))
        times = np.concatenate([np.zeros(0, dtype), *(first_per_track(r.time, r.offsets) for r in given)])
        lengths = np.concatenate([np.zeros(0, np.int64), *(rows.lengths for rows in given)])
        mentions = pd.DataFrame({"track": indices, "time": times, "rows": lengths})[indices >= 0]
        extent = mentions.groupby("track").agg({"time": "min", "rows": "sum"})
        self.tracks, earliest = extent.index.to_numpy(np.int64), extent["time"].to_numpy(dtype)
        read = partial(read_tails, base, model, self.tracks)
        if timed:
            tails = read(lambda which, _, time: ~(time >= earliest[which]))
        else:
            # The given rows can overlap at most as many stored rows, so the tail must be longer than that.
            last = read(lambda _, seen, __: seen >= 0)
            latest = last.checkpoints["seen"] + last.rows.lengths - extent["rows"].to_numpy() - 1
            tails = read(lambda which, seen, _: seen <= latest[which])
        self.rows_before = tails.checkpoints["seen"]
        time = tails.rows.time if timed else ragged.default_times(tails.rows.offsets)
        self.rows = replace(tails.rows, ids=self.ids[self.tracks], time=time)


def read_tails(snapshot: Snapshot, model: Model, tracks: Integers, accept: CheckpointTest) -> Tails:
    """Return each track's tail from its latest checkpoint that `accept` allows, or else from its start.

    `tracks` are ascending indices in the result. Those past its last track are new, and have empty tails.
    """
    fields, sizes, time_dtype = snapshot.definition.fields, snapshot.definition.sizes, _time_dtype(snapshot)
    checkpoints = initial_checkpoints(model, len(tracks), time_dtype)
    stored_tracks = tracks[tracks < len(snapshot.tracks["id"])]
    names = [name for name in DATA_VARIABLES if name in fields]
    shapes = {name: [sizes[dim] for dim in fields[name].dims[2:]] for name in names}
    empty = {name: np.zeros((0, *shape), fields[name].dtype) for name, shape in shapes.items()}
    by_part = [empty | {"track": np.zeros(0, np.int64)}]
    # This is a view, so loading a track's checkpoint also ends the search through its earlier parts.
    first_steps = checkpoints["step"][: len(stored_tracks)]
    for live in snapshot.live(stored_tracks, first_steps):
        _load_checkpoints(snapshot, live, stored_tracks, accept, checkpoints)
        skipped = np.maximum(first_steps[live.which] - live.first_step, 0)
        rows = ragged.ranges(live.row + skipped, live.row_count - skipped)
        if len(rows):
            values = {name: snapshot.read(live.part, name, rows) for name in names}
            by_part.append(values | {"track": np.repeat(live.which, live.row_count - skipped)})
    checkpoints["data_time"] = checkpoints["time"].copy()
    failed = np.flatnonzero((checkpoints["step"] > 0) & (checkpoints["size"] == 0))
    for name in ("status", "message"):
        checkpoints[name][failed] = snapshot.tracks[name][tracks[failed]]
    stored = records.concatenate(by_part[::-1])
    stored = records.take(stored, stored["added"] != 1) if "added" in stored else stored
    columns = read_data_columns(stored.__getitem__, stored, snapshot.definition.known)
    ungrouped = Rows(tracks, np.zeros(1, np.int64), stored["time"].view(time_dtype), columns)
    return Tails(checkpoints, ragged.regroup(ungrouped, tracks, stored["track"])[0])


def read_data_columns(
    read: Callable[[str], NDArray[Any]], available: Mapping[Any, Any], labels: Any
) -> dict[str, Floats]:
    """Return the data's columns under the model's names, from the variables of a result.

    `read` returns the rows of one of the `available` variables. `labels` maps a dimension to its names.
    """
    columns = {name: read(f"observed_{name}") for name in POSITION if f"observed_{name}" in available}
    for variable, dim in (("inputs", "input"), ("observed", "observation")):
        if variable in available:
            values = np.ascontiguousarray(read(variable).T, np.float64)
            columns |= dict(zip(map(str, np.asarray(labels[dim])), values, strict=True))
    return columns


def _load_checkpoints(
    snapshot: Snapshot, live: LivePieces, tracks: Integers, accept: CheckpointTest, out: Records
) -> None:
    """Copy into `out`, for each of `tracks`, the latest accepted checkpoint among one part's `live` rows."""
    read = partial(snapshot.read, live.part)
    track, step, seen, time = (read(f"checkpoint_{name}") for name in ("track", "step", "seen", "time"))
    entry = np.minimum(np.searchsorted(tracks[live.which], track), len(live.which) - 1)
    which = live.which[entry]
    chosen = np.flatnonzero((tracks[which] == track) & (step <= (live.first_step + live.row_count)[entry]))
    chosen = chosen[accept(which[chosen], seen[chosen], time[chosen].view(out["time"].dtype))]
    chosen = chosen[np.diff(track[chosen], append=-1) != 0]
    if len(chosen):
        for name in layout.CHECKPOINT.keys() - {"track"}:
            values = read(f"checkpoint_{name}", chosen).view(out[name].dtype)
            out[name][which[chosen]] = (
                layout.widen(values, out[name].shape[1]) if name == "firsts" else values
            )


def _time_dtype(snapshot: Snapshot) -> np.dtype[Any]:
    """Return the type of a result's times in memory: dates or floats."""
    return np.dtype("M8[ns]" if layout.has_dates(snapshot.definition) else np.float64)
