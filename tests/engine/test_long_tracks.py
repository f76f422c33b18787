import pytest

import gmmf
from tests.engine import runs
from tests.engine.kinds import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
ON_EVERY_ENGINE = ("mixtures", "a forecast in even steps", "failures", "warnings on a grid")
"""These have one size, so tuned code is compiled once. They reach every kernel that records checkpoints."""
CASES = [(kind, "default") for kind in KINDS]
CASES += [(kind, engine) for kind in ON_EVERY_ENGINE for engine in ("batched", "tuned", "checked")]


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize(("smooth", "parts"), [(False, True), (True, False)])
@pytest.mark.parametrize(("kind", "engine"), CASES, indirect=["engine"])
def test_a_track_in_segments_gives_the_numbers_of_one_pass(tmp_path, monkeypatch, kind, smooth, parts):
    model, data = KINDS[kind][0](), runs.csv(KINDS[kind][1](0), tmp_path / "in.csv")
    expected = (gmmf.smooth if smooth else gmmf.filter)(data, model)
    monkeypatch.setattr("gmmf.engine.parallel.plan.MAX_BLOCK_ROWS", int(expected.length.max()) * 2 // 5)
    monkeypatch.setattr("gmmf.engine.parallel.plan.LONG_TRACK_BLOCKS", 1)
    monkeypatch.setattr("gmmf.engine.jobs.file_job.chunk_shape", lambda *_: (2, 8))
    summary = runs.run(model, data, tmp_path / "out", smooth=smooth, parts=parts)
    runs.assert_same_numbers(tmp_path / "out", expected)
    ran = expected.status == 0
    assert summary.log_likelihood == pytest.approx(float(expected.log_likelihood[ran].sum()))
    assert (summary.rows, summary.failed) == (expected.length.sum(), (~ran).sum())
    assert summary.warned == (expected.warning != "").sum() >= 2 * kind.startswith("warnings")
