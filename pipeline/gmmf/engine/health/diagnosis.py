"""From a track's monitor to its warning: what is in doubt, on which rows, and the likely cure."""

from typing import NamedTuple

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.segment import Replay
from gmmf.engine.health.alarm_cache import AlarmCache, AlarmStats
from gmmf.engine.health.audit import Audit, audit_merging
from gmmf.kernels import cusum
from gmmf.model import Model

_REJECTED = 0.75
"""The share of outliers from which a stretch of rows counts as lost."""


class MonitorState(NamedTuple):
    """One trajectory, as far as it has been filtered."""

    monitor: Floats
    findings: str
    replay: Replay
    firsts: Floats
    parameters: Floats
    failed: bool
    ended: bool = True
    """If not, more pieces are to come at once, and only the findings are wanted."""
    screened: tuple[Audit | None, ...] = ()
    """The audit of its only suspect, if that has been made."""


def alarmed_tracks(monitors: Floats) -> Integers:
    """The trajectories that are to be judged."""
    return np.flatnonzero((cells_of(monitors)[..., cusum.PEAK] >= cusum.ALARMS).any(axis=-1))


def diagnose(model: Model, case: MonitorState) -> tuple[str, str]:
    """The warning, a line for each doubt, and the findings from which to go on."""
    findings, cells, seen = (
        AlarmCache(case.findings),
        cells_of(case.monitor),
        int(case.monitor[cusum.ROWS_SEEN]),
    )
    worst, known = {}, len(findings.tallies)
    for chart in np.flatnonzero(cells[:, cusum.PEAK] >= cusum.ALARMS).tolist():
        first, last = cells[chart, cusum.PEAK_START :].astype(int).tolist()
        worst[chart] = findings.tally(first, last, case.replay, model)
        # A sum that has not fallen back to zero may yet make the worst stretch.
        if cells[chart, cusum.SUM] > 0 and (start := int(cells[chart, cusum.START]), seen) != (first, last):
            findings.tally(start, seen, case.replay, model)
    del findings.tallies[:known]
    doubts = _doubts(model, case, worst, findings) if case.ended else []
    return "\n".join(f"{_where(rows)}: {text}" for rows, text in doubts), findings.truncate(seen).to_json()


def of_merging(audit: Audit | None) -> str:
    """The warning of a trajectory that has no other doubt."""
    return f"{_where(audit)}: {_merging(audit)}" if audit else ""


def cells_of(monitors: Floats) -> Floats:
    return monitors[..., : cusum.ROWS_SEEN].reshape(*monitors.shape[:-1], cusum.CHARTS, cusum.CELLS)


def _doubts(
    model: Model, case: MonitorState, worst: dict[int, AlarmStats], findings: AlarmCache
) -> list[tuple[AlarmStats | Audit, str]]:
    """The filter's own faults come first, as they may be the cause of the rest."""
    found: list[tuple[AlarmStats | Audit, str]] = []
    if cusum.LINEARISATION in worst:
        text = f"the linearisation is far off, so the estimates may be too. {_finer(model)}"
        found.append((worst[cusum.LINEARISATION], text))
    elif not (model.is_gaussian or case.failed) and (audit := _audit(model, case, worst, findings)):
        found.append((audit, _merging(audit)))
    if rejecting := [worst[chart] for chart in (cusum.LOST, cusum.OUTLIERS) if chart in worst]:
        found.append((rejecting[0], _rejections(model, rejecting[0])))
    if cusum.INNOVATIONS in worst:
        text = (
            "the innovations are far larger than the model predicts. Check the units and these rows; then "
            "raise the noise, or fit it, or add a component for outliers or manoeuvres."
        )
        rough = " If the model is right, try `gmmf check --accuracy`."
        found.append((worst[cusum.INNOVATIONS], text + rough * model.nonlinear))
    return found


def _audit(
    model: Model, case: MonitorState, worst: dict[int, AlarmStats], findings: AlarmCache
) -> Audit | None:
    """About the least likely row of the first surprising stretch, then the costliest of the costly one."""
    suspects = [tally.surprising for chart, tally in worst.items() if chart != cusum.MERGES][:1]
    suspects += [worst[cusum.MERGES].costly] if cusum.MERGES in worst else []
    known, findings.audits = dict(zip(suspects, case.screened, strict=False)) | findings.audits, {}
    for suspect in suspects:
        if suspect not in known:
            known[suspect] = audit_merging(model, suspect, case.replay, case.firsts, case.parameters)
        findings.audits[suspect] = known[suspect]
        if known[suspect]:
            return known[suspect]
    return None


def _merging(audit: Audit) -> str:
    cause = "the component cap is too low" if audit.full else "the merge threshold is too high"
    cure = "Raise reduction.max_components" if audit.full else "Lower reduction.threshold"
    return (
        f"{cause}: with less merging the log-likelihood there moves by {abs(audit.nats):.1f}, and the mean "
        f"by {audit.shift:.1f} standard deviations. {cure}; `gmmf check --accuracy` says how far."
    )


def _rejections(model: Model, tally: AlarmStats) -> str:
    unusual, mostly = sum(tally.unusual), model.measurement.names[np.argmax(tally.unusual)]
    counted = f"{unusual:,} of {tally.observed:,} rows were taken for outliers (mostly {mostly!r})"
    if unusual >= _REJECTED * tally.observed:
        return (
            f"the track seems lost: {counted}. If those rows are good, widen the prior, raise the process "
            "noise, or add a process component for manoeuvres."
        )
    return f"{counted}, far more than the model allows. Raise their weight or the usual noise, or fit both."


def _finer(model: Model) -> str:
    if model.measurement.needs_quadrature and not (model.process.nonlinear or model.measurement.nonlinear):
        return "The likelihood is too narrow for its quadrature: narrow the prior, or write it as a function."
    if model.spec.nonlinear.split == "adaptive":
        return "Lower nonlinear.tolerance, or raise nonlinear.max_pieces."
    return 'Set nonlinear.linearisation = "sigma-point" and nonlinear.split = "adaptive".'


def _where(rows: AlarmStats | Audit) -> str:
    (first, start), (last, end) = rows.start, rows.end
    if first == last:
        return f"row {first + 1} (time {start})"
    return f"rows {first + 1} to {last + 1} (time {start} to {end})"
