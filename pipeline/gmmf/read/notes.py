"""What the reader did to the data, gathered for the user."""

from typing import SupportsInt


class Notes:
    """Sentences and counts, each given once however many files or pages raise it."""

    def __init__(self) -> None:
        self._counts: dict[str, int | None] = {}
        self.found: dict[str, dict[str, None]] = {}
        """For `gmmf check`: under each label, the distinct things that were found."""

    def add(self, sentence: str) -> None:
        self._counts[sentence] = None

    def count(self, label: str, number: SupportsInt) -> None:
        if int(number):
            self._counts[label] = (self._counts.get(label) or 0) + int(number)

    def find(self, label: str, text: str) -> None:
        self.found.setdefault(label, {})[text] = None

    def sentences(self) -> list[str]:
        return [text if count is None else f"{text}: {count:,}." for text, count in self._counts.items()]
