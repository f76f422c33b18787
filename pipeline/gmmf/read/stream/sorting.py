"""An external distribution sort of the records, by trajectory and time.

The first pass reads runs of consecutive batches, and writes each run with its records grouped by bucket. The
second gathers each bucket's records from all runs, and sorts them in memory.
"""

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
from gmmf.read.stream.batches import BATCHES_PER_TASK, StoredBatch
from gmmf.read.stream.numbering import Buckets
from gmmf.read.stream.spilled import write_bucket
from gmmf.read.time_order import drop_repeats, sort_by_time
from gmmf.tracks import Rows, offsets_of
from gmmf.tracks.ragged import compare_to_previous
from gmmf.tracks.track_ranges import split_by_rows


class BucketSummary(NamedTuple):
    """What sorting one bucket found. Its rows are on the disk."""

    lengths: Integers
    """The number of rows that were kept of each of its trajectories."""
    late: int
    """The number of rows that were out of time order."""
    repeats: int
    """The number of exact repeats that were dropped."""
    has_ties: bool
    """Whether any two rows of a trajectory had the same time."""
    position_range: tuple[int, int] | None
    """In a long trajectory, the first and last position in the input of the rows that are not late."""


def record_dtype(time_dtype: np.dtype[Any], columns: int) -> np.dtype[Any]:
    """Return the structured dtype of one row while it is sorted.

    `position` is its index in all the tables end to end, and `hash` is that of its unused cells.
    """
    keys = [("track", "i8"), ("position", "i8"), ("time", time_dtype), ("hash", "u8")]
    return np.dtype([*keys, ("values", "f8", (columns,))])


def sort_records(
    batches: Sequence[StoredBatch], buckets: Buckets, dtype: np.dtype[Any], folder: Path, staging: Staging
) -> list[BucketSummary]:
    """Sort the records of all batches into a file for each bucket in `folder`, and summarise each bucket."""
    scratch = batches[0].path.parent
    sizes = np.array([batch.size for batch in batches])
    runs = [batches[start:stop] for start, stop in split_by_rows(sizes, 2 * numbering.BUCKET_ROWS)]
    spill.save(scratch / "buckets", buckets)
    bucket_ranges = staging.map(partial(_write_run, scratch), list(enumerate(runs)), BATCHES_PER_TASK)
    for batch in batches:
        batch.sidecar("records").unlink()
    spill.save(scratch / "bucket-ranges", np.array(bucket_ranges))
    tasks = [
        (bucket, tracks, tracks.start in buckets.split_times)
        for tracks, numbers in buckets.partitions()
        for bucket in range(numbers.start, numbers.stop)
    ]
    summaries = staging.map(partial(_sort_bucket, scratch, folder, dtype), tasks, BATCHES_PER_TASK)
    # A row of a long trajectory is also late if any row of a later bucket came before it in the input.
    earliest: dict[int, int] = {}
    for (bucket, tracks, _), summary in reversed(list(zip(tasks, summaries, strict=True))):
        if summary.position_range:
            first, last = summary.position_range
            bound = earliest.get(tracks.start, last)
            if bound < last:
                late = int((spill.load(scratch / f"positions-{bucket}") > bound).sum())
                summaries[bucket] = summary._replace(late=summary.late + late)
            earliest[tracks.start] = min(bound, first)
    return summaries


def _write_run(scratch: Path, run: tuple[int, Sequence[StoredBatch]]) -> tuple[int, int]:
    """Worker task: write the records of a numbered run of batches to one file, grouped by bucket.

    The file starts with the byte offset of every bucket. Returns the first and last bucket that have records.
    """
    number, batches = run
    buckets: Buckets = spill.load(scratch / "buckets")
    records = np.concatenate([_load_records(batch) for batch in batches])
    order = np.argsort(records["track"], kind="stable")
    bucket = buckets.assign(records["track"][order], records["time"][order])
    order = order[np.argsort(bucket, kind="stable")]
    starts = offsets_of(np.bincount(bucket, minlength=buckets.first_buckets[-1]))
    with spill.open_atomic(scratch / f"run-{number}") as file:
        file.write((starts.nbytes + starts * records.itemsize).data)
        file.write(records.take(order).view(np.uint8).data)
    return int(bucket.min()), int(bucket.max())


def _load_records(batch: StoredBatch) -> NDArray[Any]:
    """Load a batch's records, with the global track numbers in place of the batch's own."""
    records: NDArray[Any] = spill.load(batch.sidecar("records"))
    records["track"] = spill.load(batch.sidecar("numbers"))[records["track"]]
    return records


def _read_from_run(run: Path, bucket: int) -> bytes:
    """Return the bytes of one bucket's records in a file that `_write_run` wrote."""
    with run.open("rb") as file:
        file.seek(8 * bucket)
        start, stop = np.frombuffer(file.read(16), np.int64)
        file.seek(start)
        return file.read(stop - start)


def _sort_bucket(
    scratch: Path, folder: Path, dtype: np.dtype[Any], task: tuple[int, slice, bool]
) -> BucketSummary:
    """Worker task: gather one bucket's records, sort them, drop exact repeats and write them into `folder`.

    `task` has the bucket's number, its track numbers, and whether it is part of a long trajectory.
    """
    bucket, tracks, is_long = task
    first, last = spill.load(scratch / "bucket-ranges").T
    runs = np.flatnonzero((first <= bucket) & (bucket <= last))
    records = np.frombuffer(b"".join(_read_from_run(scratch / f"run-{run}", bucket) for run in runs), dtype)
    # Runs are in the order of the input, and so are a trajectory's rows within each.
    by_track = np.argsort(records["track"], kind="stable")
    numbers = np.arange(tracks.start, tracks.stop)
    offsets = offsets_of(np.bincount(records["track"] - tracks.start, minlength=len(numbers)))
    columns = {str(i): values[by_track] for i, values in enumerate(records["values"].T)}
    rows, order, is_late = sort_by_time(Rows(numbers, offsets, records["time"][by_track], columns))
    order = by_track[order]
    kept = drop_repeats(rows, lambda index: records["hash"][order[index]])
    write_bucket(folder, bucket, kept)
    position_range = None
    if is_long and len(order):
        positions = records["position"][order[~is_late]]
        spill.save(scratch / f"positions-{bucket}", positions)
        position_range = int(positions[0]), int(positions[-1])
    has_ties = bool(compare_to_previous(rows, np.equal).any())
    return BucketSummary(
        kept.lengths, int(is_late.sum()), len(order) - len(kept.time), has_ties, position_range
    )
