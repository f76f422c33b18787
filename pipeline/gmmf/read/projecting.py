"""Putting pages on their maps as they are loaded, and long trajectories a stretch at a time."""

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

PASS_ROWS = 1 << 16


def on_maps(partitions: list[Partition], model: Model, staging: Staging) -> list[Partition]:
    """The map of a long trajectory is chosen here, once."""
    assert model.spec.data.geographic
    if len(partitions) == 1 and not partitions[0].spill:
        return [in_memory_partition(_whole(partitions[0], model))]
    choose = partial(_choose, model.spec.data.geographic.unit)
    chosen = iter(staging.map(choose, [page for page in partitions if page.stretch]))

    def on_map(page: Partition) -> Partition:
        if not page.stretch:
            return page._replace(load=partial(_whole, page, model))
        stretch = partial(_stretch, page, model, next(chosen))
        return page._replace(load=partial(stretch, 0, page.lengths[0]), stretch=stretch)

    return list(map(on_map, partitions))


def _whole(page: Partition, model: Model) -> Rows:
    return geographic.project(page.load(), model)


def _choose(unit: str, page: Partition) -> str:
    from gmmf.tracks import projection

    def pieces() -> Iterator[tuple[Any, Any]]:
        for fixes in _fixes(page, range(0, page.lengths[0], PASS_ROWS), page.lengths[0]):
            yield fixes.columns["longitude"], fixes.columns["latitude"]

    return projection.choose_in_passes(pieces, unit)


def _stretch(page: Partition, model: Model, chosen: str, first: int, last: int) -> Rows:
    assert page.stretch
    rows = page.stretch(first, last)
    if not chosen or _is_fixed(rows)[:1].all():
        found = geographic.project(rows, model, [chosen])
        return replace(found, per_trajectory={"projection": np.array([chosen], object)})
    # Rows with no fix take the turn and the scale of the last one, or else of the track's first.
    if before := next(_fixes(page, range(0, first, PASS_ROWS)[::-1], first), None):
        fix = ragged.slice_rows(before, -1, len(before.time))
    else:
        fix = ragged.slice_rows(
            next(_fixes(page, range(first, page.lengths[0], PASS_ROWS), page.lengths[0])), 0, 1
        )
    size = 1 + len(rows.time)
    led = replace(ragged.concatenate([fix, rows]), ids=rows.ids, offsets=np.array([0, size]))
    return ragged.slice_rows(geographic.project(led, model, [chosen]), 1, size)


def _fixes(page: Partition, starts: range, stop: int) -> Iterator[Rows]:
    """The rows with a fix, from each of the stretches that has any."""
    assert page.stretch
    for start in starts:
        rows = page.stretch(start, min(start + PASS_ROWS, stop))
        if (fixed := _is_fixed(rows)).any():
            yield ragged.compress(rows, fixed)


def _is_fixed(rows: Rows) -> NDArray[np.bool_]:
    return ~np.isnan(rows.columns["longitude"] + rows.columns["latitude"])
