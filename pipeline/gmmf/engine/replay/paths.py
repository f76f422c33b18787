"""Whole paths from the joint posterior, by another pass of the filter and a backward pass of draws."""

import hashlib

import numpy as np

from gmmf.array_types import Floats
from gmmf.engine.arrays.outputs import minimal_results
from gmmf.engine.arrays.system import allocate_workspace, build_system, kernel_shape
from gmmf.engine.filtering import passes
from gmmf.engine.filtering.dispatch import choose_code
from gmmf.kernels.auxiliary_structures import Members, Paths, Position
from gmmf.kernels.catalogue import SAMPLER
from gmmf.kernels.structures import NO_STATE, History, Tracks
from gmmf.kernels.workspace import new_state
from gmmf.model import Model


def draw_paths(model: Model, tracks: Tracks, ids: np.ndarray, count: int, seed: int) -> Floats:
    """(row, path, state), NaN for a track that fails. Angles may be on any turn."""
    rows, n, span = len(tracks.t), len(model.states), (0, len(ids))
    slots = model.component_slots(smooth=False)
    history = History(0, new_state(rows, slots, n, len(model.inputs)))
    out = minimal_results(rows, len(ids))._replace(history=history)
    passes.filter_tracks(model, tracks, span, NO_STATE, out)

    work = allocate_workspace(model)
    room = work.conditioned.shape[1]
    paths = Paths(
        np.empty((rows, count, n)),
        np.empty((rows, count, 2)),
        Position(np.empty(count, np.int64), np.empty((count, n)), np.empty((count, n))),
        Members(np.empty(slots, np.int64), np.empty(room, np.int64), np.empty(room), np.empty(room)),
        out.faults,
    )
    for name, start, stop in zip(ids.tolist(), tracks.start, tracks.stop, strict=True):
        random = _stream(seed, str(name))
        random.standard_normal(out=paths.states[start:stop])
        random.random(out=paths.uniform[start:stop])
    replayed = float(history.states.size.sum())
    choose_code(SAMPLER, kernel_shape(model), replayed).run(
        build_system(model), tracks, *span, NO_STATE, history, work, paths
    )
    paths.states[np.repeat(out.faults[:, 0] != 0, tracks.stop - tracks.start)] = np.nan
    return paths.states


def path_bytes_per_row(model: Model, count: int) -> int:
    """The bytes that `draw_paths` takes for each row."""
    n = len(model.states)
    return 8 * (count * (n + 2) + model.component_slots(smooth=False) * (2 + n + n * n))


def _stream(seed: int, name: str) -> np.random.Generator:
    """Seeded by the track's id, so that its draws are its own, wherever it stands among others."""
    digest = hashlib.sha256(f"{seed} {name}".encode(errors="surrogatepass")).digest()
    return np.random.default_rng(int.from_bytes(digest))
