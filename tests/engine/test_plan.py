import numpy as np
import pytest

from gmmf.engine.parallel import plan
from gmmf.tracks.track_ranges import split_by_rows


@pytest.mark.parametrize("seed", range(20))
def test_blocks_cover_everything_once_within_their_limits(seed):
    random = np.random.default_rng(seed)
    lengths = random.integers(0, 10 ** random.integers(1, 4), random.integers(1, 300))
    multiple, most = int(random.integers(1, 9)), int(random.integers(1, 2000))
    blocks = plan.split_into_blocks(lengths, 24, max_rows=most, multiple=multiple)
    assert [i for block in blocks for i in range(*block)] == list(range(len(lengths)))
    for start, stop in blocks:
        assert start % multiple == 0
        assert lengths[start:stop].sum() <= most or stop - start <= multiple


def test_a_long_track_has_a_block_to_itself():
    blocks = plan.split_into_blocks(np.array([10] * 500 + [1_000_000] + [10] * 500), 16)
    assert blocks == [(0, 500), (500, 501), (501, 1001)]


def test_no_trajectories_make_no_blocks():
    assert plan.split_into_blocks(np.zeros(0, np.int64), 2) == []


def test_small_work_is_not_shared_out():
    assert plan.split_into_blocks(np.full(100, 10), 8, min_rows=600) == [(0, 60), (60, 100)]


def test_padding_counts_where_asked():
    lengths = np.array([2, 2, 2, 9, 2, 2])
    assert split_by_rows(lengths, 20) == [(0, 6)]
    assert split_by_rows(lengths, 20, padded=True) == [(0, 3), (3, 5), (5, 6)]
