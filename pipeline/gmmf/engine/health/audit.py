"""The audit: filtering a few rows again with less merging, to find whether merging is costing accuracy.

The cost of the merges cannot show that by itself. It weighs each component by its present weight, while the
harm is done when later rows favour a light one. So costly merges and unlikely rows only say where to look.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.segment import Replay, concatenate_segments
from gmmf.engine.filtering.faults import format_time
from gmmf.engine.health.alarms import is_suspicious
from gmmf.engine.health.windows import cut_windows, filter_windows, gaussian_state, segment_as_track
from gmmf.errors import ModelError
from gmmf.kernels.structures import State, Tracks
from gmmf.model import Model, cache_per_model

ROWS_BEFORE, ROWS_AFTER = 15, 10
"""The audit's window starts and stops this many rows from the suspect row."""
_MAX_NATS, _MAX_SHIFT = 2.0, 0.75
"""A larger change in the log-likelihood, or in the mean in standard deviations, earns a warning."""


class SuspectRow(NamedTuple):
    """A row of data around which to audit. It is stored in the alarm cache, as a list in this order."""

    score: float
    """The row's log-likelihood, or minus its merge cost. The lowest is the most suspect."""
    step: int
    seen: int
    """The number of rows of data before it, which leaves out added rows."""


class Audit(NamedTuple):
    """How much less merging changed a window of rows. It is stored in the alarm cache, in this order."""

    start: tuple[int, str]
    end: tuple[int, str]
    """The step and the time of the window's first row, and of its last."""
    reached_cap: bool
    """Whether the mixture reached its cap on components. If not, the threshold caused the merges."""
    nats: float
    """The change in the window's log-likelihood."""
    shift: float
    """The largest change in a filtered mean, in standard deviations."""
    still_misfits: bool = False
    """Whether the rows surprise the model even with less merging."""


class FilteredTracks(NamedTuple):
    """Some tracks, with the time and the filtered mean and covariance of each row."""

    tracks: Tracks
    time: NDArray[Any]
    first_step: Integers
    """The step of each track's first row here."""
    mean: Floats
    cov: Floats


def audit_track(
    model: Model, suspect: SuspectRow, replay: Replay, first_values: Floats, parameters: Floats
) -> Audit | None:
    """Audit one track around the `suspect` row, reading the rows from `replay`. See `audit_tracks`.

    `first_values` and `parameters` are the track's entries of `Tracks`, with a leading axis of length 1.
    """
    if not _model_with_less_merging(model):
        return None
    rows = concatenate_segments(replay(max(suspect.seen - ROWS_BEFORE - 2, 0), suspect.seen + ROWS_AFTER))
    tracks = segment_as_track(rows, first_values, parameters)
    filtered = FilteredTracks(tracks, rows.time, rows.step[:1], rows.mean, rows.cov)
    return audit_tracks(model, filtered, np.array([suspect.step - rows.step[0]]))[0]


def audit_tracks(model: Model, filtered: FilteredTracks, suspect_rows: Integers) -> list[Audit | None]:
    """Filter a window around each track's suspect row twice: with the model's merging, and with less.

    Return each track's `Audit`, or None if the two agree, if either fails, or if no less merging is allowed.
    """
    audits: list[Audit | None] = [None] * len(suspect_rows)
    finer_model, tracks = _model_with_less_merging(model), filtered.tracks
    if not finer_model:
        return audits
    start = np.maximum(suspect_rows - ROWS_BEFORE, tracks.start)
    stop = np.minimum(suspect_rows + ROWS_AFTER, tracks.stop)
    windows, state = cut_windows(tracks, start, stop), _gaussian_state_before(filtered, start)
    coarse, fine = (filter_windows(each, windows, state) for each in (model, finer_model))
    with np.errstate(all="ignore"):  # Rows after a fault are unset.
        nats = np.add.reduceat(fine.log_likelihood - coarse.log_likelihood, windows.start)
        row_shifts = standardised_shifts(model, coarse.filtered.mean, fine.filtered.mean, fine.filtered.cov)
    shift = np.maximum.reduceat(row_shifts, windows.start)
    at_cap = coarse.predicted.size >= model.spec.reduction.for_stage("predicted").max_components
    at_cap |= coarse.filtered.size >= model.spec.reduction.for_stage("filtered").max_components
    reached_cap = np.logical_or.reduceat(at_cap, windows.start)
    misfits = is_suspicious(fine.monitor)
    succeeded = (coarse.faults[:, 0] | fine.faults[:, 0]) == 0
    for i in np.flatnonzero(succeeded & ((np.abs(nats) > _MAX_NATS) | (shift > _MAX_SHIFT))).tolist():
        first, last = (
            (int(filtered.first_step[i] + row - tracks.start[i]), format_time(filtered.time[row]))
            for row in (start[i], stop[i] - 1)
        )
        audits[i] = Audit(
            first, last, bool(reached_cap[i]), float(nats[i]), float(shift[i]), bool(misfits[i])
        )
    return audits


def standardised_shifts(model: Model, mean: Floats, reference: Floats, cov: Floats) -> Floats:
    """Return each row's largest |mean[k] - reference[k]| / sqrt(cov[k, k]) over the states k.

    The means are (row, state) and `cov` is (row, state, state). Angles differ by the shorter way round.
    """
    difference = mean - reference
    for k, name in enumerate(model.states):
        if period := model.spec.angles.get(name):
            difference[:, k] -= period * np.round(difference[:, k] / period)
    # A state that is known exactly differs only by rounding.
    deviation = np.sqrt(np.einsum("rkk->rk", cov)) + 1e-9 * np.abs(reference) + 1e-300
    return (np.abs(difference) / deviation).max(axis=1)


def less_merging_settings(model: Model, cap: int, divisor: float) -> dict[str, Any]:
    """Return the changes for `Model.updated` that make the filter's two reductions merge less.

    Each gets at least `cap` components. Its threshold, taken as at most 0.1, is divided by `divisor`.
    """
    changes = {}
    for stage in ("predicted", "filtered"):
        section, limits = getattr(model.spec.reduction, stage), model.spec.reduction.for_stage(stage)
        threshold = float(f"{min(limits.threshold, 0.1) / divisor:.1g}")
        for key, value in (("max_components", max(limits.max_components, cap)), ("threshold", threshold)):
            if value != getattr(limits, key):
                prefix = f"{stage}." if section and getattr(section, key) is not None else ""
                changes[f"reduction.{prefix}{key}"] = value
    return changes


@cache_per_model
def _model_with_less_merging(model: Model) -> Model | None:
    """Return the model with twice the cap and a hundredth of the threshold, or None if that is too large."""
    cap = max(2 * model.spec.reduction.for_stage("filtered").max_components, 4)
    try:
        return model.updated(less_merging_settings(model, cap, 100))
    except ModelError:
        return None


def _gaussian_state_before(filtered: FilteredTracks, start: Integers) -> State:
    """Return each track's state before its row `start`, as one Gaussian with the previous row's moments.

    The moments are available even where the components are not stored, and both filters of an audit start
    from the same ones. A track whose `start` is its first row starts from the prior.
    """
    which = np.flatnonzero(start > filtered.tracks.start)
    previous = start[which] - 1
    return gaussian_state(filtered.tracks, which, previous, filtered.mean[previous], filtered.cov[previous])
