import numpy as np
import pytest

from gmmf.engine.parallel import plan
from gmmf.tracks.spans import spans


@pytest.mark.parametrize("seed", range(20))
def test_blocks_cover_everything_once_within_their_limits(seed):
    random = np.random.default_rng(seed)
    lengths = random.integers(0, 10 ** random.integers(1, 4), random.integers(1, 300))
    multiple, most = int(random.integers(1, 9)), int(random.integers(1, 2000))
    blocks = plan.blocks(lengths, 24, most_rows=most, multiple=multiple)
    assert [i for block in blocks for i in range(*block)] == list(range(len(lengths)))
    for start, stop in blocks:
        assert start % multiple == 0
        assert lengths[start:stop].sum() <= most or stop - start <= multiple


def test_a_long_track_has_a_block_to_itself():
    blocks = plan.blocks(np.array([10] * 500 + [1_000_000] + [10] * 500), 16)
    assert blocks == [(0, 500), (500, 501), (501, 1001)]


def test_no_trajectories_make_no_blocks():
    assert plan.blocks(np.zeros(0, np.int64), 2) == []


def test_small_work_is_not_shared_out():
    assert plan.blocks(np.full(100, 10), 8, least_rows=600) == [(0, 60), (60, 100)]


def test_padding_counts_where_asked():
    lengths = np.array([2, 2, 2, 9, 2, 2])
    assert spans(lengths, 20) == [(0, 6)]
    assert spans(lengths, 20, padded=True) == [(0, 3), (3, 5), (5, 6)]
