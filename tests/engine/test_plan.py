import numpy as np
import pytest

from gmmf.engine import plan


@pytest.mark.parametrize("seed", range(20))
def test_blocks_cover_everything_once_within_their_limits(seed):
    random = np.random.default_rng(seed)
    lengths = random.integers(0, 10 ** random.integers(1, 4), random.integers(1, 300))
    multiple, most = int(random.integers(1, 9)), int(random.integers(1, 2000))
    blocks = plan.blocks(lengths, 3, most_rows=most, multiple=multiple)
    assert [i for block in blocks for i in range(*block)] == list(range(len(lengths)))
    for start, stop in blocks:
        assert start % multiple == 0
        assert lengths[start:stop].sum() <= most or stop - start <= multiple


def test_a_long_track_has_a_block_to_itself():
    blocks = plan.blocks(np.array([10] * 500 + [1_000_000] + [10] * 500), 2)
    assert blocks == [(0, 500), (500, 501), (501, 1001)]


def test_no_trajectories_make_no_blocks():
    assert plan.blocks(np.zeros(0, np.int64), 2) == []
