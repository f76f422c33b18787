"""Reading the monitors of some tracks: which charts have raised an alarm, and how high they have been."""

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats
from gmmf.kernels import cusum
from gmmf.model import Model

LIKELIHOOD_CHARTS = (cusum.LOST, cusum.OUTLIERS, cusum.INNOVATIONS)
"""The charts that compare the data with the model. The others watch the filter's approximations."""
_SUSPICIOUS_PEAKS = (6.0, 6.0, 7.9)
"""The peaks of those charts that are worth a closer look, though a right model reaches them now and then. One
row can add up to 8."""
_CHAIN_ALARM = 9.0
"""The threshold of the OUTLIERS chart under a Markov chain, where each row of a run adds little to it. An
alarm below the usual threshold counts only if the chain makes so many outliers very improbable."""


def chart_cells(monitors: Floats) -> Floats:
    """Return monitors of shape (..., MONITOR_SIZE) as their charts' cells, of shape (..., chart, cell)."""
    return monitors[..., : cusum.ROWS_SEEN].reshape(*monitors.shape[:-1], cusum.CHARTS, cusum.CELLS)


def raised_alarms(model: Model, monitors: Floats) -> NDArray[np.bool_]:
    """Return whether each chart of each monitor has reached its threshold, with shape (..., chart)."""
    thresholds = list(cusum.ALARMS)
    if model.measurement.switches:
        thresholds[cusum.OUTLIERS] = _CHAIN_ALARM
    return chart_cells(monitors)[..., cusum.PEAK] >= thresholds


def highest_peak(monitors: Floats) -> Floats:
    """Return the highest sum that any likelihood chart of each monitor has reached."""
    return chart_cells(monitors)[..., LIKELIHOOD_CHARTS, cusum.PEAK].max(axis=-1)


def is_suspicious(monitors: Floats) -> NDArray[np.bool_]:
    """Return whether any likelihood chart of each monitor has been high enough to be worth a closer look."""
    peaks = chart_cells(monitors)[..., LIKELIHOOD_CHARTS, cusum.PEAK]
    return np.asarray((peaks >= _SUSPICIOUS_PEAKS).any(axis=-1))
