"""Reads the numbers of one table: its decimal mark, units in cells, and instruments' markers."""

from __future__ import annotations

import math
import re

from hil.files.long_form import CLASH
from hil.files.stated_unit import StatedUnit, unit_called
from hil.files.table import show

_PLAIN = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(_PLAIN, re.ASCII)
_WITH_UNIT = re.compile(r"(.*[\d.])\s*([^\d\s.,][^\d\s]{0,15})")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’ \u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
"""Such as 1,250: a decimal in some countries, and over a thousand in others."""
_NO_VALUE = re.compile(
    r"[-+]?(?:nan(?:\(ind\))?|1[.,]#(?:q?nan|ind)0*)|#?n/?a|n\.a\.|null|none|undefined|no ?data|[-–—]",
    re.IGNORECASE,
)
_OUT_OF_RANGE = re.compile(
    r"[-+ ]*(?:inf(?:inity)?|∞|1[.,]#inf0*|o[. ]?[lfr]\.?|ov[lf]d?|ovr|ovrflw|(?:over|under)[-_ ]?"
    r"(?:range|load|flow)?|out of range|burnout|err(?:or)?|invalid)[-+ ]*|#[a-z/0]+[!?]|[-*#+]{2}[-*#+., ]*",
    re.IGNORECASE,
)
_REPEATED_DIGIT = re.compile(r"[-+]?([789])\1+[.,]\1+E\+0?9", re.IGNORECASE)
"""Such as 999.99E+9."""
_MARKER_SIZE = 1e30
"""SCPI's 9.9E+37 and 9.91E+37, and +99999.9E+99, are far beyond any value."""
_LONGEST = 400


class StoredNumber(str):
    """A number that was stored as one, so that its point is surely a decimal point."""


class ScaledNumber(StoredNumber):
    """A workbook's number whose format scales it, and names no unit. Its text is the likelier reading."""

    name = ""
    """Of its cell, such as B3."""
    stored: float
    divisor: float
    """By which the format's commas divide it."""
    suffix: str
    """Such as the k of 12.5k. Empty if there is none."""
    multiplier: float
    """What the suffix stands for."""

    def doubt(self, unit: StatedUnit) -> str | None:
        """Words for a number that can be read in two ways in a column of `unit`."""
        if not self.suffix:
            is_clear = unit.size >= self.divisor  # Watts that are shown as kW, under a heading in kW.
        elif self.divisor > 1:
            is_clear = self.multiplier == self.divisor and unit.size < 1e3  # 12.5k, under a heading in W.
        else:
            is_clear = self.multiplier == unit.size or unit.measure == "s"  # Of a time, "5m" is minutes.
        if is_clear:
            return None
        return (
            f"cell {self.name} holds {self.stored:.15g}, but its format shows "
            f"{self.stored / self.divisor:.15g}{self.suffix}, so its value in {unit.symbol} can be read in "
            f"two ways. Give the column the format General and values in {unit.symbol}, or put the whole "
            'unit in its format, as in 0.0," kW".'
        )


class UnsavedFormula(str):
    """Stands for a workbook's formula that has no saved result. Its text is the cell's name, such as B3."""


class BadCell(Exception):
    """Says what is wrong with a cell. The sheet adds where it is."""


class OutOfRange(Exception):
    """The cell holds an instrument's marker in place of a value."""


def unit_in_cell(cell: str) -> tuple[str, StatedUnit | None]:
    """The cell without its unit, and that unit."""
    found = _WITH_UNIT.fullmatch(cell[:_LONGEST])
    unit = found and unit_called(found[2])
    return (found[1], unit) if found and unit else (cell, None)


class Numbers:
    """A file has one decimal mark, and something must show that it is no thousands separator."""

    def __init__(self, decimal: str | None, comma_separated: bool, option: str) -> None:
        """`option` tells the user how to name the decimal mark."""
        self._comma_separated, self._option = comma_separated, option
        self._mark = (decimal, "the decimal mark was named as") if decimal else None
        self._is_decimal = self._groups = decimal is not None
        self._doubts: dict[int, tuple[int, str] | None] = {}
        """By column; None once a long number without a mark shows that the column groups no thousands."""

    def doubt(self) -> tuple[int, int, str] | None:
        """Once all is read: the column, line and problem of a number that can be read in two ways."""
        open_doubts = ((column, *doubt) for column, doubt in self._doubts.items() if doubt)
        return None if self._is_decimal else next(open_doubts, None)

    def read(self, cell: str, unit: StatedUnit, column: int, line: int) -> float | None:
        """In `unit`. None for a cell that is empty, or says that it has no value."""
        text, scale = cell, 1.0
        if not _NUMBER.fullmatch(text):
            text, stated = unit_in_cell(cell.replace("−", "-"))
            if not text or _NO_VALUE.fullmatch(text):
                return None
            if _OUT_OF_RANGE.fullmatch(text[:_LONGEST]):
                raise OutOfRange
            if stated and stated.measure != unit.measure:
                raise BadCell(
                    f"{show(cell)} is in {stated.symbol}, but is read as {unit.symbol}. Name another "
                    "column, or the key of its unit."
                )
            scale = stated.size / unit.size if stated else 1.0
            text = self._ungrouped(text, line)
            if not _NUMBER.fullmatch(text):
                raise BadCell(
                    "several series give this field at this time. Export one, by filtering on its tags."
                    if cell == CLASH
                    else f"{show(cell)} is not a number. Write it plainly, as in -1250.5."
                )
        elif self._groups and not isinstance(cell, StoredNumber):
            text = self._ungrouped(text, line)
        if not math.isfinite(value := float(text.replace(",", "."))):
            raise BadCell(f"{show(cell)} is too large. Correct it.")
        if abs(value) > 1e9 and (abs(value) >= _MARKER_SIZE or _REPEATED_DIGIT.fullmatch(text)):
            raise OutOfRange
        if isinstance(cell, StoredNumber):
            pass
        elif mark := "." if "." in text else "," if "," in text else "":
            self._see_mark(mark, text, column, line)
        elif cell.lstrip("+-0")[3:].isdigit():
            self._doubts[column] = None
        return value * scale

    def _ungrouped(self, text: str, line: int) -> str:
        if not (found := _THOUSANDS.fullmatch(text)):
            return text
        group, decimal = found.groups()
        if group in ".,":
            if decimal or text.count(group) > 1:  # Only one reading is left, for the whole file.
                self._agree("," if group == "." else ".", text, line)
                self._is_decimal = self._groups = True
            elif not (self._groups and self._mark and self._mark[0] != group):
                return text
        return text.replace(group, "")

    def _agree(self, mark: str, text: str, line: int) -> None:
        if self._mark is None:
            self._mark = mark, f"line {line} has"
        if mark != self._mark[0]:
            raise BadCell(
                f'{show(text)} has "{mark}", but {self._mark[1]} "{self._mark[0]}". Use either points or '
                f"commas for decimals. If the other one groups thousands, {self._option}"
            )

    def _see_mark(self, mark: str, text: str, column: int, line: int) -> None:
        self._agree(mark, text, line)
        if self._is_decimal:
            return
        self._is_decimal = (mark == "." and self._comma_separated) or not _DOUBTFUL.fullmatch(text)
        either = f"{show(text)} could be {text.replace(',', '.')} or {text.replace(mark, '')}"
        self._doubts.setdefault(column, (line, f"{either}, and no other number shows which: {self._option}"))
