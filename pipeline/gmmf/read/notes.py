"""Collecting the messages that tell the user what the readers did to the data."""

from collections.abc import Iterable
from typing import SupportsInt


class Notes:
    """Messages for the user, in order. Each appears once, however many files or partitions add it."""

    def __init__(self) -> None:
        self._counts: dict[str, int | None] = {}
        """The total under each counted label, and None for each plain sentence."""
        self.details: dict[str, dict[str, None]] = {}
        """What `gmmf check` prints: under each label, such as "format", an ordered set of texts."""

    def add(self, sentence: str) -> None:
        """Add a sentence, unless it is there already."""
        self._counts[sentence] = None

    def count(self, label: str, number: SupportsInt) -> None:
        """Add `number` to the total that is reported as "label: total.". Zero adds no message."""
        if int(number):
            self._counts[label] = (self._counts.get(label) or 0) + int(number)

    def add_detail(self, label: str, text: str) -> None:
        """Record how the data was interpreted, for `gmmf check`. A detail is not among the sentences."""
        self.details.setdefault(label, {})[text] = None

    def extend(self, *others: "Notes") -> None:
        """Add the sentences, counts and details of other notes, in their order."""
        for other in others:
            for text, count in other._counts.items():
                if count is None:
                    self.add(text)
                else:
                    self.count(text, count)
            for label, texts in other.details.items():
                self.details.setdefault(label, {}).update(texts)

    def replace_text(self, old: str, new: str) -> None:
        """Replace `old` with `new` in every message, as when a file is to be named by another path."""
        self._counts = {text.replace(old, new): count for text, count in self._counts.items()}

    def sentences(self) -> list[str]:
        """Return the messages as text, in the order in which they were first added."""
        return [text if count is None else f"{text}: {count:,}." for text, count in self._counts.items()]


class BatchNotes(Notes):
    """The notes of one batch. They keep counts of zero, so that their sum has the whole table's order."""

    def count(self, label: str, number: SupportsInt) -> None:
        """Add `number` to the total under `label`, even if it is zero."""
        self._counts[label] = (self._counts.get(label) or 0) + int(number)

    @classmethod
    def total(cls, batches: Iterable[Notes]) -> Notes:
        """Return the sum of the notes of several batches."""
        total = cls()
        total.extend(*batches)
        return total
