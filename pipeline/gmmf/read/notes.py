"""What the reader did to the data, gathered for the user."""

from collections.abc import Iterable
from typing import SupportsInt


class Notes:
    """Sentences and counts, each given once however many files or pages raise it."""

    def __init__(self) -> None:
        self._counts: dict[str, int | None] = {}
        self.details: dict[str, dict[str, None]] = {}
        """For `gmmf check`: under each label, the distinct things that were found."""

    def add(self, sentence: str) -> None:
        self._counts[sentence] = None

    def count(self, label: str, number: SupportsInt) -> None:
        if int(number):
            self._counts[label] = (self._counts.get(label) or 0) + int(number)

    def add_detail(self, label: str, text: str) -> None:
        self.details.setdefault(label, {})[text] = None

    def extend(self, *others: "Notes") -> None:
        """Take in what was noted elsewhere, in its order."""
        for other in others:
            for text, count in other._counts.items():
                self.add(text) if count is None else self.count(text, count)
            for label, texts in other.details.items():
                self.details.setdefault(label, {}).update(texts)

    def rename(self, old: str, new: str) -> None:
        """Call a file by another name."""
        self._counts = {text.replace(old, new): count for text, count in self._counts.items()}

    def sentences(self) -> list[str]:
        return [text if count is None else f"{text}: {count:,}." for text, count in self._counts.items()]


class BatchNotes(Notes):
    """A count of nothing keeps its place here, so that batches add up in the order of the whole."""

    def count(self, label: str, number: SupportsInt) -> None:
        self._counts[label] = (self._counts.get(label) or 0) + int(number)

    @classmethod
    def total(cls, batches: Iterable[Notes]) -> Notes:
        total = cls()
        total.extend(*batches)
        return total
