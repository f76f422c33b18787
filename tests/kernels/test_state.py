"""The filter's state is all that one row passes to the next."""

import numpy as np
import pytest

from gmmf.engine.arrays.kernel_rows import build_tracks
from gmmf.engine.arrays.outputs import OutputBuffers
from gmmf.engine.filtering import passes
from gmmf.kernels.structures import NO_STATE, CheckpointBuffers
from gmmf.kernels.workspace import new_state
from gmmf.read.sources import open_source
from tests.models import plain, tracks

STEP = {"offset": "u*sin(t)", "cov": "dt"}
MODELS = {
    "one component": {"process": STEP},
    "switching": {"process": [STEP, {"cov": 9}], "switching": {"process": [[0.9, 0.1], [0.3, 0.7]]}},
    "split": {"process": STEP, "measurement": {"function": "x0**2"}, "nonlinear": {"split": 3}},
}


def run_segment(run_pass, model, rows, start, stop, before):
    """The outputs of each track's steps `start:stop`, with the other rows spoilt, and the state after."""
    arrays, count = build_tracks(rows, model), len(rows.ids)
    steps = np.arange(len(rows.time)) % 20
    outside = (steps < start) | (steps >= stop)
    t, observed, inputs = (
        np.where(outside, np.nan, a.T).T.copy() for a in (arrays.t, arrays.observed, arrays.inputs)
    )
    arrays = arrays._replace(
        start=arrays.start + start, stop=arrays.start + stop, t=t, observed=observed, inputs=inputs
    )
    outputs = OutputBuffers(model, len(t), count, smooth=True)
    after = new_state(count, model.component_slots(smooth=False), 2, 1)
    buffers = CheckpointBuffers(
        np.where(steps == stop - 1, np.arange(len(t)) // 20, -1), after, np.empty((count, 0))
    )
    run_pass(model, arrays, (0, count), before, outputs.results._replace(checkpoints=buffers))
    assert not outputs.results.faults.any()
    return outputs.results, after


@pytest.mark.parametrize("name", MODELS)
def test_tracks_filtered_and_smoothed_from_a_state_are_as_if_run_at_once(name):
    random, model = np.random.default_rng(1), plain(2, inputs=["u"], **MODELS[name])
    data = tracks(
        random.normal(size=(6, 20, 1)), np.cumsum(random.integers(0, 3, 20)) + 0.0, u=random.random((6, 20))
    )
    rows = open_source(data, model).read_all()
    expected, _ = run_segment(passes.smooth_tracks, model, rows, 0, 20, NO_STATE)
    state = NO_STATE
    for start, stop in ((0, 1), (1, 8), (8, 20)):
        segment, state = run_segment(passes.smooth_tracks, model, rows, start, stop, state)
        here = (np.arange(120) % 20 >= start) & (np.arange(120) % 20 < stop)
        np.testing.assert_array_equal(segment.log_likelihood[here], expected.log_likelihood[here])
        np.testing.assert_array_equal(segment.filtered.cov[here], expected.filtered.cov[here])
    np.testing.assert_array_equal(segment.smoothed.mean[here], expected.smoothed.mean[here])
    np.testing.assert_array_equal(
        segment.smoothed.process_probability[here], expected.smoothed.process_probability[here]
    )
