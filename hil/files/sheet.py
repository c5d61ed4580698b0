"""Streams a table from a CSV file or a workbook, as spreadsheets and loggers save it.

The separator, the decimal mark, the encoding, title rows and a row of units are found out. What is
skipped is counted in a note. Whatever could be read in two ways is refused, with its line and value.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from hil.errors import InputError
from hil.files import long_form
from hil.files.cells import BadCell, Numbers, OutOfRange, ScaledNumber, UnsavedFormula, unit_in_cell
from hil.files.csv_text import CsvText
from hil.files.headings import (
    DECIMAL_MARKS,
    REMARK,
    REMARKS,
    HeadingSearch,
    RawTable,
    Rows,
    TableOptions,
    normalised,
)
from hil.files.stated_unit import StatedUnit, unit_called
from hil.files.table import show, suggest
from hil.files.workbook import is_workbook, open_workbook

__all__ = ["REMARKS", "HeadingSearch", "Sheet", "TableOptions", "normalised", "open_sheet"]

_MOST_UNIT_ROWS = 3
_VALUE = re.compile(r"^[-+−.,]?\d|\d:\d")
_UNIT_HEADING = re.compile(r"(?:.*_)?(?:units?|uom|einheit)|unit_of_measure(?:ment)?")


@contextmanager
def open_sheet(
    path: Path, limit_bytes: int, search: HeadingSearch, options: TableOptions, notes: list[str]
) -> Iterator[Sheet]:
    """`limit_bytes` is for text; workbooks have their own. `notes` is complete once the block ends."""
    note = partial(_note, path, notes)
    with ExitStack() as stack:
        if is_workbook(path):
            found = stack.enter_context(open_workbook(path, search, options, note))
        else:
            found = CsvText(path, limit_bytes, options, note).find(search)
        if is_long := long_form.MARKS.issubset(found.headings):
            tag = next(
                (heading for heading in found.headings if normalised(heading) == normalised(search.tag)), None
            )
            table = long_form.LongForm(found.place, found.headings, _filled(found, found.line + 1), tag)
            stack.enter_context(closing(table))
            found = replace(found, headings=table.headings, rows=table.rows)
        sheet = Sheet(path, found, options, notes, is_long_form=is_long)
        yield sheet
        sheet.finish()


def _note(path: Path, notes: list[str], sentence: str) -> None:
    if (note := f"{path.name}: {sentence}") not in notes:
        notes.append(note)


def _is_value(cell: str) -> bool:
    return isinstance(cell, UnsavedFormula) or bool(_VALUE.search(cell))


def _is_row_of_units(cells: Sequence[str], width: int) -> bool:
    return len(cells) <= width and 2 * sum(bool(unit_called(cell)) for cell in cells) > sum(map(bool, cells))


def _filled(found: RawTable, first_line: int) -> Rows:
    for line, cells in found.rows():
        if line >= first_line and any(cells) and not REMARK.match(cells[0]):
            yield line, cells


class Sheet:
    def __init__(
        self, path: Path, found: RawTable, options: TableOptions, notes: list[str], *, is_long_form: bool
    ) -> None:
        self.path, self.options, self.notes, self.is_long_form = path, options, notes, is_long_form
        self.note = partial(_note, path, notes)
        self.line, self.headings, self._found = found.line, found.headings, found
        """`line` is the number of the line last read."""
        self.units = [""] * len(self.headings)
        """By column: what the row of units says, if there is one."""
        self.last_heading_line = found.line
        """That of the headings, or of the last row of units under them."""
        self.first_line, self.first = self._find_values()
        """`first` is the first row of values."""
        if not any(self.units) and _is_row_of_units(found.above, len(self.headings)):
            self.units[: len(found.above)] = found.above
        self._unit_columns = [
            at for at, x in enumerate(self.headings) if _UNIT_HEADING.fullmatch(normalised(x))
        ]
        self._counts: dict[str, list[int]] = {}
        self._positions: dict[str, list[int]] = {}
        for at, heading in enumerate(self.headings):
            unit = unit_called(self.units[at]) or unit_in_cell(self.first[at])[1]
            for name in {normalised(heading), normalised(f"{heading} {unit.symbol}" if unit else heading)}:
                self._positions.setdefault(name, []).append(at)
        option = f"add {options.option('decimal', *DECIMAL_MARKS)}."
        self._numbers = Numbers(DECIMAL_MARKS.get(options.decimal or ""), found.separator == ",", option)

    def progress(self) -> tuple[float, float]:
        return self._found.progress()

    def garbled(self) -> str:
        return self.options.garbled(self.headings) if self._found.separator else ""

    def error(self, problem: str, column: int | None = None) -> InputError:
        place = "" if column is None else f", column {show(self.headings[column])}"
        return InputError(f"{self._found.place} {self.line}{place}: {problem}")

    def count(self, what: str) -> None:
        """The note on `what` tells how often it was met, and where first."""
        self._counts.setdefault(what, [0, self.line])[0] += 1

    def find(self, heading: str) -> int | None:
        """The position of a column. An exact heading goes before a loose match."""
        alike = self._positions.get(normalised(heading), [])
        found = [at for at in alike if self.headings[at] == heading] or alike
        if len(found) > 1:
            raise self.error(f"two columns are called {show(heading)}. Rename one.")
        return found[0] if found else None

    def unknown(self, heading: str) -> InputError:
        advice = suggest(heading, self.headings) + self.garbled()
        return self.error(f"no column is called {show(heading)}. {advice}")

    def rows(self) -> Iterator[list[str]]:
        """Each row of values, with one cell per heading."""
        width, remarked = len(self.headings), normalised(self.headings[-1]) in REMARKS
        for line, cells in self._values():
            self.line = line
            if remarked and len(cells) == width - 1:
                cells = [*cells, ""]
            if len(cells) < width or any(cells[width:]):
                raise self._misshapen(cells)
            if cells[:width] == self.headings:
                self.count("rows that repeat the headings are skipped")
            elif cells[:width] != self.units:
                yield cells[:width]

    def finish(self) -> None:
        """Refuses a number that could still be read in two ways, and adds the notes on what was counted."""
        if doubt := self._numbers.doubt():
            column, self.line, problem = doubt
            raise self.error(problem, column)
        for what, (count, line) in self._counts.items():
            self.note(f"{what}: {count:,}, first on line {line}.")

    def rows_ahead(self) -> Iterator[list[str]]:
        """Read afresh, and unchecked."""
        return (cells for _, cells in self._values())

    def cell(self, row: list[str], column: int) -> str:
        """For a cell whose content matters. Other columns may hold formulas with no result."""
        if isinstance(cell := row[column], UnsavedFormula):
            raise self.error(
                f"cell {cell} holds a formula, but the program that wrote the file saved no result for it. "
                "Open the workbook in Excel or LibreOffice, let it recalculate, and save it; or write "
                "values.",
                column,
            )
        return cell

    def number(self, row: list[str], column: int, unit: StatedUnit) -> float | None:
        """In `unit`. None for a cell without a value."""
        cell = self._with_unit(row, column, unit) if self._unit_columns else self.cell(row, column)
        if isinstance(scaled := row[column], ScaledNumber):
            if doubt := scaled.doubt(unit_in_cell(cell)[1] or unit):
                raise self.error(doubt, column)
            if not scaled.suffix:
                self.count(f"numbers whose format divides them by {scaled.divisor:,.0f} are read as shown")
        try:
            return self._numbers.read(cell, unit, column, self.line)
        except OutOfRange:
            self.count("cells that mark an over-range or an error are taken to have no value")
            return None
        except BadCell as problem:
            raise self.error(str(problem), column) from None

    def _with_unit(self, row: list[str], column: int, unit: StatedUnit) -> str:
        """A column of units speaks for the one before it; a sole one, for any that it could be about."""
        cell, places = self.cell(row, column), self._unit_columns
        at = column + 1 if column + 1 in places or len(places) > 1 else places[0]
        stated = unit_called(self.cell(row, at)) if at in places else None
        if stated is None or not cell[-1:].isdigit():
            return cell
        fits = stated.measure == unit.measure or (
            unit.measure != "s" and (at == column + 1 or stated.is_energy)
        )
        return type(cell)(f"{cell} {stated.symbol}") if fits else cell

    def _values(self) -> Rows:
        return _filled(self._found, 0 if self.is_long_form else self.first_line)

    def _misshapen(self, cells: list[str]) -> InputError:
        if len(cells) < len(self.headings):
            remedy = "Complete the row, or remove it."
        elif self._found.separator == ",":
            remedy = "If its numbers hold commas, write decimal points, or separate the cells by semicolons."
        else:
            remedy = "Give every column a heading."
        return self.error(
            f"the row {show(self._found.separator.join(cells))} has {len(cells)} cells, under "
            f"{len(self.headings)} headings. {remedy}"
        )

    def _find_values(self) -> tuple[int, list[str]]:
        """Reads what lies between the headings and the values."""
        width = len(self.headings)
        for index, (line, row) in enumerate(_filled(self._found, self._found.line + 1)):
            cells = (row + [""] * width)[:width]
            if index == _MOST_UNIT_ROWS or self.is_long_form or any(map(_is_value, cells)):
                return line, cells
            if not any(self.units) and any(map(unit_called, cells)):
                self.units = cells
            elif self.options.step_s:  # A row such as "NaN" takes its time too, so none is skipped.
                return line, cells
            else:
                self.note(f"line {line} holds no values, and is skipped.")
            self.last_heading_line = line
        raise self.error("there are no rows below the headings. Check that the file is complete.")
