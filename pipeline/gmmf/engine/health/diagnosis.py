"""From a track's monitor to its warning: what is wrong, on which rows, and what to try.

The monitor is a set of CUSUM charts (`kernels/cusum.py`). A chart raises an alarm when its peak reaches a
threshold, and it records the rows that led to that peak.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.segment import Replay
from gmmf.engine.health.alarm_cache import AlarmCache, AlarmStats, Audits
from gmmf.engine.health.audit import Audit, audit_track
from gmmf.kernels import cusum
from gmmf.model import Model

_LOST_FRACTION = 0.75
"""The track counts as lost if at least this fraction of an alarm's observed rows were taken for outliers."""


class MonitorState(NamedTuple):
    """All that `diagnose` needs of one track, as far as that has been filtered."""

    monitor: Floats
    alarm_cache: str
    """The JSON of its `AlarmCache`."""
    replay: Replay
    first_values: Floats
    parameters: Floats
    """Its entries of `Tracks`, with a leading axis of length 1."""
    failed: bool
    ended: bool = True
    """False if more segments follow in this run, so that only the alarm cache is wanted, and no warning."""


def chart_cells(monitors: Floats) -> Floats:
    """Return monitors of shape (..., MONITOR_SIZE) as their charts' cells, of shape (..., chart, cell)."""
    return monitors[..., : cusum.ROWS_SEEN].reshape(*monitors.shape[:-1], cusum.CHARTS, cusum.CELLS)


def raised_alarms(monitors: Floats) -> NDArray[np.bool_]:
    """Return whether each chart of each monitor has reached its threshold, with shape (..., chart)."""
    return chart_cells(monitors)[..., cusum.PEAK] >= cusum.ALARMS


def alarmed_tracks(monitors: Floats) -> Integers:
    """Return the indices of the tracks that have any alarm. The others need no diagnosis."""
    return np.flatnonzero(raised_alarms(monitors).any(axis=-1))


def diagnose(model: Model, state: MonitorState, audits: Audits | None = None) -> tuple[str, str]:
    """Return a track's warning, with a line for each problem, and the JSON of its updated alarm cache.

    `audits` holds any that have been made already, beside those in the cache.
    """
    cache, rows_seen = AlarmCache(state.alarm_cache), int(state.monitor[cusum.ROWS_SEEN])
    cache.audits |= audits or {}
    alarms, old_entries = {}, len(cache.stats)
    for chart in np.flatnonzero(raised_alarms(state.monitor)).tolist():
        cells = chart_cells(state.monitor)[chart]
        peak_rows = int(cells[cusum.PEAK_START]), int(cells[cusum.PEAK_STOP])
        alarms[chart] = cache.add_stats(*peak_rows, state.replay, model)
        # A sum that has not fallen back to zero may yet reach a new peak, so its rows are cached too.
        open_rows = int(cells[cusum.START]), rows_seen
        if cells[cusum.SUM] > 0 and open_rows != peak_rows:
            cache.add_stats(*open_rows, state.replay, model)
    del cache.stats[:old_entries]
    lines = _warning_lines(model, state, alarms, cache) if state.ended else []
    return "\n".join(lines), cache.truncate(rows_seen).to_json()


def describe_merging(audit: Audit) -> str:
    """Return the line of a warning for an audit that found merging to cost accuracy."""
    cause = "the component cap is too low" if audit.reached_cap else "the merge threshold is too high"
    advice = "Raise reduction.max_components" if audit.reached_cap else "Lower reduction.threshold"
    return (
        f"{_describe_rows(audit)}: {cause}: with less merging the log-likelihood there moves by "
        f"{abs(audit.nats):.1f}, and the mean by {audit.shift:.1f} standard deviations. {advice}; "
        "`gmmf check --accuracy` says how far."
    )


def _warning_lines(
    model: Model, state: MonitorState, alarms: dict[int, AlarmStats], cache: AlarmCache
) -> list[str]:
    """Return a line for each problem that the `alarms` show, which are keyed by their chart.

    Errors of the filter's approximations come first, as they may be the cause of the others.
    """
    lines = []
    if cusum.LINEARISATION in alarms:
        lines.append(
            f"{_describe_rows(alarms[cusum.LINEARISATION])}: the linearisation is far off, so the estimates "
            f"may be too. {_linearisation_advice(model)}"
        )
    elif not (model.is_gaussian or state.failed) and (audit := _audit_alarms(model, state, alarms, cache)):
        lines.append(describe_merging(audit))
    if outliers := alarms.get(cusum.LOST) or alarms.get(cusum.OUTLIERS):
        lines.append(f"{_describe_rows(outliers)}: {_describe_outliers(model, outliers)}")
    if cusum.INNOVATIONS in alarms:
        advice = " If the model is right, try `gmmf check --accuracy`." if model.nonlinear else ""
        lines.append(
            f"{_describe_rows(alarms[cusum.INNOVATIONS])}: the innovations are far larger than the model "
            "predicts. Check the units and these rows; then raise the noise, or fit it, or add a component "
            f"for outliers or manoeuvres.{advice}"
        )
    return lines


def _audit_alarms(
    model: Model, state: MonitorState, alarms: dict[int, AlarmStats], cache: AlarmCache
) -> Audit | None:
    """Audit around up to two rows, and return the first audit that finds something, if any does.

    The rows are the least likely one of the first alarm on the data, then the costliest one of the alarm on
    merges. Afterwards `cache` holds only the audits that were consulted.
    """
    suspects = [stats.least_likely for chart, stats in alarms.items() if chart != cusum.MERGES][:1]
    if cusum.MERGES in alarms:
        suspects.append(alarms[cusum.MERGES].costliest)
    known, cache.audits = cache.audits, {}
    for suspect in suspects:
        if suspect not in known:
            known[suspect] = audit_track(model, suspect, state.replay, state.first_values, state.parameters)
        cache.audits[suspect] = known[suspect]
        if known[suspect]:
            return known[suspect]
    return None


def _describe_outliers(model: Model, stats: AlarmStats) -> str:
    """Describe an alarm on outliers, as a lost track if most of its rows were taken for them."""
    outliers, component = sum(stats.outlier_counts), model.measurement.names[np.argmax(stats.outlier_counts)]
    counted = f"{outliers:,} of {stats.observed_rows:,} rows were taken for outliers (mostly {component!r})"
    if outliers >= _LOST_FRACTION * stats.observed_rows:
        return (
            f"the track seems lost: {counted}. If those rows are good, widen the prior, raise the process "
            "noise, or add a process component for manoeuvres."
        )
    return f"{counted}, far more than the model allows. Raise their weight or the usual noise, or fit both."


def _linearisation_advice(model: Model) -> str:
    """Return the sentence that says how to make this model's linearisation or quadrature more accurate."""
    if model.measurement.needs_quadrature and not (model.process.nonlinear or model.measurement.nonlinear):
        return "The likelihood is too narrow for its quadrature: narrow the prior, or write it as a function."
    if model.spec.nonlinear.split == "adaptive":
        return "Lower nonlinear.tolerance, or raise nonlinear.max_pieces."
    return 'Set nonlinear.linearisation = "sigma-point" and nonlinear.split = "adaptive".'


def _describe_rows(rows: AlarmStats | Audit) -> str:
    """Name the rows of an alarm or an audit by their numbers, counted from 1, and their times."""
    (first_step, first_time), (last_step, last_time) = rows.start, rows.end
    if first_step == last_step:
        return f"row {first_step + 1} (time {first_time})"
    return f"rows {first_step + 1} to {last_step + 1} (time {first_time} to {last_time})"
