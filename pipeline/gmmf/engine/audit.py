"""Whether merging is costing accuracy, found by filtering a few rows again with less of it.

The cost of the merges cannot tell by itself. It weighs each component by its present weight, while the harm
is done when later rows favour a light one. So costly merges and surprising rows only say where to look.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.engine import passes
from gmmf.engine.outputs import NO_STATE, Outputs
from gmmf.errors import ModelError
from gmmf.kernels import charts
from gmmf.kernels.room import new_state
from gmmf.kernels.structures import Floats, Results, State, Tracks
from gmmf.model import Model
from gmmf.tracks import Rows

_BEFORE, _AFTER = 15, 10
"""Rows about the most suspect one."""
_NATS, _STANDARD_DEVIATIONS = 2.0, 0.75
"""A change beyond either matters."""


class Audit(NamedTuple):
    first: int
    last: int
    full: bool
    """Whether the mixture reached its cap. If not, the threshold did the merging."""
    nats: float
    shift: float


def audit_merging(
    model: Model,
    rows: Rows,
    tracks: Tracks,
    out: Results,
    track: int,
    stretches: dict[int, NDArray[np.int64]],
) -> Audit | None:
    """None unless less merging changes the answer near the `stretches` of rows that raised each alarm."""
    if model.is_gaussian or out.faults[track, 0] or not (pair := _models(model)):
        return None
    for suspect in _suspects(out, stretches):
        start = max(suspect - _BEFORE, rows.offsets[track])
        stop = min(suspect + _AFTER, rows.offsets[track + 1])
        before = NO_STATE if start == rows.offsets[track] else _as_one_gaussian(model, tracks, out, start - 1)
        ours, finer = (_filtered(each, tracks, track, start, stop, before) for each in pair)
        if ours.faults.any() or finer.faults.any():
            continue
        nats = float((finer.log_likelihood - ours.log_likelihood).sum())
        shift = float(shifts(model, ours.filtered.mean, finer.filtered.mean, finer.filtered.cov).max())
        if abs(nats) > _NATS or shift > _STANDARD_DEVIATIONS:
            sizes = {"predicted": ours.predicted.size, "filtered": ours.filtered.size}
            full = any(size.max() >= model.spec.reduction.of(stage)[1] for stage, size in sizes.items())
            return Audit(start, stop - 1, full, nats, shift)
    return None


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


def _suspects(out: Results, stretches: dict[int, NDArray[np.int64]]) -> list[int]:
    """The least likely row of the first surprising stretch, and the costliest of the costly one."""
    found = []
    if surprising := [rows for chart, rows in stretches.items() if chart != charts.MERGES]:
        found.append(int(surprising[0][out.log_likelihood[surprising[0]].argmin()]))
    if (rows := stretches.get(charts.MERGES)) is not None:
        found.append(int(rows[(out.predicted.merge_cost[rows] + out.filtered.merge_cost[rows]).argmax()]))
    return found


@lru_cache(maxsize=16)
def _models(model: Model) -> tuple[Model, Model] | None:
    """The model, and the same with less merging, if that is allowed. Both store only moments."""
    cap = max(2 * model.spec.reduction.of("filtered")[1], 4)
    try:
        ours = model.updated({"output.store": "moments"})
        return ours, ours.updated(less_merging(model, cap, 100))
    except ModelError:
        return None


def _as_one_gaussian(model: Model, tracks: Tracks, out: Results, row: int) -> State:
    """A row's moments are at hand whatever is stored, and both filters start from them alike."""
    state = new_state(1, 1, len(model.states), len(model.inputs))
    cov = out.filtered.cov[row]
    scale = np.sqrt(np.diag(cov)) + 1e-300
    variances, axes = np.linalg.eigh(cov / scale / scale[:, None])
    factor = np.linalg.qr((axes * np.sqrt(np.maximum(variances, 0))).T, "r") * scale
    factor *= np.where(np.diag(factor) < 0, -1, 1)[:, None]
    for array, value in zip(state.components, (1, out.filtered.mean[row], factor, 0), strict=True):
        array[0, 0] = value
    state.size[0], state.t[0], state.inputs[0] = 1, tracks.t[row], tracks.inputs[row]
    return state


def _filtered(model: Model, tracks: Tracks, track: int, start: int, stop: int, before: State) -> Results:
    by_row = (array[start:stop] for array in tracks[4:])
    some = Tracks(
        np.zeros(1, np.int64),
        np.full(1, stop - start),
        tracks.firsts[[track]],
        tracks.parameters[[track]],
        *by_row,
    )
    out = Outputs(model, stop - start, 1, smooth=False).results._replace(monitor=np.empty((0, 0)))
    passes.filter_tracks(model, some, (0, 1), before, out)
    return out
