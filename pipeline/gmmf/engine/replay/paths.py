"""Drawing state paths from the joint posterior, by forward filtering and backward sampling."""

import hashlib

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.outputs import minimal_results
from gmmf.engine.arrays.system import allocate_workspace, build_system, kernel_shape
from gmmf.engine.filtering import passes
from gmmf.engine.filtering.dispatch import choose_code
from gmmf.kernels.auxiliary_structures import Members, Paths, Position
from gmmf.kernels.catalogue import SAMPLER
from gmmf.kernels.structures import NO_STATE, History, Tracks
from gmmf.kernels.workspace import new_state
from gmmf.model import Model


def filter_with_history(model: Model, tracks: Tracks) -> tuple[History, Integers]:
    """Filter `tracks` from their priors, and return the filter's state after every row, and the faults."""
    rows, count, slots = len(tracks.t), len(tracks.start), model.component_slots(smooth=False)
    history = History(0, new_state(rows, slots, len(model.states), len(model.inputs)))
    out = minimal_results(rows, count)._replace(history=history)
    passes.filter_tracks(model, tracks, (0, count), NO_STATE, out)
    return history, out.faults


def draw_paths(model: Model, tracks: Tracks, ids: np.ndarray, count: int, seed: int) -> Floats:
    """Draw `count` paths for each of the tracks `ids`, and return them with the shape (row, path, state).

    A track that fails gets NaN. Angles are not wrapped into one period.
    """
    rows, n, slots = len(tracks.t), len(model.states), model.component_slots(smooth=False)
    history, faults = filter_with_history(model, tracks)
    workspace = allocate_workspace(model)
    size = workspace.conditioned.shape[1]
    paths = Paths(
        np.empty((rows, count, n)),
        np.empty((rows, count, 2)),
        Position(np.empty(count, np.int64), np.empty((count, n)), np.empty((count, n))),
        Members(np.empty(slots, np.int64), np.empty(size, np.int64), np.empty(size), np.empty(size)),
        faults,
    )
    for name, start, stop in zip(ids.tolist(), tracks.start, tracks.stop, strict=True):
        random = track_generator(seed, str(name))
        random.standard_normal(out=paths.states[start:stop])
        random.random(out=paths.uniform[start:stop])
    total_components = float(history.states.size.sum())
    choose_code(SAMPLER, kernel_shape(model), total_components).run(
        build_system(model), tracks, 0, len(ids), NO_STATE, history, workspace, paths
    )
    paths.states[np.repeat(faults[:, 0] != 0, tracks.stop - tracks.start)] = np.nan
    return paths.states


def path_bytes_per_row(model: Model, count: int) -> int:
    """Return the bytes of memory that `draw_paths` needs for each row, to draw `count` paths."""
    n = len(model.states)
    return 8 * (count * (n + 2) + model.component_slots(smooth=False) * (2 + n + n * n))


def track_generator(seed: int, name: str) -> np.random.Generator:
    """Return a generator seeded by `seed` and a track's id, so that other tracks do not change its draws."""
    digest = hashlib.sha256(f"{seed} {name}".encode(errors="surrogatepass")).digest()
    return np.random.default_rng(int.from_bytes(digest))
