"""How many outliers a model allows, by the weights and the Markov chain of its measurement components."""

import numpy as np

from gmmf.array_types import Floats
from gmmf.model import Model
from gmmf.model.components import TAIL_VARIANCE_RATIO


class OutlierRates:
    """The chances of an outlier on a track with these values of the model's `track_parameters`.

    They are NaN if the weights depend on the data, so that any comparison with them is false.
    """

    def __init__(self, model: Model, parameters: Floats) -> None:
        """Evaluate the weights of the measurement's members, and find which of them are outliers."""
        arguments, members = model.arguments.without_row(), model.measurement.members
        arguments[[model.arguments.parameters[name] for name in model.track_parameters]] = parameters
        values = model.program.evaluate(arguments)
        weights = values[np.array(model.measurement.member_weights)]
        weights /= weights.sum(axis=1, keepdims=True)
        parents = np.array([member.parent for member in members])
        is_tail = values[[member.variance_ratio for member in members]] > TAIL_VARIANCE_RATIO
        self._is_outlier = is_tail | (parents != model.nominal_measurement)
        self._initial, self._transition = weights[0], weights[(parents + 1) * model.measurement.switches]

    @property
    def share(self) -> float:
        """The probability that a track's first row is an outlier."""
        return float(self._initial @ self._is_outlier)

    def chance_of_at_least(self, outliers: int, rows: int) -> float:
        """Return the probability of `outliers` or more among `rows` consecutive rows."""
        # joint[k, j] is the probability of k usual rows so far, and member j at this row. A history with too
        # many usual rows drops off the end.
        joint = np.zeros((rows - outliers + 1, len(self._initial)))
        joint[0] = self._initial
        for _ in range(rows):
            shifted = np.vstack([np.zeros_like(joint[0]), joint[:-1]])
            joint = np.where(self._is_outlier, joint, shifted) @ self._transition
        return float(joint.sum())
