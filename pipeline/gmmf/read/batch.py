"""What a batch of a table's rows reports, so that it is never read otherwise than the whole would be."""

from dataclasses import dataclass, field
from typing import Any

DateInterpretations = tuple[tuple[str, int], ...]
"""The day that a date means in each order that makes sense of it."""


class NeedsWholeTable(Exception):
    """Only the whole table shows how it is to be read."""


@dataclass
class BatchContext:
    kinds: dict[str, Any]
    """The kind of each whole column that is part of a time."""
    choices: list[str] = field(default_factory=list)
    """How its columns were read. Where all batches make the same choices, so does the whole."""
    dates: list[tuple[str, set[DateInterpretations]]] = field(default_factory=list)
    """Each column of dates, with the readings from which the order of day and month is settled."""
