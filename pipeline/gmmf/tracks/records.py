"""Named arrays that share their first axis: a line for each trajectory, checkpoint or part."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Records = dict[str, NDArray[Any]]


def take(table: Records, lines: Any) -> Records:
    return {name: values[lines] for name, values in table.items()}


def concatenate(tables: Sequence[Records]) -> Records:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def put(table: Records, lines: Any, other: Records) -> None:
    """Set some lines, in the columns that both have."""
    for name in table.keys() & other.keys():
        table[name][lines] = other[name]
