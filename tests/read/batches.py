"""Reading in tiny batches, and everything that a reading gives, to compare with reading whole."""

import pickle
from contextlib import contextmanager

import pytest

from gmmf import DataError
from gmmf.read.sources import open_source


@contextmanager
def tiny_batches(batch_bytes=600, bucket_rows=40):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gmmf.read.stream.reader.MIN_BYTES", 0)
        patch.setattr("gmmf.read.stream.splitting.BATCH_BYTES", batch_bytes)
        patch.setattr("gmmf.read.stream.numbering.BUCKET_ROWS", bucket_rows)
        patch.setattr("gmmf.read.stream.numbering._SAMPLES_PER_BUCKET", 4)
        patch.setattr("gmmf.read.stream.candidates.HASHES_IN_MEMORY", 100)
        patch.setattr("gmmf.read.projecting.SCAN_ROWS", 16)
        yield


def twice_by_pickle(function, items):
    """As a cluster may: on copies, in any order, and again after a worker has died."""
    tasks = [pickle.dumps((function, item)) for item in items]
    for _ in range(2):
        results = [pickle.dumps(call(item)) for call, item in map(pickle.loads, reversed(tasks))]
    return [pickle.loads(result) for result in reversed(results)]


def exactly(rows):
    arrays = {"offsets": rows.offsets, "time": rows.time, **rows.columns}
    texts = {name: values.tolist() for name, values in {"ids": rows.ids, **rows.per_trajectory}.items()}
    return texts, [(name, values.dtype, values.astype(str).tolist()) for name, values in arrays.items()]


def outcome(data, model, **options):
    """The error, or the notes, the description and the rows; and whether the rows were spilled."""
    try:
        source = open_source(data, model, **options)
        rows = source.read_all()
    except DataError as error:
        return str(error), False
    assert (source.lengths.tolist(), source.time_dtype) == (rows.lengths.tolist(), rows.time.dtype)
    found = (
        source.notes,
        source.timed,
        [line for line in source.describe() if line[0] != "gaps"],
        exactly(rows),
    )
    return found, any(partition.spill for partition in source.partitions)


def is_streamed_alike(data, model, batch_bytes=600, **options):
    """Assert that batches give what the whole does. False if they were given up for it."""
    whole, is_spilled = outcome(data, model, **options)
    assert not is_spilled
    with tiny_batches(batch_bytes):
        batched, is_spilled = outcome(data, model, **options)
    assert batched == whole
    return is_spilled
