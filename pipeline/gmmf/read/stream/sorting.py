"""A distribution sort on disk: runs of rows are ordered by bucket, then each bucket is gathered."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.read import spill
from gmmf.read.staging import Staging
from gmmf.read.stream import numbering
from gmmf.read.stream.numbering import Buckets
from gmmf.read.stream.pieces import PIECES_A_TASK, Piece
from gmmf.read.stream.spilled import write_bucket
from gmmf.read.time_order import drop_repeats, sort_by_time
from gmmf.tracks import Rows, offsets_of
from gmmf.tracks.ragged import compare_to_previous
from gmmf.tracks.track_ranges import split_by_rows


class Sorted(NamedTuple):
    """One bucket."""

    lengths: Integers
    late: int
    repeats: int
    has_ties: bool
    places: tuple[int, int] | None
    """In a long trajectory, the first and the last place in the input of the rows that are not late."""


def record(time: np.dtype[Any], columns: int) -> np.dtype[Any]:
    """A row. `place` counts the rows of all tables, and `mark` hashes its unread cells."""
    return np.dtype(
        [("track", "i8"), ("place", "i8"), ("time", time), ("mark", "u8"), ("values", "f8", (columns,))]
    )


def sort(
    pieces: Sequence[Piece], buckets: Buckets, dtype: np.dtype[Any], folder: Path, staging: Staging
) -> list[Sorted]:
    """Write each bucket into `folder`, from the records of the pieces."""
    work = pieces[0].path.parent
    sizes = np.array([piece.size for piece in pieces])
    runs = list(
        enumerate(pieces[start:stop] for start, stop in split_by_rows(sizes, 2 * numbering.BUCKET_ROWS))
    )
    spill.save(work / "buckets", buckets)
    reach = staging.map(partial(_distribute, work), runs, PIECES_A_TASK)
    for piece in pieces:
        piece.file("records").unlink()
    spill.save(work / "reach", np.array(reach))
    tasks = [
        (bucket, int(start), int(stop), start in buckets.times)
        for start, stop, *span in zip(
            buckets.tracks, buckets.tracks[1:], buckets.firsts, buckets.firsts[1:], strict=False
        )
        for bucket in range(*span)
    ]
    found: list[Sorted] = staging.map(partial(_gather, work, folder, dtype), tasks, PIECES_A_TASK)
    earliest: dict[int, int] = {}
    for (bucket, track, *_), one in reversed(list(zip(tasks, found, strict=True))):
        if one.places:
            # A row is also late if any row of a later bucket came before it.
            bound = earliest.get(track, one.places[1])
            if bound < one.places[1]:
                late = int((spill.load(work / f"places-{bucket}") > bound).sum())
                found[bucket] = one._replace(late=one.late + late)
            earliest[track] = min(bound, one.places[0])
    return found


def _distribute(work: Path, run: tuple[int, Sequence[Piece]]) -> tuple[int, int]:
    """Write each bucket's first byte, then the records. Returns the first and the last bucket with any."""
    number, pieces = run
    buckets: Buckets = spill.load(work / "buckets")
    records = np.concatenate([_numbered(piece) for piece in pieces])
    order = np.argsort(records["track"], kind="stable")
    bucket = buckets.of(records["track"][order], records["time"][order])
    order = order[np.argsort(bucket, kind="stable")]
    starts = offsets_of(np.bincount(bucket, minlength=buckets.firsts[-1]))
    with spill.writing(work / f"run-{number}") as file:
        file.write((starts.nbytes + starts * records.itemsize).data)
        file.write(records.take(order).view(np.uint8).data)
    return int(bucket.min()), int(bucket.max())


def _numbered(piece: Piece) -> NDArray[Any]:
    records: NDArray[Any] = spill.load(piece.file("records"))
    records["track"] = spill.load(piece.file("numbers"))[records["track"]]
    return records


def _share(run: Path, bucket: int) -> bytes:
    with run.open("rb") as file:
        file.seek(8 * bucket)
        start, stop = np.frombuffer(file.read(16), np.int64)
        file.seek(start)
        return file.read(stop - start)


def _gather(work: Path, folder: Path, dtype: np.dtype[Any], task: tuple[int, int, int, bool]) -> Sorted:
    bucket, start, stop, is_long = task
    first, last = spill.load(work / "reach").T
    runs = np.flatnonzero((first <= bucket) & (bucket <= last))
    records = np.frombuffer(b"".join(_share(work / f"run-{run}", bucket) for run in runs), dtype)
    # Runs are in the order of the input, and so are a trajectory's rows within each.
    grouped = np.argsort(records["track"], kind="stable")
    offsets = offsets_of(np.bincount(records["track"] - start, minlength=stop - start))
    columns = {str(i): values[grouped] for i, values in enumerate(records["values"].T)}
    rows, order, late = sort_by_time(Rows(np.arange(start, stop), offsets, records["time"][grouped], columns))
    order = grouped[order]
    kept = drop_repeats(rows, lambda index: records["mark"][order[index]])
    write_bucket(folder, bucket, kept)
    places = None
    if is_long and len(order):
        spill.save(work / f"places-{bucket}", prompt := records["place"][order[~late]])
        places = int(prompt[0]), int(prompt[-1])
    has_ties = bool(compare_to_previous(rows, np.equal).any())
    return Sorted(kept.lengths, int(late.sum()), len(order) - len(kept.time), has_ties, places)
