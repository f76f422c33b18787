"""Whether merging is costing accuracy, found by filtering a few rows again with less of it.

The cost of the merges cannot tell by itself. It weighs each component by its present weight, while the harm
is done when later rows favour a light one. So costly merges and surprising rows only say where to look.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gmmf.engine import passes
from gmmf.engine.faults import moment
from gmmf.engine.outputs import NO_STATE, Outputs
from gmmf.engine.stretch import Replay, Stretch, joined
from gmmf.errors import ModelError
from gmmf.kernels.room import new_state
from gmmf.kernels.structures import Floats, Results, State, Tracks
from gmmf.model import Model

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


def audit_merging(
    model: Model, suspect: Suspect, replay: Replay, firsts: Floats, parameters: Floats
) -> Audit | None:
    """None unless less merging changes the answer near the `suspect`. The arrays are the track's."""
    if not (pair := _models(model)):
        return None
    near = joined(replay(max(suspect.seen - BEFORE - 2, 0), suspect.seen + AFTER))
    at = int(suspect.step - near.step[0])
    start = max(at - BEFORE, 0)
    before = _as_one_gaussian(model, near, start - 1) if start else NO_STATE
    rows = near.cut(slice(start, at + AFTER))
    by_row = (rows.t, rows.gap, rows.sensor_gap, rows.observed, rows.inputs, np.empty((0, 0)))
    tracks = Tracks(np.zeros(1, np.int64), np.full(1, len(rows.t)), firsts, parameters, *by_row)
    ours, finer = (_filtered(each, tracks, before) for each in pair)
    if ours.faults.any() or finer.faults.any():
        return None
    nats = float((finer.log_likelihood - ours.log_likelihood).sum())
    shift = float(shifts(model, ours.filtered.mean, finer.filtered.mean, finer.filtered.cov).max())
    if not (abs(nats) > _NATS or shift > _STANDARD_DEVIATIONS):
        return None
    sizes = {"predicted": ours.predicted.size, "filtered": ours.filtered.size}
    full = any(size.max() >= model.spec.reduction.of(stage)[1] for stage, size in sizes.items())
    first, last = ((int(rows.step[row]), moment(rows.time[row])) for row in (0, -1))
    return Audit(first, last, full, nats, shift)


def shifts(model: Model, mean: Floats, reference: Floats, cov: Floats) -> Floats:
    """How many standard deviations each row's mean is from the reference's, in the worst state."""
    apart = mean - reference
    for k, name in enumerate(model.states):
        if period := model.spec.angles.get(name):
            apart[:, k] -= period * np.round(apart[:, k] / period)
    # A state that is known exactly differs only by rounding.
    deviation = np.sqrt(np.einsum("rkk->rk", cov)) + 1e-9 * np.abs(reference) + 1e-300
    return (np.abs(apart) / deviation).max(axis=1)


def less_merging(model: Model, cap: int, divisor: float) -> dict[str, Any]:
    """The settings that give the filter's two stages at least this cap, and divide their thresholds."""
    reduction, changes = model.spec.reduction, dict[str, Any]()
    for stage in ("predicted", "filtered"):
        own, (_, most, threshold) = getattr(reduction, stage), reduction.of(stage)
        lower = float(f"{min(threshold, 0.1) / divisor:.1g}")
        for key, now, wanted in (("max_components", most, max(most, cap)), ("threshold", threshold, lower)):
            if wanted != now:
                prefix = f"{stage}." if own and getattr(own, key) is not None else ""
                changes[f"reduction.{prefix}{key}"] = wanted
    return changes


@lru_cache(maxsize=16)
def _models(model: Model) -> tuple[Model, Model] | None:
    """The model, and the same with less merging, if that is allowed."""
    cap = max(2 * model.spec.reduction.of("filtered")[1], 4)
    try:
        return model, model.updated(less_merging(model, cap, 100))
    except ModelError:
        return None


def _as_one_gaussian(model: Model, rows: Stretch, row: int) -> State:
    """A row's moments are at hand whatever is stored, and both filters start from them alike."""
    state = new_state(1, 1, len(model.states), len(model.inputs))
    cov = rows.cov[row]
    scale = np.sqrt(np.diag(cov)) + 1e-300
    variances, axes = np.linalg.eigh(cov / scale / scale[:, None])
    factor = np.linalg.qr((axes * np.sqrt(np.maximum(variances, 0))).T, "r") * scale
    factor *= np.where(np.diag(factor) < 0, -1, 1)[:, None]
    for array, value in zip(state.components, (1, rows.mean[row], factor, 0), strict=True):
        array[0, 0] = value
    state.size[0], state.t[0], state.inputs[0] = 1, rows.t[row], rows.inputs[row]
    return state


def _filtered(model: Model, tracks: Tracks, before: State) -> Results:
    out = Outputs(model, len(tracks.t), 1, smooth=False, store=False).results
    passes.filter_tracks(model, tracks, (0, 1), before, out._replace(monitor=np.empty((0, 0))))
    return out
