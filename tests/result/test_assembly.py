import gc
import pickle
import weakref
from itertools import combinations

import numpy as np
import pytest
import xarray as xr

import gmmf
from gmmf.result import assembly
from tests.engine import runs


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("dates", [False, True])
def test_the_direct_way_gives_what_the_public_constructor_does(monkeypatch, dates, lazy):
    tracks = gmmf.open_tracks(runs.table(dates=dates), runs.model())
    tracks = tracks.chunk() if lazy else tracks
    assert assembly._direct_way_works()
    direct = gmmf.smooth(tracks, runs.model())
    monkeypatch.setattr(assembly, "_direct_way_works", lambda: False)
    public = gmmf.smooth(tracks, runs.model())
    xr.testing.assert_identical(direct, public)
    xr.testing._assert_internal_invariants(direct, check_default_indexes=True)

    def form(result):
        variables = [(name, type(v), v.dtype, str(v.encoding)) for name, v in result.variables.items()]
        return (
            variables,
            list(result.sizes.items()),
            list(result.coords),
            list(result.xindexes),
            result.encoding,
        )

    assert form(direct) == form(public)


def test_a_private_constructor_that_has_changed_is_not_used(monkeypatch):
    monkeypatch.setattr(assembly, "_directly", lambda contents: xr.Dataset._no_such_constructor())
    monkeypatch.setattr(assembly, "_direct_way_works", assembly._direct_way_works.__wrapped__)
    assert gmmf.filter(runs.table(), runs.model()).sizes["trajectory"] == 5


def test_results_share_nothing_that_can_be_changed():
    model = runs.model()
    tracks = gmmf.open_tracks(runs.table([9, 9]), model)
    first, second = gmmf.filter(tracks, model), gmmf.filter(tracks, model)
    kept = second.copy(deep=True)
    arrays = [
        v.values for each in (tracks, first, second) for n, v in each.variables.items() if n not in each.dims
    ]
    assert all(array.flags.writeable for array in arrays)
    assert not any(np.shares_memory(*pair) for pair in combinations(arrays, 2))
    for part in (first, *first.variables.values()):
        part.attrs["mark"] = part.encoding["mark"] = 1
    for later in (second, gmmf.filter(tracks, model)):
        xr.testing.assert_identical(later, kept)
        assert not any("mark" in part.encoding for part in (later, *later.variables.values()))


def test_a_model_that_has_been_used_is_pickled_and_freed_as_before():
    model = runs.model()
    before = pickle.dumps(model)
    gmmf.smooth(gmmf.open_tracks(runs.table([9]), model), model)
    assert pickle.dumps(model) == before
    held = weakref.ref(model)
    del model
    gc.collect()
    assert held() is None
