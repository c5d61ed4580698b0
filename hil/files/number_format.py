"""Turns a workbook's number into text, with the unit, scale or date that its number format shows."""

from __future__ import annotations

import operator
import re
from dataclasses import dataclass
from datetime import datetime, timedelta

from hil.files.cells import ScaledNumber, StoredNumber
from hil.files.stamps import SPREADSHEET_EPOCH
from hil.files.stated_unit import unit_called, unit_in_heading

BUILT_IN = {9: "0%", 10: "0.00%", 46: "[h]:mm:ss"} | dict.fromkeys(
    (*range(14, 23), *range(27, 37), 45, 47, *range(50, 59)), "yyyy-mm-dd hh:mm:ss"
)
"""The formats that a workbook names only by number. The others of these show a number as it is."""
_LONGEST_CODE = 255
_PIECE = re.compile(r'"[^"]*"?|\[[^\]]*\]|[\\_*].|general|e[-+]|.', re.IGNORECASE | re.DOTALL)
_CONDITION = re.compile(r"\[\s*(<=|>=|<>|<|>|=)\s*([-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d{1,3})?)\s*\]")
_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}
_SCALING_COMMAS = re.compile(r"[0#?](,+)(?![,0#?])")
_MULTIPLIERS = (
    dict.fromkeys(("k", "tsd", "thousand"), 1e3)
    | dict.fromkeys(("m", "mio", "mn", "million"), 1e6)
    | dict.fromkeys(("g", "mrd", "bn", "billion"), 1e9)
)
_LONGEST_CLOCK_DAYS = 400
"""A smaller number is a reading of a clock that may have passed 24 hours, and no date in 1900."""


@dataclass(frozen=True)
class _Section:
    """The part of a format, between semicolons, that serves some of the numbers."""

    condition: tuple[str, float] | None
    is_time: bool
    is_duration: bool
    is_percent: bool
    divisor: float
    unit: str
    suffix: str
    """One of the multipliers, as it is written; or empty."""

    def applies(self, value: float) -> bool:
        return self.condition is None or _COMPARE.get(self.condition[0], operator.ne)(
            value, self.condition[1]
        )


class NumberFormat:
    def __init__(self, code: str, epoch: datetime = SPREADSHEET_EPOCH) -> None:
        self._epoch = epoch
        sections: list[list[str]] = [[]]
        for piece in _PIECE.findall(code[:_LONGEST_CODE]):
            if piece == ";":
                sections.append([])
            else:
                sections[-1].append(piece)
        self._sections = [_section(pieces) for pieces in sections[:3]]
        self._has_conditions = any(section.condition for section in self._sections)

    def text(self, value: float) -> str:
        section = self._section_for(value)
        if section.is_time and value >= 0:
            return self._time(value, section.is_duration)
        # 12500 shown as "12.5k" is still 12500.
        shown = value * 100 if section.is_percent else value if section.suffix else value / section.divisor
        digits = str(value) if shown == value else f"{shown:.15g}"
        if section.unit or not value or (section.divisor == 1 and not section.suffix):
            return StoredNumber(f"{digits} {section.unit}" if section.unit else digits)
        number = ScaledNumber(digits)
        number.stored, number.divisor, number.suffix = value, section.divisor, section.suffix
        number.multiplier = _MULTIPLIERS.get(section.suffix.lower(), 1.0)
        return number

    def _section_for(self, value: float) -> _Section:
        first, *others = self._sections
        if self._has_conditions:
            return next((section for section in self._sections if section.applies(value)), first)
        # The second section is for negative numbers. If it only adds a colour or a sign, the unit still
        # holds.
        return others[0] if value < 0 and others and others[0].unit else first

    def _time(self, days: float, is_duration: bool) -> str:
        try:
            span = timedelta(milliseconds=round(days * 86_400_000))
            moment = self._epoch + span
        except OverflowError:
            return "#VALUE!"
        clock = str(span - timedelta(span.days))
        if is_duration:
            return f"{span.days} days {clock}"
        if days < _LONGEST_CLOCK_DAYS:
            return f"{span // timedelta(hours=1):02}:{clock.partition(':')[2]}"
        return str(moment).removesuffix(" 00:00:00")


def _section(pieces: list[str]) -> _Section:
    condition, pattern, label = None, "", ""
    for piece in pieces:
        if found := _CONDITION.fullmatch(piece):
            condition = found[1], float(found[2])
        elif piece.startswith("[$"):  # A currency's sign, which may be any text, and then a locale.
            label += piece[2:-1].partition("-")[0]
        elif piece[0] in '"\\':
            label += piece[1:].removesuffix('"')
        elif re.fullmatch(r"(?i)\[(h+|m+|s+)\]", piece):
            pattern += piece.lower()
        elif piece.lower() == "general":
            pattern += "0"
        elif len(piece) == 1:
            pattern += piece.lower()
            label += piece if piece.isalpha() else ""
    is_time = bool(
        re.search("[dmyhs]", pattern) and not re.search("[0#?]", re.sub(r"s\]?[.,]0+", "", pattern))
    )
    label = label.strip(" ()+-−")
    unit = unit_called(label) or unit_in_heading(f"({label})", of_time=False)
    commas = sum(map(len, _SCALING_COMMAS.findall(pattern)))
    suffix = label.rstrip(".") if label.lower().rstrip(".") in _MULTIPLIERS else ""
    is_percent = "%" in pattern
    symbol = "%" if is_percent else unit.symbol if unit else ""
    return _Section(condition, is_time, "[" in pattern, is_percent, 1000.0 ** min(commas, 5), symbol, suffix)
