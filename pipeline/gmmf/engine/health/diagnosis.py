"""From a track's monitor to its warning: what is wrong, on which rows, and what to try.

The monitor is a set of CUSUM charts (`kernels/cusum.py`). A chart raises an alarm when its peak reaches a
threshold, and it records the rows that led to that peak.
"""

import math
from typing import NamedTuple

import numpy as np

from gmmf.array_types import Floats
from gmmf.engine.arrays.segment import Replay, concatenate_segments
from gmmf.engine.health import prior_conflict
from gmmf.engine.health.alarm_cache import AlarmCache, AlarmStats, Audits
from gmmf.engine.health.alarms import LIKELIHOOD_CHARTS, chart_cells, raised_alarms
from gmmf.engine.health.audit import Audit, audit_track
from gmmf.engine.health.outlier_rates import OutlierRates
from gmmf.engine.health.prior_conflict import FIRST_ROWS
from gmmf.engine.health.windows import segment_as_track
from gmmf.kernels import cusum
from gmmf.model import Model

_LOST_FRACTION = 0.75
"""The track counts as lost if at least this fraction of an alarm's observed rows were taken for outliers."""
_MAX_PRIOR_ROWS = 500
"""The prior is not suspected of an alarm that starts later than this row."""
_MAX_RUN_ROWS = 200
"""An alarm on a chain's outliers that is below the usual threshold is dismissed if it has more rows."""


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
    first_conflict: list[int] | None = None
    """The states whose prior the `FIRST_ROWS` contradict, or None if those rows have not been tested. It may
    be empty if an earlier run tested them, since the alarm cache holds any conflict that it found."""


def diagnose(model: Model, state: MonitorState, audits: Audits | None = None) -> tuple[str, str]:
    """Return a track's warning, with a line for each problem, and the JSON of its updated alarm cache.

    `audits` holds any that have been made already, beside those in the cache.
    """
    cache, rows_seen = AlarmCache(state.alarm_cache), int(state.monitor[cusum.ROWS_SEEN])
    cache.audits |= audits or {}
    alarms, old_entries = {}, len(cache.stats)
    for chart in np.flatnonzero(raised_alarms(model, state.monitor)).tolist():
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

    Causes come before their effects: a contradicted prior, and then errors of the filter's approximations.
    Merging comes last if the model would still misfit without it.
    """
    if cusum.OUTLIERS in alarms and _chain_allows(model, state, alarms[cusum.OUTLIERS]):
        del alarms[cusum.OUTLIERS]
    lines, misfits = [], _describe_misfits(model, state, alarms)
    if states := _test_prior(model, state, alarms, cache):
        lines.append(prior_conflict.describe_conflict(model, states))
    if cusum.LINEARISATION in alarms:
        lines.append(
            f"{_describe_rows(alarms[cusum.LINEARISATION])}: the linearisation is far off, so the estimates "
            f"may be too. {_linearisation_advice(model)}"
        )
    elif not (model.is_gaussian or state.failed) and (audit := _audit_alarms(model, state, alarms, cache)):
        (misfits if audit.still_misfits else lines).append(describe_merging(audit))
    return lines + misfits


def _describe_misfits(model: Model, state: MonitorState, alarms: dict[int, AlarmStats]) -> list[str]:
    """Return a line for the alarms on outliers, and one for the alarm on innovations, if they are raised."""
    lines = []
    if outliers := alarms.get(cusum.LOST) or alarms.get(cusum.OUTLIERS):
        lines.append(f"{_describe_rows(outliers)}: {_describe_outliers(model, state, outliers)}")
    if cusum.INNOVATIONS in alarms:
        advice = " If the model is right, try `gmmf check --accuracy`." if model.nonlinear else ""
        lines.append(
            f"{_describe_rows(alarms[cusum.INNOVATIONS])}: the innovations are far larger than the model "
            "predicts. Check the units and these rows; then raise the noise, or fit it, or add a component "
            f"for outliers or manoeuvres.{advice}"
        )
    return lines


def _chain_allows(model: Model, state: MonitorState, stats: AlarmStats) -> bool:
    """Return whether an alarm on outliers is below the usual threshold, and their count is plausible too."""
    if chart_cells(state.monitor)[cusum.OUTLIERS, cusum.PEAK] >= cusum.LIKELIHOOD_ALARM:
        return False
    if stats.observed_rows > _MAX_RUN_ROWS:
        return True
    rates = OutlierRates(model, state.parameters[0])
    chance = rates.chance_of_at_least(sum(stats.outlier_counts), stats.observed_rows)
    return not chance < math.exp(-cusum.LIKELIHOOD_ALARM)


def _test_prior(
    model: Model, state: MonitorState, alarms: dict[int, AlarmStats], cache: AlarmCache
) -> list[int]:
    """Return the states whose written prior the track contradicts. `cache` keeps the tests that were used.

    The `FIRST_ROWS` are tested. A slope or an effect may show only later, so if those pass and an alarm on
    the data starts early, the test is repeated on all the rows to a little past that start.
    """
    known, cache.prior_tests = cache.prior_tests, {}
    if state.failed or not prior_conflict.suspect_tracks(model, state.monitor):
        return []
    if state.first_conflict is not None:
        known.setdefault(FIRST_ROWS, state.first_conflict)
    stops = [FIRST_ROWS]
    onset = min((alarms[chart].first for chart in LIKELIHOOD_CHARTS if chart in alarms), default=math.inf)
    if onset < _MAX_PRIOR_ROWS and state.monitor[cusum.ROWS_SEEN] > FIRST_ROWS:
        stops.append(int(onset) + 2 * FIRST_ROWS)
    for stop in stops:
        if stop not in known:
            rows = concatenate_segments(state.replay(0, stop))
            rows = rows.take(slice(np.flatnonzero(~np.isnan(rows.sensor_gap))[-1] + 1))  # Less any forecast.
            track = segment_as_track(rows, state.first_values, state.parameters)
            known[stop] = prior_conflict.find_conflicts(model, track).get(0, [])
        cache.prior_tests[stop] = known[stop]
        if known[stop]:
            return known[stop]
    return []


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


def _describe_outliers(model: Model, state: MonitorState, stats: AlarmStats) -> str:
    """Describe an alarm on outliers, as a lost track if most of its rows were taken for them.

    The charts add up probabilities, so they can also rise on many doubtful rows, of which few are counted.
    """
    outliers, usual = sum(stats.outlier_counts), int(np.argmax(stats.outlier_counts))
    counted = f"{outliers:,} of {stats.observed_rows:,} rows were taken for outliers"
    if usual != model.nominal_measurement:
        counted += f" (mostly {model.measurement.names[usual]!r})"
    if outliers >= _LOST_FRACTION * stats.observed_rows:
        return (
            f"the track seems lost: {counted}. If those rows are good, widen the prior, raise the process "
            "noise, or add a process component for manoeuvres."
        )
    if outliers > 2 * OutlierRates(model, state.parameters[0]).share * stats.observed_rows:
        return (
            f"{counted}, far more than the model allows. If those rows are good, raise the process noise or "
            "the usual noise. If not, raise the outliers' weight. Or fit all three."
        )
    return (
        "the usual noise explains these rows far less well than the model expects. Raise it, the process "
        "noise or the outliers' weight, or fit all three."
    )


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
