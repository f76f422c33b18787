"""The day in what is left of a date once its clock time and its zone are taken out."""

import calendar
import datetime
import re

from dateutil.parser import parserinfo

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ENGLISH = parserinfo()


def days_by_order(text: str) -> dict[str, int]:
    """The day that lower-case `text` means in each order that makes sense of it, in days since 1970."""
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)\W*t?", text.strip()):
        text = "-".join(match.groups())
    if match := re.fullmatch(r"(\d{4})-?q([1-4])", text.strip()):
        text = f"{match[1]}-{int(match[2]) * 3 - 2}"
    if match := re.fullmatch(r"(\d{4})[-/. ]?(\d{3})\W*t?", text.strip()):
        first, after = _day([match[1], "1", "1"], "ymd"), int(match[2]) - 1
        fits = first is not None and 0 <= after < 365 + calendar.isleap(int(match[1]))
        return dict.fromkeys(ORDERS, (first or 0) + after) if fits else {}
    parts = [part for part in re.findall(r"[0-9]+|[^\W0-9_]+", text) if not _is_filler(part)]
    numbers = [part for part in parts if part.isascii() and part.isdigit() and len(part) <= 4]
    named = list(filter(None, map(parse_month, parts)))
    if len(numbers) + len(named) != len(parts) or len(named) > 1:
        return {}
    if named:
        numbers = numbers if numbers and len(numbers[0]) == 4 else numbers[::-1]
        if len(numbers) == 1 and len(numbers[0]) != 4:
            return {}
        numbers = [f"{_year(numbers[0]):04}", str(named[0]), *numbers[1:]] if numbers else []
    if len(numbers) == 2 and max(map(len, numbers)) == 4:
        numbers = [*sorted(numbers, key=len, reverse=True), "1"]
    if len(numbers) != 3:
        return {}
    if len(numbers[0]) == 4:
        day = _day(numbers, "ymd")
        return {} if day is None else dict.fromkeys(ORDERS, day)
    return {order: day for order in ORDERS if (day := _day(numbers, order)) is not None}


def parse_month(word: str) -> int | None:
    """The month that a lower-case word names, counted from 1."""
    return next((i for i, names in enumerate(_ENGLISH.MONTHS, 1) if _abbreviates(word, names)), None)


def _abbreviates(part: str, names: tuple[str, ...]) -> bool:
    return len(part) >= 3 and names[-1].lower().startswith(part)


def _is_filler(part: str) -> bool:
    weekday = any(_abbreviates(part, names) for names in _ENGLISH.WEEKDAYS)
    return weekday or _ENGLISH.jump(part) or part in ("年", "月", "日")


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) > 2 else 1900 if int(digits) >= 69 else 2000)


def _day(numbers: list[str], order: str) -> int | None:
    year, month, day = (numbers[order.index(part)] for part in "ymd")
    try:
        date = datetime.date(_year(year), int(month), int(day))
    except ValueError:
        return None
    return (date - datetime.date(1970, 1, 1)).days if len(year) in (2, 4) else None
