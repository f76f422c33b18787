"""The layout of a track's monitor: a CUSUM chart for each thing that can go wrong."""

LOST, OUTLIERS, INNOVATIONS, MERGES, LINEARISATION = range(5)
CHARTS = 5

# A chart's cells: its sum, and where that last left zero; then its highest sum, and the rows that made it.
# Rows are counted among the track's rows of data, from 0.
SUM, START, PEAK, PEAK_START, PEAK_STOP = range(5)
CELLS = 5

# After the charts: the rows seen, and how many to pass before the linearisation is probed again.
ROWS_SEEN, UNTIL_PROBE = CHARTS * CELLS, CHARTS * CELLS + 1
MONITOR_SIZE = UNTIL_PROBE + 1

LIKELIHOOD_ALARM = 21.0
"""The first three charts sum log likelihood ratios against the filter's own prediction. If that is right,
one passes this level with a probability below exp(-21), or 1e-9, a row."""
MERGE_ALARM, LINEARISATION_ALARM = 2.0, 8.0
ALARMS = (LIKELIHOOD_ALARM, LIKELIHOOD_ALARM, LIKELIHOOD_ALARM, MERGE_ALARM, LINEARISATION_ALARM)
"""The sum at which each chart raises its alarm."""
