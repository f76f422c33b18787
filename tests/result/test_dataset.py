import gc
import pickle
import weakref
from itertools import combinations

import numpy as np
import xarray as xr

import gmmf
from tests.engine import runs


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
