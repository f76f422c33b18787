"""What judging has found in a trajectory's rows. It is kept as text, so that no row is looked at twice."""

import json
from functools import reduce
from typing import NamedTuple

import numpy as np

from gmmf.engine.arrays.segment import FilteredSegment, Replay
from gmmf.engine.filtering.faults import format_time
from gmmf.engine.health.audit import AFTER, Audit, Suspect
from gmmf.model import Model


class AlarmStats(NamedTuple):
    """Of the rows of data `first:last`. It is the same however they were cut into pieces."""

    first: int
    last: int
    start: tuple[int, str]
    end: tuple[int, str]
    """The step and the time of the first and of the last."""
    observed: int
    unusual: list[int]
    """Of the rows that were taken for outliers, how many each component explains best."""
    surprising: Suspect
    costly: Suspect

    def then(self, later: "AlarmStats") -> "AlarmStats":
        return self._replace(
            last=later.last,
            end=later.end,
            observed=self.observed + later.observed,
            unusual=[ours + theirs for ours, theirs in zip(self.unusual, later.unusual, strict=True)],
            surprising=min(self.surprising, later.surprising),
            costly=min(self.costly, later.costly),
        )


class AlarmCache:
    def __init__(self, text: str = "") -> None:
        tallies, audits = json.loads(text) if text else ([], [])
        self.tallies = [AlarmStats._make([*each[:6], *map(Suspect._make, each[6:])]) for each in tallies]
        self.audits: dict[Suspect, Audit | None] = {
            Suspect._make(suspect): audit and Audit._make(audit) for suspect, audit in audits
        }

    def to_json(self) -> str:
        return json.dumps([self.tallies, list(self.audits.items())]) if self.tallies or self.audits else ""

    def truncate(self, rows: int) -> "AlarmCache":
        """Forget all that rests on any but the first `rows` of data."""
        self.tallies = [tally for tally in self.tallies if tally.last <= rows]
        self.audits = {key: audit for key, audit in self.audits.items() if key.seen + AFTER <= rows}
        return self

    def tally(self, first: int, last: int, replay: Replay, model: Model) -> AlarmStats:
        known = [tally for tally in self.tallies if tally.first == first and tally.last <= last]
        found = sorted(known, key=lambda tally: tally.last)[-1:]
        if (start := found[0].last if found else first) < last:
            data = (stretch.cut(~np.isnan(stretch.sensor_gap)) for stretch in replay(start, last))
            found += [_tally(rows, model) for rows in data if len(rows.step)]
        self.tallies.append(reduce(AlarmStats.then, found))
        return self.tallies[-1]


def _tally(rows: FilteredSegment, model: Model) -> AlarmStats:
    def place(row: int) -> tuple[int, str]:
        return int(rows.step[row]), format_time(rows.time[row])

    def suspect(scores: np.ndarray) -> Suspect:
        row = scores.argmin()
        return Suspect(float(scores[row]), int(rows.step[row]), int(rows.seen[row]))

    count, probability = len(model.measurement.names), rows.probability[~np.isnan(rows.observed).all(axis=1)]
    unusual = (probability[:, model.nominal_measurement] < 0.5) | (probability[:, count:] > 0.5).any(axis=1)
    return AlarmStats(
        int(rows.seen[0]),
        int(rows.seen[-1]) + 1,
        place(0),
        place(-1),
        len(probability),
        np.bincount(probability[unusual, :count].argmax(axis=1), minlength=count).tolist(),
        suspect(rows.log_likelihood),
        suspect(-rows.merge_cost),
    )
