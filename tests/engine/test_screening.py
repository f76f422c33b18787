import numpy as np
import pytest

import gmmf
from gmmf.engine.health import screening
from gmmf.engine.parallel.block import BlockRun
from gmmf.read.sources import open_source
from tests.models import example


@pytest.mark.parametrize(
    "output", [{}, {"output.every": 0.7, "output.forecast": 3}], ids=["data", "added rows"]
)
def test_tracks_judged_at_once_are_told_what_each_would_be_alone(output, monkeypatch):
    model = example("manoeuvre", **{"reduction.max_components": 1})
    data = gmmf.simulate(model, trajectories=30, steps=60, seed=3)
    rows, screened, screen = open_source(data, model).whole(), {}, screening.screen
    monkeypatch.setattr(screening, "_AT_ONCE", 7)
    alone, briefly, with_findings = (BlockRun(rows, model.updated(output), smooth=False) for _ in range(3))
    monkeypatch.setattr(screening, "screen", lambda *_: {})
    alone.filter(), alone.diagnose()
    monkeypatch.setattr(screening, "screen", lambda *given: screened.update(screen(*given)) or screened)
    for run in (briefly, with_findings):
        run.filter(), run.diagnose(cache_alarms=run is with_findings)
        np.testing.assert_array_equal(run.track_summary["warning"], alone.track_summary["warning"])
    np.testing.assert_array_equal(with_findings.track_summary["findings"], alone.track_summary["findings"])
    assert 3 < sum(map(bool, screened.values())) < len(screened) - 3
