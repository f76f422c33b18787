"""Parsing the calendar day of a date whose clock time and zone have been removed."""

import calendar
import datetime
import re

from dateutil.parser import parserinfo

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
"""The orders in which three numbers can give a date, with the name that messages use for each."""
_ENGLISH = parserinfo()


def days_by_order(text: str) -> dict[str, int]:
    """Return the day, counted from 1970, that lower-case `text` means in each order for which it is valid.

    `01/02/2024` has one day under "dmy" and another under "mdy", while `13/02/2024` has only "dmy". Text that
    does not depend on the order has the same day under all three: `2024-02-13`, `20240213`, `13 feb 24`,
    `2024-044` (day of the year), `2024q1` and `02/2024` (the first day of each). Text that is no date gives
    an empty dict.
    """
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)\W*t?", text.strip()):
        text = "-".join(match.groups())
    if match := re.fullmatch(r"(\d{4})-?q([1-4])", text.strip()):
        text = f"{match[1]}-{int(match[2]) * 3 - 2}"
    if match := re.fullmatch(r"(\d{4})[-/. ]?(\d{3})\W*t?", text.strip()):
        first, day_of_year = _days_since_1970([match[1], "1", "1"], "ymd"), int(match[2]) - 1
        fits = first is not None and 0 <= day_of_year < 365 + calendar.isleap(int(match[1]))
        return dict.fromkeys(ORDERS, (first or 0) + day_of_year) if fits else {}
    tokens = [token for token in re.findall(r"[0-9]+|[^\W0-9_]+", text) if not _is_filler(token)]
    numbers = [token for token in tokens if token.isascii() and token.isdigit() and len(token) <= 4]
    months = list(filter(None, map(parse_month, tokens)))
    if len(numbers) + len(months) != len(tokens) or len(months) > 1:
        return {}
    if months:
        # Beside a month's name the year is last (13 feb 24, feb 13 24), unless it leads with four digits.
        numbers = numbers if numbers and len(numbers[0]) == 4 else numbers[::-1]
        if len(numbers) == 1 and len(numbers[0]) != 4:
            return {}
        numbers = [f"{_full_year(numbers[0]):04}", str(months[0]), *numbers[1:]] if numbers else []
    if len(numbers) == 2 and max(map(len, numbers)) == 4:
        numbers = [*sorted(numbers, key=len, reverse=True), "1"]
    if len(numbers) != 3:
        return {}
    if len(numbers[0]) == 4:
        day = _days_since_1970(numbers, "ymd")
        return {} if day is None else dict.fromkeys(ORDERS, day)
    return {order: day for order in ORDERS if (day := _days_since_1970(numbers, order)) is not None}


def parse_month(word: str) -> int | None:
    """Return the month, from 1 to 12, that a lower-case English word names or abbreviates, or None."""
    return next((i for i, names in enumerate(_ENGLISH.MONTHS, 1) if _abbreviates(word, names)), None)


def _abbreviates(token: str, names: tuple[str, ...]) -> bool:
    """Return whether `token` is three or more leading letters of the full name, the last of `names`."""
    return len(token) >= 3 and names[-1].lower().startswith(token)


def _is_filler(token: str) -> bool:
    """Return whether a word in a date adds nothing, as `mon`, `th` and `of` in `mon 5th of may`."""
    weekday = any(_abbreviates(token, names) for names in _ENGLISH.WEEKDAYS)
    return weekday or _ENGLISH.jump(token) or token in ("年", "月", "日")


def _full_year(digits: str) -> int:
    """Return a year as a number. Two digits mean 1969 to 2068, as in POSIX strptime."""
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


def _days_since_1970(numbers: list[str], order: str) -> int | None:
    """Return the day that three numbers give in this order, counted from 1970, or None if there is none."""
    year, month, day = (numbers[order.index(unit)] for unit in "ymd")
    try:
        date = datetime.date(_full_year(year), int(month), int(day))
    except ValueError:
        return None
    return (date - datetime.date(1970, 1, 1)).days if len(year) in (2, 4) else None
