"""Merging small parts, and rewriting those that later parts have mostly replaced."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gmmf.result.parts import layout
from gmmf.result.parts.part import Written, write_part
from gmmf.result.parts.snapshot import Live, Snapshot
from gmmf.tracks import offsets_of, ragged
from gmmf.tracks.records import Records

AT_ONCE = 8
"""Parts that are merged together."""
_LEAST_BYTES, _MOST_BYTES, _TIMES_OUR_OWN = 2**24, 2**26, 10
_WORTH_FREEING = 2**21


def allowance(written: int) -> int:
    """The bytes that a run may merge, having written so many. It keeps the cost of all runs alike."""
    return min(max(_TIMES_OUR_OWN * written, _LEAST_BYTES), _MOST_BYTES)


def choose(parts: Records, allowed: float) -> tuple[int, int] | None:
    """The consecutive parts to merge next.

    None of them is over half of the whole, so a row is rewritten only as often as its part can double.
    """
    live = parts["bytes"] * (parts["live"] / parts["rows"])
    if len(live) >= AT_ONCE:
        windows = sliding_window_view(live, AT_ONCE)
        totals = np.where(2 * windows.max(axis=1) <= windows.sum(axis=1), windows.sum(axis=1), np.inf)
        if totals.min() <= allowed:
            return int(totals.argmin()), int(totals.argmin()) + AT_ONCE
    freed = np.where((2 * parts["live"] < parts["rows"]) & (live <= allowed), parts["bytes"] - live, 0)
    return (int(freed.argmax()), int(freed.argmax()) + 1) if freed.max(initial=0) >= _WORTH_FREEING else None


def merge(snapshot: Snapshot, start: int, stop: int, path: Path, *, compress: bool) -> Written:
    """Write the live rows of parts `start:stop` as one, a variable at a time."""
    tracks = np.unique(np.concatenate([snapshot.read(part, "track") for part in range(start, stop)]))
    found: list[Live] = []
    for live in snapshot.live(tracks):
        if live.part < stop:
            found.insert(0, live)
        if live.part == start:
            break
    which, first, count = (
        np.concatenate([getattr(live, name) for live in found]) for name in found[0]._fields[1:4]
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
    rows = [ragged.ranges(live.row, live.row_count) for live in found]
    in_order = ragged.ranges(offsets_of(count)[order], count[order])

    # Of the checkpoints among live rows, those stay that are for good, and each trajectory's last.
    lines = []
    for live in found:
        owner, step = (snapshot.read(live.part, f"checkpoint_{name}") for name in ("track", "step"))
        end = np.zeros(len(tracks), np.int64)
        end[live.which] = live.first_step + live.row_count
        lines.append(np.flatnonzero(step <= end[np.searchsorted(tracks, owner)]))

    def gathered(name: str, wanted: list[Any]) -> NDArray[Any]:
        return np.concatenate(
            [snapshot.read(live.part, name, some) for live, some in zip(found, wanted, strict=True)]
        )

    owner, seen = gathered("checkpoint_track", lines), gathered("checkpoint_seen", lines)
    by_track = np.argsort(owner, kind="stable")
    kept = by_track[
        (np.diff(owner[by_track], append=-1) != 0) | (seen[by_track] % layout.CHECKPOINT_ROWS == 0)
    ]

    @lru_cache(maxsize=1)
    def values(name: str) -> NDArray[Any]:
        if name in pieces:
            return pieces[name]
        if name.startswith("checkpoint_"):
            return gathered(name, lines)[kept]
        if not snapshot.definition.fields[name].on_components:
            return gathered(name, rows)[in_order]
        each = (snapshot.components(live.part, name, some) for live, some in zip(found, rows, strict=True))
        stored, sizes = map(np.concatenate, zip(*each, strict=True))
        return stored[ragged.ranges(offsets_of(sizes)[in_order], sizes[in_order])]

    return write_part(path, snapshot.definition, values, compress=compress)
