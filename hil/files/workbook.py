"""Finds a table in an Excel workbook, and streams its rows as text."""

from __future__ import annotations

import datetime
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.files import limits
from hil.files.headings import MOST_TITLE_LINES, HeadingSearch, RawTable, Rows, TableOptions, tidy
from hil.files.stated_unit import unit_called
from hil.files.table import show, suggest

_MOST_ROWS = 2**20
"""Of Excel itself."""
_SMALL_BYTES = 2**20


class StoredNumber(str):
    """A number that was stored as one, so that its point is surely a decimal point."""


def is_workbook(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(4)
    except (OSError, ValueError):
        return False  # Reading it as text names the cause.
    if head == b"\xd0\xcf\x11\xe0":
        raise InputError(
            f"{path}: this is an old Excel file, or has a password. Save it as .xlsx without one, or as CSV."
        )
    return head == b"PK\x03\x04"


@contextmanager
def open_workbook(
    path: Path, search: HeadingSearch, options: TableOptions, note: Callable[[str], None]
) -> Iterator[RawTable]:
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles and extensions that it leaves out.
        with _reading(path):
            _check_size(path, zipfile.ZipFile(file).infolist())
            import openpyxl

            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
        if options.sheet is None:
            chosen = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        elif not (
            chosen := [sheet for sheet in sheets if sheet.title.casefold() == options.sheet.casefold()]
        ):
            names = [sheet.title for sheet in sheets]
            raise InputError(
                f"{path}: it has no sheet {show(options.sheet)}. {suggest(options.sheet, names)}"
            )
        tables = {sheet.title: table for sheet in chosen if (table := _table(path, sheet, search))}
        if not tables:
            top = (cell for sheet in chosen for cells in _top(path, sheet) for cell in cells)
            raise search.missed(path, options, next(filter(None, top), ""))
        if len(tables) > 1:
            raise InputError(
                f"{path}: the sheets {show(list(tables))} each have such a table. Choose one with "
                f"{options.option('sheet', 'NAME')}."
            )
        ((name, table),) = tables.items()
        if len(chosen) > 1:
            note(f"of its {len(chosen)} sheets, {show(name)} is read.")
        yield table


def _table(path: Path, sheet: Any, search: HeadingSearch) -> RawTable | None:
    stated_rows = sheet.max_row or 0
    sheet.reset_dimensions()  # Some programs state too few.
    if (index := search.heading_row(top := _top(path, sheet))) is None:
        return None
    headings = tidy(top[index])
    return RawTable(
        f"{path}, sheet {show(sheet.title)}, row",
        index + 1,
        headings,
        lambda: _rows(path, sheet, len(headings)),
        lambda line: (line, max(line, stated_rows)),
        above=tidy(top[index - 1]) if index else (),
    )


def _top(path: Path, sheet: Any) -> list[list[str]]:
    return [cells for _, cells in itertools.islice(_rows(path, sheet, None), MOST_TITLE_LINES)]


def _rows(path: Path, sheet: Any, width: int | None) -> Rows:
    """A formula gives the value that was saved with it."""
    rows, before = sheet.iter_rows(max_col=width), None
    with _reading(path):
        for number, row in enumerate(rows, 1):
            if number > _MOST_ROWS:
                raise InputError(f"{path}: a sheet has over {_MOST_ROWS:,} rows, the limit. Save it as CSV.")
            # One and the same empty row fills a gap, however long.
            yield number, [] if row is before else [_text(cell) for cell in row]
            before = row


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(
            f"{path}: this is no Excel workbook, or a damaged one ({type(error).__name__}). Save it as "
            ".xlsx, or as CSV."
        ) from None


def _check_size(path: Path, parts: list[zipfile.ZipInfo]) -> None:
    """By the stated sizes, beyond which zipfile unpacks nothing. Only the sheets are streamed."""
    total = sum(part.file_size for part in parts)
    streamed = ("xl/worksheets/", "xl/media/", "xl/calcChain")
    held = sum(part.file_size for part in parts if not part.filename.startswith(streamed))
    packed = max(_SMALL_BYTES, limits.MOST_WORKBOOK_RATIO * path.stat().st_size)
    for size, most, what in (
        (total, limits.MOST_WORKBOOK_BYTES, "it unpacks"),
        (total, packed, f"packed over {limits.MOST_WORKBOOK_RATIO} to 1, it unpacks"),
        (held, limits.MOST_WORKBOOK_TEXT_BYTES, "its texts and styles unpack"),
    ):
        if size > most:
            raise InputError(
                f"{path}: {what} to {size:,} bytes, and the limit is {most:,}. Save the sheet as CSV."
            )


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        if (shown := cell.number_format).endswith("%"):
            return StoredNumber(f"{value * 100!r} %")
        unit = re.search(r'"([^"]+)"', shown)
        return StoredNumber(f"{value!r} {unit[1].strip()}" if unit and unit_called(unit[1]) else repr(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days {value - datetime.timedelta(value.days)}"
    return str(value).strip()
