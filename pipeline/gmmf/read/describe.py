"""The account of some data that `gmmf check` prints."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gmmf.tracks import Rows, ragged

_SAMPLED_GAPS = 20_000
"""From each page, for the median."""


def describe(
    partitions: Iterable[Rows], files: Sequence[Path], found: dict[str, str]
) -> list[tuple[str, str]]:
    """Labels and their text. `found` is what the readers recorded, under the same labels."""
    ids: list[Any] = []
    lengths, ends, gaps, longest = [], [], [], []
    ties = 0
    missing: Counter[str] = Counter()
    extremes: dict[str, list[float]] = {}
    for rows in partitions:
        ids += list(rows.ids[: 6 - len(ids)])
        lengths.append(rows.lengths)
        if not len(rows.time):
            continue
        ends += [rows.time.min(), rows.time.max()]
        ties += int(ragged.compare_to_previous(rows, np.equal).sum())
        if len(after := np.flatnonzero(ragged.compare_to_previous(rows, np.greater))):
            gap = rows.time[after] - rows.time[after - 1]
            gaps.append(gap[:: 1 + len(gap) // _SAMPLED_GAPS].copy())
            row = after[gap.argmax()]
            owner = rows.ids[np.searchsorted(rows.offsets, row, "right") - 1]
            longest.append((gap.max(), str(owner), rows.time[row - 1]))
        for name, values in rows.columns.items():
            missing[name] += int(np.isnan(values).sum())
            extremes.setdefault(name, []).extend([np.fmin.reduce(values), np.fmax.reduce(values)])

    length = np.concatenate(lengths)
    total = int(length.sum())
    lines = {"files": _some([str(file) for file in files], len(files))} if files else {}
    lines |= {label: text for label, text in found.items() if not label.startswith("column ")}
    lines["trajectories"] = f"{len(length):,}: {_some([str(name) for name in ids], len(length))}"
    lines["rows"] = f"{total:,}"
    if len(length) > 1:
        lines["rows"] += f"; {length.min():,} to {length.max():,} a trajectory"
    if ends:
        lines["time span"] = f"{_show(min(ends))} to {_show(max(ends))}"
    if gaps:
        gap, name, start = max(longest)
        pooled = np.sort(np.concatenate(gaps))
        median = pooled[len(pooled) // 2]
        lines["gaps"] = f"median {_show(median)}; longest {_show(gap)}, in {name} after {_show(start)}"
    if ties:
        lines["shared times"] = f"{ties:,} rows have the time of the row before"
    for name, bounds in extremes.items():
        parts = [f"from {found[f'column {name}']}"] if f"column {name}" in found else []
        if missing[name] < total:
            parts.append(f"{np.nanmin(bounds):.7g} to {np.nanmax(bounds):.7g}")
        parts.append(f"{missing[name]:,} missing ({missing[name] / total:.1%})")
        lines[f"column {name}"] = "; ".join(parts)
    return list(lines.items())


def _some(names: list[str], count: int) -> str:
    return ", ".join(names[:5]) + (f" and {count - 5:,} more" if count > 5 else "")


def _show(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return f"{pd.Timestamp(value).isoformat(' ')} UTC"
    if not isinstance(value, np.timedelta64):
        return f"{value:.12g}"
    seconds = value / np.timedelta64(1, "s")
    units = (("d", 86400), ("h", 3600), ("min", 60))
    unit, size = next((pair for pair in units if seconds >= 2 * pair[1]), ("s", 1))
    return f"{seconds / size:.4g} {unit}"
