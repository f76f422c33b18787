"""Carrying on from stored results."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.engine import system as setup
from gmmf.engine.block import BlockRun
from gmmf.engine.outputs import Outputs
from gmmf.kernels.structures import Tracks
from gmmf.model import Model
from gmmf.tracks import Block, Rows


def carry_on(rows: Rows, earlier: Block | None, *, model: Model, smooth: bool) -> Block:
    """The result for `rows`. Stored rows are kept, and filtering starts at the first that differs."""
    run = BlockRun(rows, model, smooth=smooth)
    if earlier is not None:
        keep_earlier(earlier, run.given, run.tracks, run.outputs, model)
    run.filter()
    return run.finish()


def keep_earlier(
    earlier: Block, given: dict[str, NDArray[Any]], tracks: Tracks, outputs: Outputs, model: Model
) -> None:
    """Copy each trajectory's stored rows up to the first that changed, and start it there."""
    if "weight" not in outputs.stages["filtered"] or "filtered_weight" not in earlier.per_row:
        return
    common = np.minimum(earlier.lengths, np.diff(tracks.offsets))
    owners = np.repeat(np.arange(len(common)), common)
    steps = np.arange(len(owners)) - np.repeat(np.cumsum(common) - common, common)
    sources, targets = earlier.offsets[owners] + steps, tracks.offsets[owners] + steps
    same = earlier.per_row["filtered_count"][sources] > 0
    for name, values in given.items():
        old, new = earlier.per_row[name][sources], values[targets]
        agree = (old == new) | ((old != old) & (new != new))
        same &= agree.all(axis=1) if agree.ndim > 1 else agree
    kept = common.copy()
    np.minimum.at(kept, owners[~same], steps[~same])
    kept[kept < _rows_behind_prior(tracks, model)] = 0
    keep = steps < kept[owners]
    outputs.copy_from(earlier, sources[keep], targets[keep])
    tracks.start[:] += kept


def _rows_behind_prior(tracks: Tracks, model: Model) -> NDArray[np.int64]:
    """How many of each trajectory's first rows its prior depends on, through first()."""
    needed = np.zeros(len(tracks.start), np.int64)
    used = model.arguments_of(model.prior)
    for i, name in enumerate(model.columns):
        if 2 + len(model.inputs) + i in used:
            names, table = (
                (model.inputs, tracks.inputs)
                if name in model.inputs
                else (model.observations, tracks.observed)
            )
            row = setup.first_present(table[:, names.index(name)], tracks.offsets)
            needed = np.maximum(needed, row - tracks.offsets[:-1] + 1)
    return needed
