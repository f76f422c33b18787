"""What the cell parsers exchange with the streamed reader, so that batches read as their table would."""

from dataclasses import dataclass, field
from typing import Any

DateInterpretations = tuple[tuple[str, int], ...]
"""Each order of day, month and year that fits a date's text, with the day since 1970 that it gives."""


class NeedsWholeTable(Exception):
    """Raised where a batch cannot be read without the other rows. The tables are then read in memory."""


@dataclass
class BatchContext:
    """Attached to the cells of one batch, to tell the parsers about the table and record their choices."""

    kinds: dict[str, Any]
    """The `TimeKind` of each column that is one of several parts of the time, inferred from all its rows."""
    choices: list[str] = field(default_factory=list)
    """How the columns were parsed. If all batches make the same choices, so would the whole table."""
    dates: list[tuple[str, set[DateInterpretations]]] = field(default_factory=list)
    """Each date column's name and distinct dates, from which the order of day and month is inferred."""
