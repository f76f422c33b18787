"""One range from a wide prior: the posterior is a ring, and later two mirrored arcs."""

import numpy as np
import pytest

import gmmf
from tests.models import EXAMPLES
from tests.oracles import plane


@pytest.fixture(scope="module")
def model():
    return gmmf.load_model(EXAMPLES / "range-only.toml")


@pytest.fixture(scope="module")
def tracks(model):
    return gmmf.simulate(model, trajectories=3, steps=12, seed=0)


def test_every_row_is_close_to_the_grid_filter(model, tracks):
    assert plane.total_variation(gmmf.filter(tracks, model)).max() < 0.1


def test_both_sides_of_the_beacon_keep_their_share(model, tracks):
    above = gmmf.filter(tracks, model).gmmf.probability("y", lower=0)
    np.testing.assert_allclose(above, 0.5, atol=0.05)


def test_without_splitting_the_shape_is_lost(model, tracks):
    result = gmmf.filter(tracks, model.updated({"nonlinear.split": "none"}))
    assert plane.total_variation(result).mean() > 0.5
