import numpy as np
import pytest

import gmmf
from gmmf.engine.health import screening
from gmmf.engine.health.alarm_cache import AlarmCache
from gmmf.engine.parallel.block import BlockRun
from gmmf.read.sources import open_source
from tests.engine import runs
from tests.models import example


@pytest.mark.parametrize(
    "output", [{}, {"output.every": 0.7, "output.forecast": 3}], ids=["data", "added rows"]
)
@runs.on_untuned_engines
def test_tracks_audited_together_get_the_warnings_that_each_would_alone(output, monkeypatch):
    model = example("manoeuvre", **{"reduction.max_components": 1})
    data = gmmf.simulate(model, trajectories=30, steps=60, seed=3)
    rows, screened, screen = open_source(data, model).read_all(), {}, screening.screen
    monkeypatch.setattr(screening, "TRACKS_PER_CALL", 7)
    alone, without_cache, with_cache = (BlockRun(rows, model.updated(output), smooth=False) for _ in range(3))
    monkeypatch.setattr(screening, "screen", lambda *_: {})
    alone.filter(), alone.diagnose()
    monkeypatch.setattr(screening, "screen", lambda *given: screened.update(screen(*given)) or screened)
    for run in (without_cache, with_cache):
        run.filter(), run.diagnose(cache_alarms=run is with_cache)
        np.testing.assert_array_equal(run.track_summary["warning"], alone.track_summary["warning"])
    np.testing.assert_array_equal(with_cache.track_summary["findings"], alone.track_summary["findings"])
    caches = {track: AlarmCache(alone.track_summary["findings"][track]) for track in screened}
    assert all(cache.audits.keys() <= screened[track].keys() for track, cache in caches.items())
    assert 3 < sum(any(audits.values()) for audits in screened.values()) < len(screened) - 3
