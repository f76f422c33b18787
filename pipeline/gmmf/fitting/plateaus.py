"""Finding out why the log-likelihood looks level along a coordinate: a bound, a plateau or a maximum."""

from collections.abc import Callable, Sequence

import numpy as np

from gmmf.array_types import Booleans, Floats
from gmmf.fitting.objective import Objective
from gmmf.kernels.compiler.sizes import WIDTH

_DISTANCES = range(2, 62, 2)
"""The distances of a scan in a logarithmic coordinate, which reach a factor of 1e26. A coordinate with no
bound is moved by exp(distance - 6), so that its scan covers as many orders of magnitude."""


def scan_weak_coordinates(
    objective: Objective,
    centre: Floats,
    weak: Booleans,
    uninformed: Booleans,
    roughness: Floats,
    drops_at: Callable[[Floats, Booleans], Floats],
) -> tuple[Booleans, Booleans]:
    """Scan along each `weak` coordinate, one at a time, until the log-likelihood falls.

    Close to a bound, a logarithmic coordinate looks level whether or not there is a higher point further
    out. If the scan passes one, the objective records it.

    `centre`, `weak` and `uninformed` are on (problem, coordinate). The last marks information of exactly 0.
    `drops_at(offsets, where)` gives the fall in the log-likelihood from `centre`.

    Return which coordinates are held by a bound, and which fall both ways and so are at a maximum after all.
    """
    noise, size = 0.02 + 2 * roughness[:, None], centre.shape[1]
    to_bound = np.stack([t.direction_of_bound(centre[:, k]) for k, t in enumerate(objective.transforms)], 1)
    # The Kalman filter evaluates a point in each of its lanes in the time of one.
    per_call = WIDTH if objective.is_smooth else 1

    def largest_drop(sign: int, where: Booleans, distances: Sequence[int]) -> Floats:
        """Return the largest fall at `distances` towards the bound (1) or away (-1). Stop at a clear one."""
        largest = np.zeros(where.shape)
        for first in range(0, len(distances), per_call):
            active = where & (largest < 2 + noise)
            if active.any():
                steps = np.array(distances[first : first + per_call])[:, None]
                lengths = sign * np.where(
                    to_bound[:, None] == 0, np.exp(steps - 6), to_bound[:, None] * steps
                )
                offsets = (lengths[..., None] * np.eye(size)).reshape(len(centre), -1, size)
                drops = drops_at(offsets, np.tile(active, len(steps)))
                largest = np.maximum(largest, drops.reshape(lengths.shape).max(axis=1))
        return largest

    falls_away = largest_drop(-1, weak, _DISTANCES) > noise
    falls_towards = largest_drop(1, weak, (2, 6)) > noise
    largest_drop(1, weak & ~falls_away & ~falls_towards, _DISTANCES[3:])  # Only to look for a higher point.
    # A coordinate that has no effect at all, though its effect begins close by, is on a plateau.
    on_plateau = largest_drop(-1, weak & uninformed, (6,)) >= 1 + noise
    at_bound = (falls_away & ~on_plateau & (to_bound != 0)) | [t.is_fixed for t in objective.transforms]
    return at_bound, falls_away & falls_towards
