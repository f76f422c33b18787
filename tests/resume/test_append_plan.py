"""Resuming in parts gives what one run over all the data would, and touches little."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmmf
from gmmf.result.parts.snapshot import Snapshot
from tests.engine import runs
from tests.engine.kinds import KINDS, table
from tests.resume.delivering import deliver, deliveries, one_run

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")


@pytest.fixture(autouse=True)
def small(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for module in ("engine.filtering.checkpoints", "result.parts.layout"):
        monkeypatch.setattr(f"gmmf.{module}.CHECKPOINT_ROWS", 8)
    monkeypatch.setattr("gmmf.result.parts.merging.PARTS_PER_MERGE", 3)


def new_rows(folder="out"):
    """How many the last run wrote for each id."""
    snapshot = Snapshot.open(runs.Path(folder))
    with xr.open_dataset(snapshot.folder / snapshot.parts["name"][-1]) as part:
        return dict(zip(part.trajectory_id.values, part.row_count.values.tolist(), strict=True))


@pytest.mark.parametrize(("kind", "smooth"), [(kind, number % 3 == 1) for number, kind in enumerate(KINDS)])
def test_deliveries_give_the_numbers_of_one_run(kind, smooth, seed=0):
    model, frames = KINDS[kind][0](), deliveries(KINDS[kind][1](seed), seed)
    summary, expected = deliver(model, frames, smooth=smooth), one_run(model, frames, smooth)
    runs.assert_same_numbers("out", expected)
    assert summary.log_likelihood == pytest.approx(float(expected.log_likelihood[expected.status == 0].sum()))
    assert (summary.trajectories, summary.rows) == (5, expected.length.sum())


def test_smoothing_goes_back_only_as_far_as_the_lag_and_only_in_tracks_with_new_rows():
    frame, model = runs.table([60, 60]), runs.model({"output.smooth_lag": 9})
    frames = [frame[:100], frame[100:]]
    deliver(model, frames, smooth=True)
    before, after = (one_run(model, some, True).smoothed_mean for some in (frames[:1], frames))
    kept = int((frame.time[60:] < frame.time[100] - 9).sum())
    assert new_rows() == {"001": 60 - kept}
    with gmmf.open_result("out") as result:
        np.testing.assert_array_equal(result.smoothed_mean[:, :kept], before[:, :kept])
        np.testing.assert_array_equal(result.smoothed_mean[:, kept:], after[:, kept:])
    assert not before[1, kept - 1].equals(after[1, kept - 1])


def test_a_late_row_redoes_its_own_track_from_its_time():
    frame = runs.table([60, 60])
    deliver(runs.model(), [frame.drop(45), frame.loc[[45]]])
    assert new_rows() == {"000": 15}
    runs.assert_as_one_run("out", frame, runs.model())


@pytest.mark.parametrize("kind", ["moments, with dates", "a forecast in even steps", "warnings"])
def test_new_rows_are_filtered_from_the_last_checkpoint_and_nothing_else_is_read(kind, monkeypatch):
    model, frame = KINDS[kind][0](), KINDS[kind][1](0)[:90]
    deliver(model, [frame[:70], frame[70:80]])
    read, original = set(), Snapshot.read

    def spy(self, part, name, lines=None):
        read.add(
            (part, name in self.definition.fields and name not in ("time", "observed", "inputs", "added"))
        )
        return original(self, part, name, lines)

    with monkeypatch.context() as patch:
        patch.setattr(Snapshot, "read", spy)
        patch.setattr("gmmf.result.parts.merging.PARTS_PER_MERGE", 8)
        deliver(model, [frame[80:]], first=2)
    assert read == {(1, False)}
    runs.assert_as_one_run("out", frame, model)


@pytest.mark.parametrize("smooth", [False, True])
def test_rows_without_times_follow_on(smooth):
    frame = runs.table([50]).drop(columns="time")
    deliver(runs.model(), [frame[:20], frame[20:23], frame[15:23], frame[:40], frame[40:]], smooth=smooth)
    runs.assert_as_one_run("out", frame, runs.model(), smooth)


@pytest.mark.parametrize("other", [{"dates": True}, {}])
def test_another_kind_of_time_is_refused(other):
    frame = table(0, **other).assign(trajectory="new")[:5]
    with pytest.raises(gmmf.DataError, match="same kind of time"):
        deliver(runs.model(), [table(0), frame if other else frame.drop(columns="time")])


def test_a_long_delivery_goes_in_segments(monkeypatch):
    monkeypatch.setattr("gmmf.engine.parallel.plan.MAX_BLOCK_ROWS", 12)
    model, frame = KINDS["warnings"][0]().updated({"output.smooth_lag": 1e6}), KINDS["warnings"][1](0)[:90]
    deliver(model, [frame[:30], frame[30:]], smooth=True)
    runs.assert_as_one_run("out", frame, model, True)


def test_a_result_is_resumed_into_any_other():
    frames = deliveries(table(0), 0, 5)
    steps = [("a.nc", False), ("b", True), ("c", True), ("d.nc", False), ("e", True)]
    for number, (output, parts) in enumerate(steps):
        earlier = steps[number - 1][0] if number else None
        runs.run(runs.model(), runs.csv(frames[number], "in.csv"), output, resume=earlier, parts=parts)
    for number, (output, _) in enumerate(steps):
        runs.assert_same_numbers(output, one_run(runs.model(), frames[: number + 1]))


@pytest.mark.parametrize(
    ("changes", "smooth", "words"), [({"q": 3}, False, "differs in parameters.q"), ({}, True, "not smoothed")]
)
def test_another_model_or_smoothing_starts_again_and_says_so(changes, smooth, words):
    frames = deliveries(table(0), 0, 2)
    deliver(runs.model(), frames[:1])
    assert words in deliver(runs.model(changes), frames[1:], first=1, smooth=smooth).notes[0]
    runs.assert_same_numbers("out", one_run(runs.model(changes), frames, smooth))
    assert len(list(runs.Path("out").iterdir())) == 3


def test_numbered_ids_meet_named_ones():
    model = runs.model()
    tracks = gmmf.open_tracks(runs.table([6, 6]), model).assign_coords(trajectory=[7, 8])
    gmmf.save(tracks, "in.nc")
    later = pd.DataFrame({"trajectory": ["8", "x"], "time": 99, "y": 1, "noise": 1})
    for output, parts in (("out", True), ("out.nc", False)):
        runs.run(model, "in.nc", output, parts=parts)
        assert gmmf.open_result(output).trajectory.values.tolist() == [7, 8]
        deliver(model, [later], output, parts=parts, first=1)
    xr.testing.assert_identical(gmmf.open_result("out"), xr.load_dataset("out.nc"))
