"""Named arrays that share their first axis: a line for each trajectory, checkpoint or part."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Table = dict[str, NDArray[Any]]


def take(table: Table, lines: Any) -> Table:
    return {name: values[lines] for name, values in table.items()}


def concatenate(tables: Sequence[Table]) -> Table:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def put(table: Table, lines: Any, other: Table) -> None:
    """Set some lines, in the columns that both have."""
    for name in table.keys() & other.keys():
        table[name][lines] = other[name]
