"""Records held by column: named arrays that share their first axis, as for tracks, checkpoints or parts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Records = dict[str, NDArray[Any]]


def take(records: Records, index: Any) -> Records:
    """Return the records that an index array, a mask or a slice selects."""
    return {name: values[index] for name, values in records.items()}


def concatenate(groups: Sequence[Records]) -> Records:
    """Return the records of all the groups, one after another, with the columns that all of them have."""
    names = [name for name in groups[0] if all(name in group for group in groups)]
    return {name: np.concatenate([group[name] for group in groups]) for name in names}


def put(records: Records, index: Any, values: Records) -> None:
    """Overwrite the records at `index` with `values`, in the columns that both have."""
    for name in records.keys() & values.keys():
        records[name][index] = values[name]
