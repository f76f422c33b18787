"""The day and the time zone in what is left of a date once its clock time is taken out."""

import datetime
import re

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_MONTHS = "january february march april may june july august september october november december"
_FILLERS = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|at|t|年|月|日")
_ZONES = {
    "z": 0, "utc": 0, "ut": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3,
    "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8,
    "hst": -10, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
}  # fmt: skip
"""Hours ahead of UTC. Names with several common meanings, such as CST, BST and IST, are left out."""
_ZONE = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?(\d\d))?(?!\d)(?: ?(?:\[.*\]|\(.*\)|[a-z]{3,4}$))?")


def split_zone(after: str) -> tuple[int | None, str]:
    """The seconds ahead of UTC that the text after a clock time gives, if any, and the rest of it."""
    if (match := _ZONE.match(after)) and int(match[2]) < 24 and int(match[3] or 0) < 60:
        return int(match[1] + "1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60), after[match.end() :]
    for match in re.finditer(r"[a-z]+", after):
        if match[0] in _ZONES:
            return _ZONES[match[0]] * 3600, after[: match.start()] + after[match.end() :]
    return None, after


def readings(text: str) -> dict[str, int]:
    """The day that lower-case `text` means in each order that makes sense of it, in days since 1970."""
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)\W*t?", text.strip()):
        text = "-".join(match.groups())
    if match := re.fullmatch(r"(\d{4})-?q([1-4])", text.strip()):
        text = f"{match[1]}-{int(match[2]) * 3 - 2}"
    parts = [part for part in re.findall(r"[0-9]+|[^\W0-9_]+", text) if not _FILLERS.fullmatch(part)]
    numbers = [part for part in parts if part.isascii() and part.isdigit() and len(part) <= 4]
    named = [i for part in parts for i, name in enumerate(_MONTHS.split(), 1) if _abbreviates(part, name)]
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


def _abbreviates(part: str, name: str) -> bool:
    return len(part) >= 3 and name.startswith(part)


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) > 2 else 1900 if int(digits) >= 69 else 2000)


def _day(numbers: list[str], order: str) -> int | None:
    year, month, day = (numbers[order.index(part)] for part in "ymd")
    try:
        date = datetime.date(_year(year), int(month), int(day))
    except ValueError:
        return None
    return (date - datetime.date(1970, 1, 1)).days if len(year) in (2, 4) else None
