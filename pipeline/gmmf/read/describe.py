"""The summary of some data that `gmmf check` prints."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gmmf.plurals import format_count
from gmmf.tracks import Rows, ragged

_SAMPLED_GAPS = 20_000
"""At most this many gaps are sampled from each partition, for the median."""


def describe(partitions: Iterable[Rows], files: Sequence[Path], details: dict[str, str]) -> dict[str, str]:
    """Summarise the ids, times, gaps and columns of some tracks in one pass, as text under labels.

    `details` is what the readers recorded, such as the format, and is merged in under its own labels.
    """
    first_ids: list[Any] = []
    partition_lengths, time_bounds, sampled_gaps, longest_gaps = [], [], [], []
    ties = 0
    missing: Counter[str] = Counter()
    extremes: dict[str, list[float]] = {}
    for rows in partitions:
        first_ids += list(rows.ids[: 5 - len(first_ids)])
        partition_lengths.append(rows.lengths)
        if not len(rows.time):
            continue
        time_bounds += [rows.time.min(), rows.time.max()]
        ties += int(ragged.compare_to_previous(rows, np.equal).sum())
        after_gap = np.flatnonzero(ragged.compare_to_previous(rows, np.greater))
        if len(after_gap):
            gaps = rows.time[after_gap] - rows.time[after_gap - 1]
            sampled_gaps.append(gaps[:: 1 + len(gaps) // _SAMPLED_GAPS].copy())
            row = after_gap[gaps.argmax()]
            track_id = rows.ids[np.searchsorted(rows.offsets, row, "right") - 1]
            longest_gaps.append((gaps.max(), str(track_id), rows.time[row - 1]))
        for name, values in rows.columns.items():
            missing[name] += int(np.isnan(values).sum())
            extremes.setdefault(name, []).extend([np.fmin.reduce(values), np.fmax.reduce(values)])

    lengths = np.concatenate(partition_lengths)
    total = int(lengths.sum())
    lines = {"files": _abbreviate(files, len(files))} if files else {}
    lines |= {label: text for label, text in details.items() if not label.startswith("column ")}
    lines["trajectories"] = f"{len(lengths):,}: {_abbreviate(first_ids, len(lengths))}"
    lines["rows"] = f"{total:,}"
    if len(lengths) > 1:
        lines["rows"] += f"; {lengths.min():,} to {lengths.max():,} a trajectory"
    if time_bounds:
        lines["time span"] = f"{_format(min(time_bounds))} to {_format(max(time_bounds))}"
    if sampled_gaps:
        gap, name, start = max(longest_gaps)
        pooled = np.sort(np.concatenate(sampled_gaps))
        median = pooled[len(pooled) // 2]
        lines["gaps"] = f"median {_format(median)}; longest {_format(gap)}, in {name} after {_format(start)}"
    if ties:
        lines["shared times"] = f"{format_count(ties, 'row has', 'rows have')} the time of the row before"
    for name, bounds in extremes.items():
        label = f"column {name}"
        phrases = [f"from {details[label]}"] if label in details else []
        if missing[name] < total:
            phrases.append(f"{np.nanmin(bounds):.7g} to {np.nanmax(bounds):.7g}")
        phrases.append(f"{missing[name]:,} missing ({missing[name] / total:.1%})")
        lines[label] = "; ".join(phrases)
    return lines


def _abbreviate(items: Sequence[Any], count: int) -> str:
    """List the first five of `count` items, and say how many more there are."""
    return ", ".join(map(str, items[:5])) + (f" and {count - 5:,} more" if count > 5 else "")


def _format(value: Any) -> str:
    """Format a datetime, a number, or a duration in the largest unit of which it has at least two."""
    if isinstance(value, np.datetime64):
        return f"{pd.Timestamp(value).isoformat(' ')} UTC"
    if not isinstance(value, np.timedelta64):
        return f"{value:.12g}"
    seconds = value / np.timedelta64(1, "s")
    units = (("d", 86400), ("h", 3600), ("min", 60))
    unit, size = next(((unit, size) for unit, size in units if seconds >= 2 * size), ("s", 1))
    return f"{seconds / size:.4g} {unit}"
