"""Reads a sheet's time, in seconds, and checks that it rises."""

from __future__ import annotations

import re
from collections.abc import Mapping
from decimal import Decimal

from hil.errors import InputError
from hil.files import stamps
from hil.files.columns import Column, find_column, headings_in, stated_units
from hil.files.sheet import Sheet, normalised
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
_MILLISECOND = StatedUnit("ms", "s", 1e-3)


def time_headings(mapping: Mapping[str, str]) -> list[str]:
    """The headings by which the row of headings is known."""
    return headings_in(mapping[key] for key in TIME_KEYS if key in mapping) or [*TIME_KEYS, *_STAMP_HEADINGS]


class Times:
    """Timestamps count from the first row; numbers and durations from zero."""

    def __init__(self, sheet: Sheet, mapping: Mapping[str, str]) -> None:
        self._sheet = sheet
        self._column = column = self._find(mapping)
        self._texts, self._fractions = [column.position], {}
        for at in column.positions[1:]:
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
        heading_line, sheet.line = sheet.line, sheet.first_line
        self._study(len(column.positions) == 1)
        sheet.line = heading_line
        self.position = self._texts[-1]
        self.positions = (*self._texts, *self._fractions)

    def read(self, row: list[str], owner: str | None = None) -> float:
        """Each owner's times must rise."""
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
        for heading in _STAMP_HEADINGS:
            if (at := sheet.find(heading)) is not None:
                return Column("timestamp", (at,), (1,), None)
        raise sheet.error(f"no column gives the time. Name one of {', '.join(TIME_KEYS)}.")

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
        return " ".join(row[at] for at in self._texts)

    def _fraction_unit(self, at: int) -> StatedUnit:
        return next(iter(stated_units(self._sheet, at, of_time=True)), _MILLISECOND)

    def _fraction(self, row: list[str], at: int, unit: StatedUnit) -> float:
        seconds = self._seconds(row, at, unit)
        if unit.size < 1 and not 0 <= seconds < 1:
            problem = f"{show(row[at])} {unit.symbol} is no part of a second. Name the time's columns anew."
            raise self._sheet.error(problem, at)
        return seconds

    def _seconds(self, row: list[str], at: int, unit: StatedUnit) -> float:
        if (value := self._sheet.number(row, at, unit)) is None:
            raise self._missing(at)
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
            if re.match(r"[3-5]\d{4}(?!\d)", text):
                advice = f"If it is a spreadsheet's day, format the column as date and time. {advice}"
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
