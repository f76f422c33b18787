"""The layout of a track's monitor: a flat array with a CUSUM chart for each thing that can go wrong.

A chart is the running sum S = max(0, S + x) of some evidence x from each row (Page's cumulative sum). It
raises an alarm if its peak reaches the threshold in `ALARMS`. `filter.monitoring` says what x is for each.
"""

LOST, OUTLIERS, INNOVATIONS, MERGES, LINEARISATION = range(5)
"""The charts, in order. Cell `cell` of a chart is at `chart * CELLS + cell`."""
CHARTS = 5

# A chart's cells: its sum, and the row at which that last rose from zero; then its highest sum so far, and
# the range of rows that added up to that. Rows are counted from 0, without the rows that were added.
SUM, START, PEAK, PEAK_START, PEAK_STOP = range(5)
CELLS = 5

# Two cells follow the charts: the number of rows seen, and how many to skip before the next `filter.probing`.
ROWS_SEEN, UNTIL_PROBE = CHARTS * CELLS, CHARTS * CELLS + 1
MONITOR_SIZE = UNTIL_PROBE + 1

LIKELIHOOD_ALARM = 21.0
"""The first three charts sum log likelihood ratios against the filter's own prediction. If the model is
right, each passes this threshold with a probability below exp(-21), or 1e-9, a row.
"""
MERGE_ALARM, LINEARISATION_ALARM = 2.0, 8.0
ALARMS = (LIKELIHOOD_ALARM, LIKELIHOOD_ALARM, LIKELIHOOD_ALARM, MERGE_ALARM, LINEARISATION_ALARM)
"""The sum at which each chart raises its alarm."""
