"""Reads a sheet's time, in seconds, and checks that it rises."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import Decimal

from hil.errors import InputError
from hil.files import stamps
from hil.files.columns import Column, find_column, headings_in, stated_units
from hil.files.date_columns import (
    DATE_HEADINGS,
    find_date,
    implied_columns,
    is_day_number,
    part_of_time,
    periods_of_day,
)
from hil.files.sheet import HeadingSearch, Sheet, TableOptions, normalised
from hil.files.stamps import Stamp, parse_stamp, readings
from hil.files.stated_unit import StatedUnit, unit_called
from hil.files.table import show

TIME_KEYS = ("time_s", "time_ms", "time_us", "time_ns", "time_min", "time_h", "timestamp")
_STAMP_HEADINGS = ("time", "datetime", "date_time", "time_stamp", "time_utc", "timestamp_utc")
"""Taken as `timestamp` where no key is found."""
_FRACTIONS = ("millisecond", "milliseconds", "ms", "msec", "microsecond", "microseconds")
_DATE_HEADING = re.compile(r"(?:date|datum|day)(?:_utc|_local)?")
_STATED_ORDERS = {"day-first": r"dd\Wmm\Wy", "month-first": r"mm\Wdd\Wy", "year-first": r"yy\Wmm\Wdd"}
"""As a heading shows them."""
_EPOCH = re.compile(r"\d{1,19}(?:[.,]\d{1,20})?(?:[eE]\+?\d\d?)?", re.ASCII)
_EPOCH_UNITS = {"s": 1, "ms": 10**3, "µs": 10**6, "ns": 10**9}
_EPOCH_S = (5 * 10**8, 5 * 10**9)
"""From 1985 to 2128. No two units overlap there."""
_HAS_FRACTION = re.compile(r":\d\d[.,]\d|:\d{3}")
_MILLISECOND, _SECOND = StatedUnit("ms", "s", 1e-3), StatedUnit("s", "s", 1.0)
_MINUTE, _HOUR = StatedUnit("min", "s", 60.0), StatedUnit("h", "s", 3600.0)
_DAY = StatedUnit("days", "s", stamps.DAY_S)
_LABVIEW = "X_Value"


def heading_search(
    mapping: Mapping[str, str], options: TableOptions, value_keys: Sequence[str], tag: str
) -> HeadingSearch:
    """The row of headings is known by the time's heading, or by the values' if the user gives `step_s`."""
    times = headings_in(mapping[key] for key in TIME_KEYS if key in mapping)
    others = [*value_keys, *headings_in(mapping.values())]
    if options.step_s is None:
        return HeadingSearch(times or [*TIME_KEYS, *_STAMP_HEADINGS, _LABVIEW], others, tag, DATE_HEADINGS)
    return HeadingSearch(others, (), tag, ("p", "q"), may_be_one_column=True)


def read_times(sheet: Sheet, mapping: Mapping[str, str]) -> Times | EvenTimes:
    if sheet.options.step_s is None:
        return Times(sheet, mapping)
    if named := [key for key in TIME_KEYS if key in mapping]:
        raise sheet.error(f"both {named[0]} and the time between rows are given. Keep one of them.")
    return EvenTimes(sheet, sheet.options.step_s)


class EvenTimes:
    """Rows follow each other at a step that the user gives, from zero."""

    positions: tuple[int, ...] = ()

    def __init__(self, sheet: Sheet, step_s: float) -> None:
        self._sheet, self._step_s, self._line = sheet, step_s, sheet.last_heading_line
        self._rows: Counter[str | None] = Counter()

    def read(self, row: list[str], owner: str | None = None) -> float:
        if self._sheet.line > self._line + 1:
            self._sheet.count("blank rows take no time (write NaN for a missing value); rows after one")
        self._line = self._sheet.line
        self._rows[owner] += 1
        return round((self._rows[owner] - 1) * self._step_s, 9)

    def seconds_at(self, text: str) -> float | None:
        return None


class Times:
    """Timestamps count from the first row; numbers and durations from zero."""

    def __init__(self, sheet: Sheet, mapping: Mapping[str, str]) -> None:
        self._sheet = sheet
        self._column = column = self._find(mapping)
        heading_line, sheet.line = sheet.line, sheet.first_line
        for at in column.positions:
            sheet.cell(sheet.first, at)
        surely_dates = "timestamp" in mapping or len(column.positions) > 1
        self._date = None if column.unit else find_date(sheet, column.positions, surely_dates=surely_dates)
        leading = self._date.positions if self._date else column.positions[:1]
        self._texts, self._fractions = [leading[0]], {}
        self._numbered_from_s = 0.0
        """What the fractions add up to at the start of a day. Periods are mostly numbered from 1."""
        for at in (at for at in column.positions if at not in leading):
            if column.unit is None and not re.fullmatch(r"[\d.,]*", sheet.first[at]):
                self._texts.append(at)
            else:
                self._fractions[at] = self._fraction_unit(at)
        if len(self._texts) > 1 and readings(sheet.first[self._texts[1]]):
            self._texts.reverse()
        headings = " ".join(sheet.headings[at] + sheet.units[at] for at in self._texts).lower()
        self._short_is_minutes = "m:s" in headings and "h:m" not in headings
        self._order = sheet.options.dates
        self._epoch: tuple[Decimal, int] | None = None
        self._first: Stamp | None = None
        self._last: dict[str | None, float] = {}
        self._turns: dict[str | None, int] = {}
        self._study(len(column.positions) == 1)
        sheet.line = heading_line
        self.position = self._texts[-1]
        self.positions = tuple(dict.fromkeys((*leading, *self._texts, *self._fractions)))

    def seconds_at(self, text: str) -> float | None:
        """The time that `read` would give a row with this timestamp. None if the two cannot be compared."""
        first, stamp = self._first, parse_stamp(text, self._short_is_minutes)
        if self._epoch:
            since_1970 = float(self._epoch[0] / self._epoch[1])
            first = Stamp(stamps.ZONED_DATE, "1970-01-01", since_1970)
        if first is None or stamp is None or stamp.form != first.form:
            return None
        if stamp.form == stamps.DURATION:
            return stamp.seconds
        seconds = stamp.seconds - first.seconds - self._first_fraction + self._numbered_from_s
        if not stamp.date:
            return round(seconds % stamp.turn_s if seconds < 0 else seconds, 6)
        days = readings(stamp.date)
        if (day := days.get("", days.get(self._order or ""))) is None:
            return None
        return round(seconds + (day - self._day(first.date)) * stamps.DAY_S, 6)

    def read(self, row: list[str], owner: str | None = None) -> float:
        """Each owner's times must rise."""
        for at in self.positions:
            self._sheet.cell(row, at)
        if not row[self.position]:
            raise self._missing(self.position)
        fraction = sum(self._fraction(row, at, unit) for at, unit in self._fractions.items())
        if self._first is not None:
            time_s = round(self._since_first(row, self._first, fraction, owner), 6)
        elif self._epoch is not None:
            time_s = round(self._since_epoch(row, *self._epoch) + fraction - self._first_fraction, 9)
        else:
            assert self._column.unit is not None
            time_s = self._seconds(row, self.position, self._column.unit) + fraction
        if (last := self._last.get(owner)) is not None and time_s <= last:
            raise self._not_rising(time_s, last, owner)
        self._last[owner] = time_s
        return time_s

    def _find(self, mapping: Mapping[str, str]) -> Column:
        sheet = self._sheet
        if column := find_column(sheet, TIME_KEYS, mapping):
            return column
        if (at := sheet.find(_LABVIEW)) is not None:
            return Column("time_s", (at,), (1,), _SECOND)
        at = next((at for at in map(sheet.find, _STAMP_HEADINGS) if at is not None), None)
        positions = [] if at is None else [at]
        if at is None:
            positions = implied_columns(sheet, None)
        elif self._lacks_date(at) and (dated := implied_columns(sheet, at)):
            # A date in words is joined later, wherever it stands.
            positions = dated if len(dated) > 2 or is_day_number(sheet.first[dated[0]]) else positions
        if not positions:
            raise sheet.error(
                f"no column gives the time. Name one of {', '.join(TIME_KEYS)}; or give the time between "
                f"rows with {sheet.options.step_option}."
            )
        if len(positions) > 1:
            sheet.note(f"the time is read from {' + '.join(show(sheet.headings[at]) for at in positions)}.")
        return Column("timestamp", tuple(positions), (1,) * len(positions), None)

    def _lacks_date(self, at: int) -> bool:
        stamp = parse_stamp(cell := self._sheet.first[at])
        return stamp.turn_s == stamps.DAY_S if stamp else self._is_share_of_day(at, cell)

    def _is_share_of_day(self, at: int, cell: str) -> bool:
        """A spreadsheet's time of day, saved without its format."""
        return normalised(self._sheet.headings[at]) == "time" and bool(re.fullmatch(r"0(?:[.,]\d+)?", cell))

    def _study(self, alone: bool) -> None:
        """Learns the form of the times from the first row."""
        sheet, unit = self._sheet, self._column.unit
        text = self._text(sheet.first)
        stamp, epoch = parse_stamp(text, self._short_is_minutes), _epoch_unit(text)
        if unit is None and epoch:
            self._epoch = Decimal(text.replace(",", ".")), _EPOCH_UNITS[epoch]
            sheet.note(f"its times are taken as {epoch} since 1970, and count from the first row.")
        elif stamp and (unit is None or stamp.form == stamps.DURATION):
            self._first = stamp
            if stamp.date:
                self._settle_order(stamp.date)
            if alone and stamp.form != stamps.DURATION:
                self._join_neighbours(text, stamp)
            if stamp.form == stamps.MINUTES_SECONDS or re.fullmatch(r"\d+:\d\d", text):
                meaning = stamp.form if stamp.form == stamps.MINUTES_SECONDS else stamps.HOURS_MINUTES
                sheet.note(f"times such as {show(text)} are read as {meaning}.")
        elif unit is None:
            if text:
                raise self._unreadable(text)
        elif (stamp and not text.isdigit()) or (epoch and unit.size * _EPOCH_UNITS[epoch] > 2):
            kind = f"counts {epoch} since 1970" if epoch else f"is {stamp and stamp.form}"
            option = sheet.options.column("timestamp", sheet.headings[self._texts[0]])
            raise sheet.error(
                f"{show(text)} {kind}, but {self._column.key} is in {unit.symbol}. Name it with {option}.",
                self._texts[0],
            )
        elif epoch and unit.symbol != epoch:
            sheet.note(
                f"its times are read as {unit.symbol}; if they count {epoch} since 1970, name them timestamp."
            )
        self._first_fraction = sum(self._fraction(sheet.first, at, x) for at, x in self._fractions.items())

    def _join_neighbours(self, text: str, stamp: Stamp) -> None:
        """A date or milliseconds beside a time are part of it, though the user did not name them."""
        sheet, before = self._sheet, len(self._texts) + len(self._fractions)
        for at, heading in enumerate(sheet.headings):
            name, cell = normalised(heading), sheet.first[at]
            if self._is_date(at) and not stamp.date and len(self._texts) == 1:
                if dated := parse_stamp(f"{cell} {text}"):
                    self._texts, self._first = [at, *self._texts], dated
            elif (
                name in _FRACTIONS
                and cell.isdigit()
                and not _HAS_FRACTION.search(text)
                and not self._fractions
            ):
                self._fractions[at] = self._fraction_unit(at)
        if len(joined := [*self._texts, *self._fractions]) > before:
            sheet.note(f"the time is read from {' + '.join(show(sheet.headings[at]) for at in joined)}.")

    def _is_date(self, at: int) -> bool:
        """By its heading, or by standing just before the time."""
        sheet = self._sheet
        beside = at + 1 == self._column.position and not sheet.first[at].isdigit()
        return bool(
            (beside or _DATE_HEADING.fullmatch(normalised(sheet.headings[at]))) and readings(sheet.first[at])
        )

    def _text(self, row: list[str]) -> str:
        texts = [row[at] for at in self._texts]
        if self._date:
            texts[0] = self._date.text(row)
        return " ".join(texts)

    def _fraction_unit(self, at: int) -> StatedUnit:
        sheet = self._sheet
        if stated := stated_units(sheet, at, of_time=True):
            return stated[0]
        if (part := part_of_time(sheet.headings[at])) == "period":
            first, length_s = periods_of_day(sheet, at)
            self._numbered_from_s = first * length_s
            return StatedUnit("periods", "s", length_s)
        if self._date and self._is_share_of_day(at, sheet.first[at]):
            return _DAY
        clock = {"hour": _HOUR, "minute": _MINUTE, "second": _SECOND}
        if self._date and len(self._date.positions) > 1 and part is None and len(self._texts) == 1:
            # After year, month and day come hour, minute and second, whatever their headings.
            return [*clock.values(), _MILLISECOND][min(len(self._fractions), len(clock))]
        return clock.get(part or "", _MILLISECOND)

    def _fraction(self, row: list[str], at: int, unit: StatedUnit) -> float:
        seconds = self._seconds(row, at, unit)
        if unit.size < 1 and not 0 <= seconds < 1:
            problem = f"{show(row[at])} {unit.symbol} is no part of a second. Name the time's columns anew."
            raise self._sheet.error(problem, at)
        return seconds

    def _seconds(self, row: list[str], at: int, unit: StatedUnit) -> float:
        if (value := self._sheet.number(row, at, unit)) is None:
            raise self._missing(at)
        if unit is _DAY:
            return round(value * unit.size, 3)
        return value * unit.size if unit.size >= 1 else value / round(1 / unit.size)

    def _since_epoch(self, row: list[str], first: Decimal, per_second: int) -> float:
        text = row[self.position]
        if _EPOCH_UNITS.get(_epoch_unit(text) or "") != per_second:
            problem = f"{show(text)} does not count as the first row's time does. Write them all alike."
            raise self._sheet.error(problem, self.position)
        return float((Decimal(text.replace(",", ".")) - first) / per_second)

    def _since_first(self, row: list[str], first: Stamp, fraction: float, owner: str | None) -> float:
        text = self._text(row)
        if (stamp := parse_stamp(text, self._short_is_minutes)) is None:
            raise self._unreadable(text)
        if stamp.form != first.form:
            raise self._sheet.error(
                f"{show(text)} is {stamp.form}, but the first row has {first.form}. Write them all alike.",
                self.position,
            )
        if fraction and stamp.seconds % 1:
            problem = f"{show(text)} has a fraction of a second, and so has another column. Keep one of them."
            raise self._sheet.error(problem, self.position)
        if stamp.form == stamps.DURATION:
            return stamp.seconds + fraction
        seconds = stamp.seconds - first.seconds + fraction - self._first_fraction
        if stamp.date != first.date:
            self._settle_order(first.date)
            return seconds + (self._day(stamp.date) - self._day(first.date)) * stamps.DAY_S
        if not (turn_s := stamp.turn_s):
            return seconds
        turns = self._turns.get(owner, 0)
        if seconds + turns * turn_s < self._last.get(owner, 0.0) - turn_s / 2:
            turns = self._turns[owner] = turns + 1
            what = "midnight" if turn_s == stamps.DAY_S else "a full hour"
            self._sheet.count(f"times that fall back are taken to have passed {what}")
        return seconds + turns * turn_s

    def _settle_order(self, text: str) -> None:
        """03/04/2025 needs the user's word, or another date that has one reading."""
        if self._order or "" in (orders := set(readings(text))):
            return
        if "." in text and "day-first" in orders:
            orders = {"day-first"}
        heading = self._sheet.headings[self._texts[0]].lower()
        orders = {x for x in orders if re.search(_STATED_ORDERS[x], heading)} or orders
        at = self._texts[0]
        for row in self._sheet.rows_ahead() if len(orders) > 1 else ():
            if (stamp := parse_stamp("".join(row[at : at + 1]))) and (
                left := orders & readings(stamp.date).keys()
            ):
                orders = left
            if len(orders) == 1:
                break
        if len(orders) > 1:
            raise self._sheet.error(
                f"{show(text)} is not a date that can be read in only one way, and no other row shows which. "
                f"Add {self._sheet.options.option('dates', *sorted(orders))}.",
                self._texts[0],
            )
        (self._order,) = orders

    def _day(self, text: str) -> int:
        days = readings(text)
        if (day := days.get("", days.get(self._order or ""))) is None:
            problem = f"{show(text)} is no date in the order {self._order or 'of the first row'}. Correct it."
            raise self._sheet.error(problem, self._texts[0])
        return day

    def _missing(self, at: int) -> InputError:
        return self._sheet.error("the time is missing. Add it, or remove the row.", at)

    def _unreadable(self, text: str) -> InputError:
        sheet, at = self._sheet, self._texts[-1]
        if self._first is None and re.fullmatch(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?", text):
            stated = stated_units(sheet, at, of_time=True)
            keys = [k for k in TIME_KEYS if (unit := unit_called(k[5:])) and all(map(unit.agrees, stated))]
            advice = (
                f"If it counts from a start, name its unit, as in "
                f"{sheet.options.column(next(iter(keys), 'time_s'), sheet.headings[at])}"
                + (f"; the others are {', '.join(keys[1:])}." if keys[1:] else ".")
            )
            if is_day_number(text):
                named = sheet.options.column("timestamp", sheet.headings[at])
                advice = f"If it is a spreadsheet's day number, say so with {named}. {advice}"
        else:
            advice = (
                "Write it as 2025-03-31 14:05:00.25 or 14:05:00.25, or remove a row that holds no sample."
            )
        return sheet.error(f"{show(text)} is not a timestamp. {advice}", at)

    def _not_rising(self, time_s: float, last: float, owner: str | None) -> InputError:
        first, options, headings = self._first, self._sheet.options, self._sheet.headings
        if time_s == last:
            advice = (
                "Write times with enough decimals to tell them apart, join a column of milliseconds with "
                f"{options.column('timestamp', 'TIME+MS')}, or remove a repeated row."
            )
            if owner is None:
                advice += (
                    f" If the rows are of several inverters, add {options.column('inverter', 'HEADING')}."
                )
        elif first and first.turn_s:
            advice = (
                f"If it is of a later day, join the date with {options.column('timestamp', 'DATE+TIME')}; "
                "on a 12-hour clock, add AM and PM. Otherwise sort the rows by time."
            )
        elif first and first.form == stamps.LOCAL_DATE and last - time_s <= 3600:
            advice = "If the clocks were put back, export the times in UTC. Otherwise sort the rows by time."
        elif self._column.unit and (dates := [x for at, x in enumerate(headings) if self._is_date(at)]):
            option = options.column("timestamp", f"{dates[0]}+{headings[self.position]}")
            advice = f"If it starts again each day, write {option}. Otherwise sort the rows by time."
        else:
            advice = "Sort the rows by time; or, if the clock started again, split the file there."
        whose = f"{owner}'s" if owner else "the"
        return self._sheet.error(
            f"the time {time_s:.15g} s is not after {whose} row before, at {last:.15g} s. {advice}"
        )


def _epoch_unit(text: str) -> str | None:
    if not _EPOCH.fullmatch(text):
        return None
    value = float(text.replace(",", "."))
    return next((x for x, size in _EPOCH_UNITS.items() if _EPOCH_S[0] <= value / size < _EPOCH_S[1]), None)
