"""Merging small parts, and rewriting those that later parts have mostly replaced."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gmmf.result.parts import layout
from gmmf.result.parts.part import PartInfo, write_part
from gmmf.result.parts.snapshot import LivePieces, Snapshot
from gmmf.tracks import offsets_of, ragged
from gmmf.tracks.records import Records

PARTS_PER_MERGE = 8
_LEAST_BYTES, _MOST_BYTES, _TIMES_WRITTEN = 2**24, 2**26, 10
_WORTH_FREEING = 2**21


def allowance(written: int) -> int:
    """Return how many bytes a run may rewrite by merging, given the bytes of its own new parts.

    The limit keeps any one run from taking much longer than the others.
    """
    return min(max(_TIMES_WRITTEN * written, _LEAST_BYTES), _MOST_BYTES)


def choose(parts: Records, allowed: float) -> tuple[int, int] | None:
    """Return the (start, stop) of the parts to merge next, within `allowed` bytes, or None.

    This is size-tiered compaction: no part is over half of its merge, so a row is rewritten only as often as
    its part can double. Failing that, one part is rewritten alone if most of its rows have been replaced.
    """
    live = parts["bytes"] * (parts["live"] / parts["rows"])
    if len(live) >= PARTS_PER_MERGE:
        windows = sliding_window_view(live, PARTS_PER_MERGE)
        totals = np.where(2 * windows.max(axis=1) <= windows.sum(axis=1), windows.sum(axis=1), np.inf)
        if totals.min() <= allowed:
            return int(totals.argmin()), int(totals.argmin()) + PARTS_PER_MERGE
    freed = np.where((2 * parts["live"] < parts["rows"]) & (live <= allowed), parts["bytes"] - live, 0)
    return (int(freed.argmax()), int(freed.argmax()) + 1) if freed.max(initial=0) >= _WORTH_FREEING else None


def merge(snapshot: Snapshot, start: int, stop: int, path: Path, *, compress: bool) -> PartInfo:
    """Write the live rows of parts `start:stop` as one new part at `path`, a variable at a time."""
    tracks = np.unique(np.concatenate([snapshot.read(part, "track") for part in range(start, stop)]))
    sources: list[LivePieces] = []
    for live in snapshot.live(tracks):
        if live.part < stop:
            sources.insert(0, live)
        if live.part == start:
            break
    which, first, count = (
        np.concatenate([getattr(live, name) for live in sources]) for name in sources[0]._fields[1:4]
    )
    order = np.argsort(which, kind="stable")
    starts = np.flatnonzero(np.diff(which[order], prepend=-1))
    track = tracks[which[order][starts]]
    pieces = {
        "trajectory_id": snapshot.tracks["id"][track],
        "track": track,
        "first_step": first[order][starts],
    }
    pieces["row_count"] = np.add.reduceat(count[order], starts)
    rows = [ragged.ranges(live.row, live.row_count) for live in sources]
    in_order = ragged.ranges(offsets_of(count)[order], count[order])

    # Of the checkpoints among live rows, those stay that are permanent, and each trajectory's last.
    lines = []
    for live in sources:
        owner, step = (snapshot.read(live.part, f"checkpoint_{name}") for name in ("track", "step"))
        end = np.zeros(len(tracks), np.int64)
        end[live.which] = live.first_step + live.row_count
        lines.append(np.flatnonzero(step <= end[np.searchsorted(tracks, owner)]))

    def gathered(name: str, wanted: list[Any]) -> NDArray[Any]:
        """Read the `wanted` records of a variable from each merged part, and join them."""
        arrays = [snapshot.read(live.part, name, some) for live, some in zip(sources, wanted, strict=True)]
        if name == "checkpoint_firsts":
            arrays = [layout.widen(array, max(each.shape[1] for each in arrays)) for array in arrays]
        return np.concatenate(arrays)

    owner, seen = gathered("checkpoint_track", lines), gathered("checkpoint_seen", lines)
    by_track = np.argsort(owner, kind="stable")
    kept = by_track[
        (np.diff(owner[by_track], append=-1) != 0) | (seen[by_track] % layout.CHECKPOINT_ROWS == 0)
    ]

    @lru_cache(maxsize=1)
    def values(name: str) -> NDArray[Any]:
        """Return one variable of the merged part, ordered by trajectory."""
        if name in pieces:
            return pieces[name]
        if name.startswith("checkpoint_"):
            return gathered(name, lines)[kept]
        if not snapshot.definition.fields[name].on_components:
            return gathered(name, rows)[in_order]
        each = (snapshot.components(live.part, name, some) for live, some in zip(sources, rows, strict=True))
        stored, sizes = map(np.concatenate, zip(*each, strict=True))
        return stored[ragged.ranges(offsets_of(sizes)[in_order], sizes[in_order])]

    return write_part(path, snapshot.definition, values, compress=compress)
