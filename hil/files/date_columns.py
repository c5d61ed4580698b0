"""Dates given as numbers: in columns of year, month and day, as digits in a row, or as day numbers."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Protocol

from hil.files.sheet import Sheet, normalised
from hil.files.stamps import DAY_S, SPREADSHEET_EPOCH, readings
from hil.files.table import show

_HEADINGS = {
    "year": "year yr yyyy jahr",
    "month": "month mo mon monat",
    "day": "day dd dy day_of_month",
    "day of year": "doy day_of_year dayofyear julian_day",
    "date": "date datum date_utc date_local",
    "hour": "hour hr he hour_ending hour_beginning hour_of_day stunde",
    "period": "period settlement_period trading_period interval",
    "minute": "minute min",
    "second": "second sec sekunde",
}
_PARTS = {normalised(heading): part for part, headings in _HEADINGS.items() for heading in headings.split()}
DATE_HEADINGS = tuple(x for x, part in _PARTS.items() if part in ("year", "month", "date"))
_CLOCK_PARTS = ("hour", "period", "minute", "second")
_CALENDARS = (("year", "month", "day"), ("year", "day of year"), ("month", "day"))
_USUAL_YEAR = 2001
"""For a typical year, whose file names none. It has no leap day."""
_DAY_NUMBER = re.compile(r"[2-7](?:\d{4}(?:[.,](\d{0,20}))?|[.,]\d{1,4}(\d{0,20})[eE]\+?0*4)", re.ASCII)
"""From 1954 to 2119, with or without an exponent. Either group holds the decimals of the day."""
_WHOLE = re.compile(r"([0-9]{1,4})(?:[.,]0*)?")
_ROWS_TO_FIND_FORM = 200
_DIGITS = {
    "YYYYMMDDhh": r"((?:19|20)\d\d)(\d\d)(\d\d)([01]\d|2[0-4])()()()",
    "YYYYMMDDhhmm": r"((?:19|20)\d\d)(\d\d)(\d\d)([01]\d|2[0-4])([0-5]\d)()()",
    "YYYYMMDDhhmmss and a fraction": r"((?:19|20)\d\d)(\d\d)(\d\d)([01]\d|2[0-3])([0-5]\d)([0-5]\d)(\d{1,9})",
    # Before the year 20, these are as likely to be the seconds since 1970 of a real log.
    "YYMMDDhhmm": r"([2-4]\d)(\d\d)(\d\d)([01]\d|2[0-4])([0-5]\d)()()",
}
"""Dates and times without separators. The groups run from the year down to the fraction of a second."""
_EPOCH_LENGTHS = (10, 16, 19)
"""Of so many digits, such a date could also count s, µs or ns since 1970."""
_PERIODS_PER_DAY = (24, 48, 96, 144, 288, 1440)


class DateColumns(Protocol):
    positions: tuple[int, ...]

    def text(self, row: list[str]) -> str:
        """The row's date, with its time if it has one, as in ISO 8601."""


def part_of_time(heading: str) -> str | None:
    """Such as "year" or "hour"."""
    return _PARTS.get(normalised(heading))


def is_day_number(text: str) -> bool:
    return bool(_DAY_NUMBER.fullmatch(text))


def implied_columns(sheet: Sheet, clock_at: int | None) -> list[int]:
    """The columns that give the time by their headings alone. `clock_at` is a column of times of day."""
    parts = {part: at for at, x in reversed(list(enumerate(sheet.headings))) if (part := part_of_time(x))}
    calendar = next((each for each in (*_CALENDARS, ("date",)) if parts.keys() >= set(each)), ())
    if "hour" in parts:
        parts.pop("period", None)
    elif "period" not in parts:
        parts = {part: parts[part] for part in calendar}  # With no hour, "min" may well be a minimum.
    clock = [parts[part] for part in _CLOCK_PARTS if part in parts] if clock_at is None else [clock_at]
    return [*(parts[part] for part in calendar), *clock] if calendar else []


def find_date(sheet: Sheet, positions: Sequence[int], *, surely_dates: bool) -> DateColumns | None:
    """Among the columns of a timestamp. Without `surely_dates`, 45740 could as well be a count of seconds."""
    parts = {part_of_time(sheet.headings[at]): at for at in positions}
    for calendar in _CALENDARS:
        if parts.keys() >= set(calendar):
            return _Calendar(sheet, {part: parts[part] for part in calendar})
    first = sheet.first[positions[0]]
    if len(positions) >= 3 and re.fullmatch(r"(?:19|20)\d\d", first):
        return _Calendar(sheet, dict(zip(_CALENDARS[0], positions, strict=False)))
    if is_day_number(first):
        ahead = ("".join(row[positions[0] :][:1]) for row in sheet.rows_ahead())
        numbers = filter(None, map(_DAY_NUMBER.fullmatch, itertools.islice(ahead, _ROWS_TO_FIND_FORM)))
        decimals = max(len((number[1] or number[2] or "").rstrip("0")) for number in numbers)
        if surely_dates or decimals > 3 or "date" in normalised(sheet.headings[positions[0]]):
            return _DayNumbers(sheet, positions[0], decimals)
    return _find_digits(sheet, positions[0])


