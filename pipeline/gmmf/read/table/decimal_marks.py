"""Settling a table's decimal mark, from its own numbers and from those of the rest of the data."""

from collections.abc import Mapping, Sequence
from typing import Any

from gmmf.errors import DataError
from gmmf.read.cells import numbers
from gmmf.read.cells.cells import Cells
from gmmf.read.conventions import ASSUMED_MARK, DECIMAL_MARK, THOUSANDS_MARK
from gmmf.read.roles.candidates import Candidates

Columns = Mapping[str, Sequence[Cells]]
"""A table's columns of numbers, by the model's name for them, or "time"."""


def settle_decimal_mark(columns: Columns, separator: str, candidates: Candidates) -> tuple[str, list[str]]:
    """Return a table's decimal mark, or "" if it is unknown, and the columns in which it is beyond doubt.

    In those columns the other mark separates thousands, as in `1.250`, since the same column has shown so in
    some table. Where no numbers show the mark, a semicolon as `separator` implies the comma, as it does in
    spreadsheets. A comma as `separator` implies the point, unless other such tables show otherwise.
    """
    if candidates.data.decimal:
        return candidates.data.decimal, []
    texts = {
        key: [cells.values[: numbers.DECIMAL_SAMPLE_ROWS] for cells in group if cells.is_text]
        for key, group in columns.items()
    }
    has_comma = numbers.has_comma(cells for group in columns.values() for cells in group)
    kind, conventions = "comma-separated" if separator == "," else "text", candidates.conventions
    others = {mark for of, mark in conventions.find(DECIMAL_MARK) if separator and of == kind}
    if not (has_comma or others or separator == ";"):
        return "", []
    shown = {
        key: {m for m in ".," for text in group if numbers.count_unambiguous(text, m)}
        for key, group in texts.items()
    }
    own = set[str]().union(*shown.values())
    marks = own or others
    if len(marks) != 1:
        mark = "," if (separator == ";" and has_comma) or (others and not own) else ""
        if separator == ";" and not marks:
            _note_assumed(texts, mark or ".", candidates)
        return mark, []
    (mark,) = marks
    if not has_comma and own and own != others:
        return "", []
    if own and has_comma and separator:
        candidates.record(DECIMAL_MARK.format(kind, mark))
        for key in (key for key, group in texts.items() if shown[key] and _reaches_hundreds(group, mark)):
            _check_not_assumed(key, numbers.THOUSANDS[mark], candidates)
            candidates.record(THOUSANDS_MARK.format(kind, numbers.THOUSANDS[mark], key))
    settled = conventions.find(THOUSANDS_MARK) if others == marks else ()
    return mark, [key for key in columns if (kind, numbers.THOUSANDS[mark], key) in settled]


def _reaches_hundreds(texts: Sequence[Any], mark: str) -> bool:
    """Return whether any number is 100 or more, so that 1250 is no less likely in its column than 1.25."""
    return any(numbers.matches(text, rf"^[^{mark}]*\d{{3}}").any() for text in texts)


def _note_assumed(texts: Mapping[str, Sequence[Any]], mark: str, candidates: Candidates) -> None:
    """Note each column with a number such as `1.250`, whose `mark` nothing shows to be the decimal one."""
    for key, group in texts.items():
        if any(numbers.matches(text, rf"^-?\d{{1,3}}[{mark}]\d{{3}}$").any() for text in group):
            candidates.notes.add(ASSUMED_MARK.format(mark, key))


def _check_not_assumed(key: str, thousands: str, candidates: Candidates) -> None:
    """Raise if the earlier result took for the decimal mark of a column what this table has for thousands."""
    if (thousands, key) in candidates.conventions.find(ASSUMED_MARK):
        raise DataError(
            f"{candidates.names.origin}: {thousands!r} is not the decimal mark of {key!r} here, but the "
            f"earlier result took it for one, in numbers such as 1{thousands}250. Set [data] decimal, and "
            "run all the data into a new result."
        )
