"""Whether merging is costing accuracy, found by filtering a few rows again with less of it.

The cost of the merges cannot tell by itself. It weighs each component by its present weight, while the harm
is done when later rows favour a light one. So costly merges and surprising rows only say where to look.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.outputs import OutputBuffers
from gmmf.engine.arrays.segment import Replay, concatenate_segments
from gmmf.engine.filtering import passes
from gmmf.engine.filtering.faults import format_time
from gmmf.errors import ModelError
from gmmf.kernels.structures import Results, State, Tracks
from gmmf.kernels.workspace import new_state
from gmmf.model import Model, cache_per_model
from gmmf.tracks import offsets_of, ragged

BEFORE, AFTER = 15, 10
"""Rows about the most suspect one."""
_NATS, _STANDARD_DEVIATIONS = 2.0, 0.75
"""A change beyond either matters."""


class Suspect(NamedTuple):
    """A row of data. The lower its score, the more suspect."""

    score: float
    step: int
    seen: int


class Audit(NamedTuple):
    start: tuple[int, str]
    end: tuple[int, str]
    """The step and the time of the first row and of the last."""
    full: bool
    """Whether the mixture reached its cap. If not, the threshold did the merging."""
    nats: float
    shift: float


class Filtered(NamedTuple):
    """Some tracks, and what the filter made of each row."""

    tracks: Tracks
    time: NDArray[Any]
    first_step: Integers
    """The step of each track's first row here."""
    mean: Floats
    cov: Floats


def audit_merging(
    model: Model, suspect: Suspect, replay: Replay, firsts: Floats, parameters: Floats
) -> Audit | None:
    """None unless less merging changes the answer near the `suspect`. The arrays are the track's."""
    if not _finer(model):
        return None
    near = concatenate_segments(replay(max(suspect.seen - BEFORE - 2, 0), suspect.seen + AFTER))
    by_row = (near.t, near.gap, near.sensor_gap, near.observed, near.inputs, np.empty((0, 0)))
    tracks = Tracks(np.zeros(1, np.int64), np.full(1, len(near.t)), firsts, parameters, *by_row)
    at = np.array([suspect.step - near.step[0]])
    return audit_tracks(model, Filtered(tracks, near.time, near.step[:1], near.mean, near.cov), at)[0]


def audit_tracks(model: Model, given: Filtered, at: Integers) -> list[Audit | None]:
    """The same for many tracks at once, each about its row `at`."""
    if not (finer_model := _finer(model)):
        return [None] * len(at)
    tracks = given.tracks
    start, stop = np.maximum(at - BEFORE, tracks.start), np.minimum(at + AFTER, tracks.stop)
    rows, offsets = ragged.ranges(start, stop - start), offsets_of(stop - start)
    by_row = (tracks.t, tracks.gap, tracks.sensor_gap, tracks.observed, tracks.inputs)
    near = Tracks._make(
        [offsets[:-1], offsets[1:], *tracks[2:4], *(values[rows] for values in by_row), np.empty((0, 0))]
    )
    before = _as_one_gaussian(given, start)
    ours, finer = (_filtered(each, near, before) for each in (model, finer_model))
    with np.errstate(all="ignore"):  # Rows after a fault are unset.
        nats = np.add.reduceat(finer.log_likelihood - ours.log_likelihood, near.start)
        moved = standardised_shifts(model, ours.filtered.mean, finer.filtered.mean, finer.filtered.cov)
    shift = np.maximum.reduceat(moved, near.start)
    caps = [model.spec.reduction.for_stage(stage).max_components for stage in ("predicted", "filtered")]
    full = np.logical_or.reduceat(
        (ours.predicted.size >= caps[0]) | (ours.filtered.size >= caps[1]), near.start
    )
    sound = (ours.faults[:, 0] | finer.faults[:, 0]) == 0
    found: list[Audit | None] = [None] * len(at)
    for i in np.flatnonzero(sound & ((np.abs(nats) > _NATS) | (shift > _STANDARD_DEVIATIONS))).tolist():
        first, last = (
            (int(given.first_step[i] + row - tracks.start[i]), format_time(given.time[row]))
            for row in (start[i], stop[i] - 1)
        )
        found[i] = Audit(first, last, bool(full[i]), float(nats[i]), float(shift[i]))
    return found


def standardised_shifts(model: Model, mean: Floats, reference: Floats, cov: Floats) -> Floats:
    """How many standard deviations each row's mean is from the reference's, in the worst state."""
    apart = mean - reference
    for k, name in enumerate(model.states):
        if period := model.spec.angles.get(name):
            apart[:, k] -= period * np.round(apart[:, k] / period)
    # A state that is known exactly differs only by rounding.
    deviation = np.sqrt(np.einsum("rkk->rk", cov)) + 1e-9 * np.abs(reference) + 1e-300
    return (np.abs(apart) / deviation).max(axis=1)


def less_merging_settings(model: Model, cap: int, divisor: float) -> dict[str, Any]:
    """The settings that give the filter's two stages at least this cap, and divide their thresholds."""
    reduction, changes = model.spec.reduction, dict[str, Any]()
    for stage in ("predicted", "filtered"):
        own, (_, most, threshold) = getattr(reduction, stage), reduction.for_stage(stage)
        lower = float(f"{min(threshold, 0.1) / divisor:.1g}")
        for key, now, wanted in (("max_components", most, max(most, cap)), ("threshold", threshold, lower)):
            if wanted != now:
                prefix = f"{stage}." if own and getattr(own, key) is not None else ""
                changes[f"reduction.{prefix}{key}"] = wanted
    return changes


@cache_per_model
def _finer(model: Model) -> Model | None:
    """The same with less merging, if that is allowed."""
    cap = max(2 * model.spec.reduction.for_stage("filtered").max_components, 4)
    try:
        return model.updated(less_merging_settings(model, cap, 100))
    except ModelError:
        return None


def _as_one_gaussian(given: Filtered, start: Integers) -> State:
    """After the row before each `start`, if there is one.

    A row's moments are at hand whatever is stored, and both filters start from them alike.
    """
    tracks, later = given.tracks, start > given.tracks.start
    state, row = new_state(len(start), 1, given.mean.shape[1], tracks.inputs.shape[1]), start[later] - 1
    cov = given.cov[row]
    scale = np.sqrt(np.einsum("rkk->rk", cov))[:, None] + 1e-300
    variances, axes = np.linalg.eigh(cov / scale / scale.swapaxes(1, 2))
    factor = np.linalg.qr((axes * np.sqrt(np.maximum(variances[:, None], 0))).swapaxes(1, 2), "r") * scale
    factor *= np.where(np.einsum("rkk->rk", factor) < 0, -1, 1)[:, :, None]
    held = state.components
    held.weight[0], held.mode[0], held.mean[0, later], held.sqrt_cov[0, later] = 1, 0, given.mean[row], factor
    state.size[later], state.t[later], state.inputs[later] = 1, tracks.t[row], tracks.inputs[row]
    return state


def _filtered(model: Model, tracks: Tracks, before: State) -> Results:
    out = OutputBuffers(model, len(tracks.t), len(tracks.start), smooth=False, store=False).results
    passes.filter_tracks(
        model, tracks, (0, len(tracks.start)), before, out._replace(monitor=np.empty((0, 0)))
    )
    return out
