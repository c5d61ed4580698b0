"""LabVIEW's measurement files (.lvm), whose headers give the rows' times and divide them into segments."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal, InvalidOperation

from hil.errors import InputError
from hil.files.cells import StoredNumber
from hil.files.headings import RawTable, Rows
from hil.files.table import show

FIRST_WORDS = "LabVIEW Measurement"
_TIME_HEADING, _HEADER_END = "X_Value", "***End_of_Header***"
_HEADER_STARTS = ("Notes", "Channels", "Test_Name", "Test_Series", "Test_Number", "UUT_Name")


def with_times(table: RawTable, above: Sequence[list[str]], note: Callable[[str], None]) -> RawTable:
    """Fills in the times that the file leaves out, and drops later headers.

    `above` is what precedes the headings.
    """
    if table.headings[0] != _TIME_HEADING:
        return table
    first_header = {cells[0]: cells[1:] for cells in above if cells}
    is_timed = first_header.get("X_Columns", [""])[:1] != ["No"]

    def rows() -> Rows:
        header, in_header, last = dict(first_header), False, None
        times = None if is_timed else _times(table, header, last, note)
        for line, cells in table.rows():
            if in_header or (cells and cells[0] in _HEADER_STARTS):
                in_header = cells[:1] != [_HEADER_END]
                header.update({key: cells[1:] for key in ("X0", "Delta_X") if cells[:1] == [key]})
                if times and not in_header:
                    times = _times(replace(table, line=line), header, last, note)
            elif cells[:1] != [_TIME_HEADING]:
                if times and any(cells) and not cells[0]:
                    cells[0] = StoredNumber(last := next(times))
                yield line, cells

    # Each channel may have a column of times. Those after the first are told apart by their place.
    headings = [f"{x} {at}" if at and x == _TIME_HEADING else x for at, x in enumerate(table.headings)]
    if headings != table.headings:
        _interval(table, first_header)
    return replace(table, headings=headings, rows=rows)


def _times(
    table: RawTable, header: Mapping[str, list[str]], last: Decimal | None, note: Callable[[str], None]
) -> Iterator[Decimal]:
    step, start = _interval(table, header), next(iter(_numbers(table, header, "X0")), Decimal(0))
    note("it has no column of times, so they are counted from X0 and Delta_X in its header.")
    if last is not None and start <= last:
        start = last + step
        note("its segments start their times anew, so they are joined with no pause between them.")
    while True:
        yield start
        start += step


def _interval(table: RawTable, header: Mapping[str, list[str]]) -> Decimal:
    steps = set(_numbers(table, header, "Delta_X"))
    if len(steps) != 1 or min(steps) <= 0:
        raise InputError(
            f"{table.place} {table.line}: the header must give one Delta_X above 0 for all channels, but "
            f"gives {show(sorted(steps))}. Save the channels at one rate, with one column of times."
        )
    return steps.pop()


def _numbers(table: RawTable, header: Mapping[str, list[str]], key: str) -> list[Decimal]:
    try:
        numbers = [Decimal(cell.replace(",", ".")) for cell in header.get(key, []) if cell]
        if all(abs(number) < 10**12 for number in numbers):
            return numbers
    except (InvalidOperation, ArithmeticError):
        pass
    raise InputError(f"{table.place} {table.line}: the header's {key} is {show(header[key])}. Correct it.")
