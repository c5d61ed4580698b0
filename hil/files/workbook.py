"""Finds a table in an Excel workbook, and streams its rows as text."""

from __future__ import annotations

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from hil.errors import InputError
from hil.files import limits
from hil.files.headings import HeadingSearch, RawTable, Rows, TableOptions, first_rows, tidy
from hil.files.table import show, suggest
from hil.files.xlsx import PastLimit, Workbook, Worksheet

_SMALL_BYTES = 2**20
_MOST_PARTS = 50_000
_MOST_ELEMENTS_SEARCHED = 1_000_000
_MOST_SHEETS_SEARCHED = 1_000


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
    with path.open("rb") as file:
        with _reading(path):
            if (size := path.stat().st_size) > limits.MOST_WORKBOOK_BYTES:
                raise PastLimit(f"it has {size:,} bytes, and the limit is {limits.MOST_WORKBOOK_BYTES:,}")
            _check_parts(file)
            _check_size(path, zipfile.ZipFile(file).infolist())
            book = Workbook(file)
        if options.sheet is None:
            chosen = [sheet for sheet in book.sheets if sheet.is_visible]
        elif not (chosen := [x for x in book.sheets if x.name.casefold() == options.sheet.casefold()]):
            names = [sheet.name for sheet in book.sheets]
            raise InputError(
                f"{path}: it has no sheet {show(options.sheet)}. {suggest(options.sheet, names)}"
            )
        tables, first_text, cells_searched, elements_before = {}, "", 0, book.elements_read
        for count, sheet in enumerate(chosen):
            searched = max(cells_searched, book.elements_read - elements_before)
            if count == _MOST_SHEETS_SEARCHED or searched > _MOST_ELEMENTS_SEARCHED:
                raise InputError(
                    f"{path}: its sheets are too many or too wide to search. Choose one with "
                    f"{options.option('sheet', 'NAME')}."
                )
            top = dict(first_rows(_rows(path, book, sheet, None), len))
            cells_searched += sum(map(len, top.values()))
            first_text = first_text or next((cell for cells in top.values() for cell in cells if cell), "")
            if table := _table(path, book, sheet, top, search):
                tables[sheet.name] = table
        if not tables:
            raise search.missed(path, options, first_text)
        if len(tables) > 1:
            raise InputError(
                f"{path}: the sheets {show(list(tables))} each have such a table. Choose one with "
                f"{options.option('sheet', 'NAME')}."
            )
        ((name, table),) = tables.items()
        if len(chosen) > 1:
            note(f"of its {len(chosen)} sheets, {show(name)} is read.")
        yield table


def _table(
    path: Path, book: Workbook, sheet: Worksheet, top: dict[int, list[str]], search: HeadingSearch
) -> RawTable | None:
    """`top` has the sheet's first rows, by their numbers."""
    if (index := search.heading_row(list(top.values()))) is None:
        return None
    number = list(top)[index]
    headings = tidy(top[number])
    return RawTable(
        f"{path}, sheet {show(sheet.name)}, row",
        number,
        headings,
        lambda: _rows(path, book, sheet, len(headings)),
        lambda: book.progress,
        above=tidy(top.get(number - 1, [])),
    )


def _rows(path: Path, book: Workbook, sheet: Worksheet, width: int | None) -> Rows:
    with _reading(path):
        yield from book.rows(sheet, width)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except PastLimit as error:
        raise InputError(f"{path}: {error}. Save the table alone, or as CSV.") from None
    except Exception as error:  # A damaged file can make the zip and XML readers raise nearly anything.
        raise InputError(
            f"{path}: this is no Excel workbook, or a damaged one ({type(error).__name__}). Save it as "
            ".xlsx, or as CSV."
        ) from None


def _check_parts(file: BinaryIO) -> None:
    """zipfile would first make an object for every part, so the parts' signatures are counted instead."""
    if sum(block.count(b"PK\x01\x02") for block in iter(lambda: file.read(2**20), b"")) > _MOST_PARTS:
        raise PastLimit(f"it has over {_MOST_PARTS:,} parts, the limit")


def _check_size(path: Path, parts: list[zipfile.ZipInfo]) -> None:
    """By the stated sizes, beyond which zipfile unpacks nothing."""
    total, ratio = sum(part.file_size for part in parts), limits.MOST_WORKBOOK_RATIO
    for most, what in (
        (limits.MOST_WORKBOOK_BYTES, "it unpacks"),
        (max(_SMALL_BYTES, ratio * path.stat().st_size), f"packed over {ratio} to 1, it unpacks"),
    ):
        if total > most:
            raise PastLimit(f"{what} to {total:,} bytes, and the limit is {most:,}")
