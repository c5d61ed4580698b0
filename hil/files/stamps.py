"""Takes one timestamp apart."""

from __future__ import annotations

import re
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

DAY_S = 86_400
SPREADSHEET_EPOCH = datetime(1899, 12, 30)
"""Day 0 of a spreadsheet's dates."""
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_DURATION = re.compile(r"(\d{1,5}) days?,? (\d\d?):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_STAMP = re.compile(
    r"(?:(?P<date>.*?\d)(?:,? +|[T_,]|(?<=\d{4})[-:]))??"
    r"(?P<h>\d{1,4}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d))?(?:[.,](?P<part>\d+)|:(?P<ms>\d{3}))?"
    r"(?: ?(?P<half>[AaPp])\.?[Mm]\.?)?"
    r"(?: ?(?P<zone>Z|[A-Z]{3,4})?(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>[0-5]\d)?)?)(?: (?P<year>\d{4}))?",
    re.ASCII,
)
_COMPACT = re.compile(r"^(\d{8})[T_ ]?(\d\d)(\d\d)(\d\d)(?!\d)", re.ASCII)
_DATE = re.compile(r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})", re.ASCII)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +")
_LONGEST = 80


class Stamp(NamedTuple):
    form: str
    """In words. All the stamps of a file must have the same."""
    date: str
    """As written; empty if it has none."""
    seconds: float
    """Since the day's start, less the zone's offset."""
    turn_s: float = 0.0
    """After this long, a clock without a date starts again."""


DURATION, HOURS_MINUTES, MINUTES_SECONDS = "a duration", "hours and minutes", "minutes and seconds"
LOCAL_DATE, ZONED_DATE = "a date without a time zone", "a date with a time zone"


def parse_stamp(text: str, short_is_minutes: bool = False) -> Stamp | None:
    """`short_is_minutes` reads 05:30 as minutes and seconds."""
    if len(text) > _LONGEST:
        return None
    if span := _DURATION.fullmatch(text):
        days, hours, minutes = map(int, span.groups()[:3])
        return Stamp(
            DURATION, "", days * DAY_S + hours * 3600 + minutes * 60 + float(span[4].replace(",", "."))
        )
    found = _STAMP.fullmatch(_COMPACT.sub(r"\1 \2:\3:\4", text.replace("\u202f", " ")))
    if found is None:
        return Stamp(LOCAL_DATE, text, 0.0) if readings(text) else None
    hours, minutes, part = int(found["h"]), int(found["m"]), float(f"0.{found['part'] or found['ms'] or 0}")
    day = " ".join(filter(None, (found["date"], found["year"])))
    if found["s"] is None and (found["part"] or short_is_minutes):
        bare = not (day or found["half"] or found["zone"] or found["sign"])
        return Stamp(MINUTES_SECONDS, "", hours * 60 + minutes + part, 3600) if bare else None
    if hours > (12 if found["half"] else 24 if day else 9999) or (day and not readings(day)):
        return None
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"] in "Pp")
    seconds = hours * 3600 + minutes * 60 + int(found["s"] or 0) + part
    if found["sign"]:
        seconds -= int(found["sign"] + "1") * (int(found["zh"]) * 3600 + int(found["zm"] or 0) * 60)
    if not day:
        return Stamp("a time of day", "", seconds, DAY_S)
    if found["sign"] or found["zone"] in ("Z", "UTC", "GMT"):
        return Stamp(ZONED_DATE, day, seconds)
    return Stamp(f"a date in {found['zone']}" if found["zone"] else LOCAL_DATE, day, seconds)


@lru_cache(maxsize=64)
def readings(text: str) -> dict[str, int]:
    """The day's ordinal, by each order in which the text is a date. "" is the order of one that shows it."""
    orders: dict[str, tuple[int, ...]] = {}
    if found := _DATE.fullmatch(text):
        a, b, c = int(found[1]), int(found[3]), int(found[4])
        if len(found[1]) == 4:
            orders = {"": (a, b, c)}
        elif len(found[4]) in (2, 4):
            year = c if len(found[4]) == 4 else 2000 + c
            orders = {"day-first": (year, b, a), "month-first": (year, a, b)}
            if len(found[4]) == len(found[1]) == 2:
                orders["year-first"] = (2000 + a, b, c)
    elif re.fullmatch(r"(?:19|20)\d{6}", text, re.ASCII):
        orders = {"": (int(text[:4]), int(text[4:6]), int(text[6:]))}
    else:
        orders = _with_named_month(_WEEKDAY.sub("", text.lower()))
    days = {}
    for order, (year, month, day) in orders.items():
        try:
            days[order] = date(year, month, day).toordinal()
        except ValueError:
            continue
    return days


def _with_named_month(text: str) -> dict[str, tuple[int, ...]]:
    words, numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"[0-9]+", text)
    months = [n for n, name in enumerate(_MONTHS, 1) if len(words) == 1 and name.startswith(words[0])]
    if len(months) != 1 or len(numbers) != 2 or max(map(len, numbers)) > 4:
        return {}
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return {"": (int(year) + 2000 * (len(year) == 2), months[0], int(day))}
