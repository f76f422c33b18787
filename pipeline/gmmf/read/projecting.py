"""Projecting longitude and latitude onto each track's map, as partitions or segments are loaded."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.model import Model
from gmmf.read.partitions import Partition, in_memory_partition
from gmmf.read.staging import Staging
from gmmf.tracks import Rows, geographic, ragged

SCAN_ROWS = 1 << 16
"""A long trajectory is scanned for fixes this many rows at a time."""


def project_partitions(partitions: list[Partition], model: Model, staging: Staging) -> list[Partition]:
    """Return partitions that load their rows with the columns that `[data.geographic]` provides.

    A single partition that is not spilled is projected at once. The projection of a long trajectory is chosen
    here from all its fixes, so that every segment of it gets the same one.
    """
    assert model.spec.data.geographic
    if len(partitions) == 1 and not partitions[0].spill:
        return [in_memory_partition(_load_projected(partitions[0], model))]
    choose = partial(_choose_projection, model.spec.data.geographic.unit)
    projections = iter(staging.map(choose, [partition for partition in partitions if partition.load_segment]))

    def wrap(partition: Partition) -> Partition:
        """Return the partition with loaders that project its rows."""
        if not partition.load_segment:
            return partition._replace(load=partial(_load_projected, partition, model))
        load = partial(_load_projected_segment, partition, model, next(projections))
        return partition._replace(load=partial(load, 0, partition.lengths[0]), load_segment=load)

    return list(map(wrap, partitions))


def _load_projected(partition: Partition, model: Model) -> Rows:
    """Load a partition, and project each track onto a map that is chosen for it."""
    return geographic.project(partition.load(), model)


def _choose_projection(unit: str, partition: Partition) -> str:
    """Return the PROJ string for a partition of one long trajectory, or "" if that has no fix."""
    from gmmf.tracks import projection

    def read_positions() -> Iterator[tuple[Any, Any]]:
        """Yield the longitudes and latitudes of the fixes, a segment at a time."""
        for fixes in _scan_fixes(partition, 0, partition.lengths[0]):
            yield fixes.columns["longitude"], fixes.columns["latitude"]

    return projection.choose_in_passes(read_positions, unit)


def _load_projected_segment(partition: Partition, model: Model, proj: str, first: int, last: int) -> Rows:
    """Load rows `first:last` of a long trajectory, projected by the PROJ string `proj`.

    A row with no fix takes the grid's turn and scale from the previous fix, or else from the track's first.
    If the segment starts with such a row, that fix is prepended while it is projected.
    """
    assert partition.load_segment
    rows = partition.load_segment(first, last)
    if not proj or _has_fix(rows)[:1].all():
        projected = geographic.project(rows, model, [proj])
        return replace(projected, per_trajectory={"projection": np.array([proj], object)})
    earlier = next(_scan_fixes(partition, 0, first, backwards=True), None)
    if earlier:
        fix = ragged.slice_rows(earlier, -1, len(earlier.time))
    else:
        fix = ragged.slice_rows(next(_scan_fixes(partition, first, partition.lengths[0])), 0, 1)
    size = 1 + len(rows.time)
    extended = replace(ragged.concatenate([fix, rows]), ids=rows.ids, offsets=np.array([0, size]))
    return ragged.slice_rows(geographic.project(extended, model, [proj]), 1, size)


def _scan_fixes(partition: Partition, first: int, last: int, *, backwards: bool = False) -> Iterator[Rows]:
    """Yield the fixes in rows `first:last` of a long trajectory, for each segment that has any.

    With `backwards` the segments come last to first, though each keeps its rows in order.
    """
    assert partition.load_segment
    starts = range(first, last, SCAN_ROWS)
    for start in reversed(starts) if backwards else starts:
        rows = partition.load_segment(start, min(start + SCAN_ROWS, last))
        has_fix = _has_fix(rows)
        if has_fix.any():
            yield ragged.compress(rows, has_fix)


def _has_fix(rows: Rows) -> NDArray[np.bool_]:
    """Return a mask of the rows that have both a longitude and a latitude."""
    return ~np.isnan(rows.columns["longitude"] + rows.columns["latitude"])
