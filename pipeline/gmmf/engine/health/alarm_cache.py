"""Statistics of the rows behind a track's alarms, kept so that those rows need not be filtered again.

The cache passes from one segment or run to the next as JSON, in the column "findings" of a track's summary.
"""

import json
from functools import reduce
from typing import NamedTuple

import numpy as np

from gmmf.array_types import Floats
from gmmf.engine.arrays.segment import FilteredSegment, Replay
from gmmf.engine.filtering.faults import format_time
from gmmf.engine.health.audit import ROWS_AFTER, Audit, SuspectRow
from gmmf.model import Model

Audits = dict[SuspectRow, Audit | None]
"""The audits that have been made, with None for those that found nothing."""


class AlarmStats(NamedTuple):
    """Statistics of a track's rows of data `first:last`, which do not depend on how those were segmented.

    They are stored as a list in this order.
    """

    first: int
    last: int
    start: tuple[int, str]
    end: tuple[int, str]
    """The step and the time of the first row, and of the last."""
    observed_rows: int
    outlier_counts: list[int]
    """For each measurement component, how many of the rows that were taken for outliers it explains best."""
    least_likely: SuspectRow
    costliest: SuspectRow
    """The row with the lowest log-likelihood, and the row with the highest merge cost."""

    def combine(self, later: "AlarmStats") -> "AlarmStats":
        """Return the statistics of these rows together with the `later` ones, which follow them directly."""
        return self._replace(
            last=later.last,
            end=later.end,
            observed_rows=self.observed_rows + later.observed_rows,
            outlier_counts=np.add(self.outlier_counts, later.outlier_counts).tolist(),
            least_likely=min(self.least_likely, later.least_likely),
            costliest=min(self.costliest, later.costliest),
        )


class AlarmCache:
    """The alarm statistics and the audits of one track, read from the `text` that `to_json` wrote.

    `prior_tests` has the states whose prior is contradicted, if any, by the number of first rows tested.
    """

    def __init__(self, text: str = "") -> None:
        """Read the cache from its JSON `text`, or start an empty one."""
        stats, audits, *prior_tests = json.loads(text) if text else ([], [])
        self.stats = [
            AlarmStats._make([*others, SuspectRow(*least_likely), SuspectRow(*costliest)])
            for *others, least_likely, costliest in stats
        ]
        self.audits: Audits = {SuspectRow(*suspect): audit and Audit(*audit) for suspect, audit in audits}
        self.prior_tests: dict[int, list[int]] = dict(prior_tests)

    def to_json(self) -> str:
        """Return the cache as JSON, or "" if it is empty."""
        entries = [self.stats, list(self.audits.items()), *self.prior_tests.items()]
        return json.dumps(entries) if any(entries) else ""

    def truncate(self, rows: int) -> "AlarmCache":
        """Drop the entries that depend on more than the first `rows` rows of data, and return the cache."""
        self.stats = [stats for stats in self.stats if stats.last <= rows]
        self.audits = {row: audit for row, audit in self.audits.items() if row.seen + ROWS_AFTER <= rows}
        self.prior_tests = {stop: states for stop, states in self.prior_tests.items() if stop <= rows}
        return self

    def add_stats(self, first: int, last: int, replay: Replay, model: Model) -> AlarmStats:
        """Compute, cache and return the statistics of the rows of data `first:last`.

        Only the rows after the longest cached entry that starts at `first` are read from `replay`.
        """
        cached = [stats for stats in self.stats if stats.first == first and stats.last <= last]
        consecutive = sorted(cached, key=lambda stats: stats.last)[-1:]
        start = consecutive[0].last if consecutive else first
        if start < last:
            data_rows = (segment.take(~np.isnan(segment.sensor_gap)) for segment in replay(start, last))
            consecutive += [_compute_stats(rows, model) for rows in data_rows if len(rows.step)]
        self.stats.append(reduce(AlarmStats.combine, consecutive))
        return self.stats[-1]


def _compute_stats(rows: FilteredSegment, model: Model) -> AlarmStats:
    """Compute the statistics of a segment that has no added rows.

    A row counts as an outlier if the nominal measurement component has a probability under a half, or the
    heavy tails have one over a half.
    """

    def lowest(scores: Floats) -> SuspectRow:
        """Return the first of the rows with the lowest score."""
        row = scores.argmin()
        return SuspectRow(float(scores[row]), int(rows.step[row]), int(rows.seen[row]))

    count = len(model.measurement.names)
    probability = rows.measurement_probability[~np.isnan(rows.observed).all(axis=1)]
    is_outlier = (probability[:, model.nominal_measurement] < 0.5) | (probability[:, count:] > 0.5).any(
        axis=1
    )
    return AlarmStats(
        first=int(rows.seen[0]),
        last=int(rows.seen[-1]) + 1,
        start=(int(rows.step[0]), format_time(rows.time[0])),
        end=(int(rows.step[-1]), format_time(rows.time[-1])),
        observed_rows=len(probability),
        outlier_counts=np.bincount(probability[is_outlier, :count].argmax(axis=1), minlength=count).tolist(),
        least_likely=lowest(rows.log_likelihood),
        costliest=lowest(-rows.merge_cost),
    )
