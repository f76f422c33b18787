"""Writing one part: a segment of each of some trajectories, and the checkpoints within those."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.result.chunks import CHECKSUMMED
from gmmf.result.definition import VERSION, Definition
from gmmf.result.parts import layout, tables
from gmmf.tracks import BlockResult, ragged
from gmmf.tracks.records import Records, take


class PartInfo(NamedTuple):
    """What the index records of a new part: its name, size, rows and range of trajectory numbers."""

    name: str
    bytes: int
    rows: int
    first_track: int
    last_track: int


def part_variables(
    block: BlockResult,
    checkpoints: Records,
    tracks: Integers,
    first_steps: Integers,
    skips: Integers,
    definition: Definition,
) -> Records:
    """Arrange a filtered block as the variables of a part.

    For each of its trajectories, `tracks` is the number in the result, `first_steps` the step of its first
    row, and `skips` the number of leading rows to leave out because they are stored already.
    """
    counts = np.maximum(block.lengths - skips, 0)
    rows: Any = ragged.ranges(block.offsets[:-1] + skips, counts) if skips.any() else slice(None)
    pieces = {
        "trajectory_id": block.ids,
        "track": tracks,
        "first_step": first_steps + skips,
        "row_count": counts,
    }
    owner = checkpoints["track"]
    kept = take(checkpoints | {"track": tracks[owner]}, checkpoints["step"] > pieces["first_step"][owner])
    found = take(pieces, counts > 0) | {f"checkpoint_{name}": kept[name] for name in layout.CHECKPOINT}
    used: dict[str, Integers] = {}
    for name, field in definition.fields.items():
        if field.on_components:
            # In memory the slots come first, and in the file each row's components lie together.
            by_slot, stage = np.swapaxes(block.per_row[name], 0, 1), layout.stage_of(name)
            if stage not in used:
                sizes = np.maximum(found[f"{stage}_count"], 0).astype(np.int64)
                slot = ragged.ranges(np.zeros_like(sizes), sizes)
                used[stage] = slot * by_slot.shape[1] + np.repeat(np.arange(by_slot.shape[1])[rows], sizes)
            found[name] = by_slot.reshape(-1, *by_slot.shape[2:]).take(used[stage], axis=0)
        elif field.on_rows:
            found[name] = block.per_row[name][rows]
    return found


def write_part(
    path: Path,
    definition: Definition,
    values: Callable[[str], NDArray[Any]],
    *,
    compress: bool,
    synced: bool = True,
) -> PartInfo:
    """Write a part's file, taking each variable from `values(name)`, and return its record for the index.

    Without `compress`, only the variables that need a checksum are compressed. Without `synced`, the caller
    must flush the file to the disk.
    """
    fields, tracks, kept = layout.part_fields(definition), values("track"), values("checkpoint_weight")
    sizes = definition.sizes | {"piece": len(tracks), "row": int(values("row_count").sum()), "axis": 2}
    sizes |= {"checkpoint": len(kept), "checkpoint_slot": kept.shape[1]}
    sizes |= {f"checkpoint_{dim}": values(f"checkpoint_{name}").shape[1] for dim, name in _SIZED_BY.items()}
    for name in (name for name in fields if name.endswith("_count") and name != "row_count"):
        sizes[f"{layout.stage_of(name)}_component"] = int(np.maximum(values(name), 0).sum(dtype=np.int64))
    attrs = {
        "title": "Part of a result of gmmf. gmmf.open_result on its folder gives the whole",
        "gmmf_parts_format": np.int32(layout.FORMAT),
        "gmmf_version": VERSION,
    }
    tables.write(
        path,
        fields,
        sizes,
        lambda name: definition.known[name] if name in definition.known else values(name),
        attrs,
        unchecked=lambda name: (
            name in definition.fields and name not in CHECKSUMMED and not name.endswith("_count")
        ),
        shuffle=compress,
        synced=synced,
    )
    return PartInfo(path.name, path.stat().st_size, sizes["row"], int(tracks.min()), int(tracks.max()))


_SIZED_BY = {"input": "inputs", "column": "firsts"}