def _find_digits(sheet: Sheet, position: int) -> _Digits | None:
    first = sheet.first[position]
    if not any(_from_digits(first, form) for form in _DIGITS):
        return None
    ahead = ("".join(row[position:][:1]) for row in sheet.rows_ahead())
    cells = [cell for cell in itertools.islice(ahead, _ROWS_TO_FIND_FORM) if cell[:1].isdigit()]
    forms = [form for form in _DIGITS if all(_from_digits(cell, form) for cell in cells)]
    if not forms:
        return None
    form, days = forms[0], {(_from_digits(cell, forms[0]) or "")[:10] for cell in cells}
    is_stated = sheet.options.dates == "year-first" or form[:10].lower() in sheet.headings[position].lower()
    # A count since 1970 would not run through a day's end, from 23 to 00, with a date in every row.
    if not is_stated and len(first) in _EPOCH_LENGTHS and (len(days) == 1 or form == "YYMMDDhhmm"):
        raise sheet.error(
            f"{show(first)} could be {_from_digits(first, form)}, or could count since 1970, and no other "
            f"row shows which. For the date, add {sheet.options.option('dates', 'year-first')}; for the "
            f"count, write it as {first}.0.",
            position,
        )
    return _Digits(sheet, position, form)


def _from_digits(cell: str, form: str) -> str | None:
    """As in ISO 8601. None if the cell is no date and time of that form."""
    if not (found := re.fullmatch(_DIGITS[form], cell, re.ASCII)):
        return None
    year, month, day, hour, minute, second, fraction = found.groups()
    calendar = f"{year if len(year) == 4 else '20' + year}-{month}-{day}"
    clock = f"{hour}:{minute or '00'}:{second or '00'}" + (f".{fraction}" if fraction else "")
    return f"{calendar} {clock}" if readings(calendar) else None


def periods_of_day(sheet: Sheet, position: int) -> tuple[int, float]:
    """The number of a day's first period, and a period's length in seconds, as the first day shows them."""
    cells = ("".join(row[position:][:1]) for row in sheet.rows_ahead())
    last, first = 0, 1
    for number in (int(whole[1]) for whole in map(_WHOLE.fullmatch, cells) if whole):
        first = min(first, number)
        if number < last:
            break
        last = number
    if (count := last + 1 - first) not in _PERIODS_PER_DAY:
        raise sheet.error(
            f"its first day ends with period {last}, which does not show how long a period is. Give the time "
            f"between rows with {sheet.options.step_option}.",
            position,
        )
    sheet.note(f"{show(sheet.headings[position])} counts {count} a day, so each is {1440 // count} min long.")
    return first, DAY_S / count


class _Calendar:
    def __init__(self, sheet: Sheet, parts: dict[str, int]) -> None:
        self._sheet, self._parts, self.positions = sheet, parts, tuple(parts.values())
        if "year" not in parts:
            sheet.note(f"it names no year, so its dates are taken to be in {_USUAL_YEAR}.")

    def text(self, row: list[str]) -> str:
        try:
            given = {part: int(re.sub(r"[.,]0*$", "", row[at])) for part, at in self._parts.items()}
            year = given.get("year", _USUAL_YEAR)
            year += 2000 if year < 100 else 0
            if "day of year" not in given:
                return str(date(year, given["month"], given["day"]))
            if (day := date(year, 1, 1) + timedelta(given["day of year"] - 1)).year == year:
                return str(day)
        except (ValueError, OverflowError):
            pass
        found = ", ".join(f"{part} {show(row[at])}" for part, at in self._parts.items())
        raise self._sheet.error(f"{found} is no date. Correct it, or remove a row that holds no sample.")


class _Digits:
    """A date and time without separators, such as 2025033114."""

    def __init__(self, sheet: Sheet, position: int, form: str) -> None:
        self._sheet, self._form = sheet, form
        self.positions: tuple[int, ...] = (position,)
        sheet.note(f"its times are taken as {form}, so {sheet.first[position]} is {self.text(sheet.first)}.")

    def text(self, row: list[str]) -> str:
        if (text := _from_digits(cell := row[self.positions[0]], self._form)) is None:
            problem = f"{show(cell)} is no date of the form {self._form}, as the first row's is. Correct it."
            raise self._sheet.error(problem, self.positions[0])
        return text


class _DayNumbers:
    """Days since the end of 1899, with the time of day as their fraction."""

    def __init__(self, sheet: Sheet, position: int, decimals: int) -> None:
        self._sheet = sheet
        self.positions: tuple[int, ...] = (position,)
        # Five decimals resolve 0.864 s, so such times are rounded to seconds; eight or more, to milliseconds.
        self._digits = min(max(decimals - 5, 0), 3)
        sheet.note(
            f"its times are taken as a spreadsheet's day numbers, so {sheet.first[position]} is "
            f"{self.text(sheet.first)}."
        )

    def text(self, row: list[str]) -> str:
        if not is_day_number(cell := row[self.positions[0]]):
            problem = f"{show(cell)} is no day number, as the first row's time is. Write them all alike."
            raise self._sheet.error(problem, self.positions[0])
        seconds = round(float(cell.replace(",", ".")) * DAY_S, self._digits)
        moment = SPREADSHEET_EPOCH + timedelta(milliseconds=round(seconds * 1000))
        return str(moment).removesuffix(" 00:00:00")
