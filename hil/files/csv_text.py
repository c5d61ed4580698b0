"""Finds a table in a text file, and streams its rows."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from hil.errors import InputError
from hil.files import labview
from hil.files.headings import (
    REMARK,
    REMARKS,
    HeadingSearch,
    RawTable,
    Rows,
    TableOptions,
    first_rows,
    normalised,
    tidy,
)
from hil.files.limits import MOST_BLANK_ROWS, MOST_COLUMNS, MOST_CSV_LINE_LENGTH
from hil.files.table import show
from hil.files.text import open_text

_SEPARATORS = ",;\t|"
_CUT_NUMBER = re.compile(r"[-+]?[\d.,]+[eE][-+]?")


class CsvText:
    def __init__(
        self, path: Path, limit_bytes: int, options: TableOptions, note: Callable[[str], None]
    ) -> None:
        if options.sheet is not None:
            raise InputError(f"{path}: it is text, and has no sheets. Name none.")
        self._path, self._limit_bytes, self._options, self._note = path, limit_bytes, options, note
        self._bytes_read = 0

    def find(self, search: HeadingSearch) -> RawTable:
        top = [line for _, line in first_rows(self._lines(), len)]
        splits = [(n, x, _split(line, x)) for n, line in enumerate(top, 1) for x in _SEPARATORS]
        if (index := search.heading_row([cells[: MOST_COLUMNS + 1] for *_, cells in splits])) is None:
            first = next(filter(None, map(str.strip, top)), "")
            raise search.missed(self._path, self._options, first, self._options.garbled(top))
        line, separator, cells = splits[index]
        if len(cells) == 1:  # Then a comma in a row is a decimal mark.
            separator = ";"
        headings, size = tidy(cells), self._path.stat().st_size
        if len(headings) > MOST_COLUMNS:
            raise InputError(
                f"{self._path}, line {line}: it has over {MOST_COLUMNS:,} columns, the limit. Export fewer."
            )
        above = [tidy(_split(text, separator)) for text in top[: line - 1]]
        table = RawTable(
            f"{self._path}, line",
            line,
            headings,
            lambda: self._rows(line, separator, len(headings) - (normalised(headings[-1]) in REMARKS)),
            lambda: (self._bytes_read, size),
            separator,
            above[-1] if above else (),
        )
        is_labview = top[0].lstrip("\ufeff").startswith(labview.FIRST_WORDS)
        return labview.with_times(table, above, self._note) if is_labview else table

    def _lines(self) -> Iterator[tuple[int, str]]:
        encoding = self._options.encoding
        with open_text(self._path, self._limit_bytes) as text:
            try:
                if encoding and text.encoding == "utf-8":  # A byte-order mark is surer.
                    text.reconfigure(encoding=encoding, errors="strict")  # type: ignore[attr-defined]
                for number, line in enumerate(iter(lambda: text.readline(MOST_CSV_LINE_LENGTH + 1), ""), 1):
                    if len(line) > MOST_CSV_LINE_LENGTH:
                        raise InputError(
                            f"{self._path}, line {number}: it is over {MOST_CSV_LINE_LENGTH:,} characters "
                            "long. Check that this is CSV."
                        )
                    if number % 1000 == 0:
                        self._bytes_read = text.buffer.tell()
                    yield number, line
            except InputError:
                raise
            except (LookupError, ValueError):
                raise InputError(
                    f"{self._path}: it cannot be read in the encoding {show(encoding)}. Name its own, such "
                    "as shift_jis, gbk or cp1251."
                ) from None

    def _rows(self, heading_line: int, separator: str, width: int) -> Rows:
        """A logger that was stopped leaves its last line without an end, and maybe without its last cells."""
        number, line, row_ended, before = 0, "", heading_line, ""
        row_length, last_filled = 0, heading_line

        def below_headings() -> Iterator[str]:
            nonlocal number, line, row_length
            for number, line in itertools.islice(self._lines(), heading_line, None):
                if (row_length := row_length + len(line)) > MOST_CSV_LINE_LENGTH:
                    raise csv.Error(f"the row is over {MOST_CSV_LINE_LENGTH:,} characters long")
                if number - last_filled > MOST_BLANK_ROWS:
                    raise InputError(
                        f"{self._path}: over {MOST_BLANK_ROWS:,} lines after line {last_filled} hold no "
                        "values. Remove them."
                    )
                yield line.rstrip("\0\x1a")

        try:
            for row in csv.reader(below_headings(), delimiter=separator, skipinitialspace=True, strict=True):
                if len(row) > MOST_COLUMNS:
                    raise csv.Error(f"the row has over {MOST_COLUMNS:,} cells")
                cells, row_ended, row_length = [cell.strip() for cell in row], number, 0
                if not any(cells) or REMARK.match(cells[0]):
                    continue
                last_filled = number
                if not line.endswith("\n"):
                    if len(cells) < width or _CUT_NUMBER.fullmatch(cells[-1]):
                        break
                    if 0 < len(cells[-1]) < len(before) - 1:
                        self._note(f"the last line has no end, so check that its {show(cells[-1])} is whole.")
                before = cells[-1]
                yield number, cells
            else:
                return
        except csv.Error as error:
            if number != row_ended + 1 or line.endswith("\n"):
                raise InputError(
                    f"{self._path}, line {number}: this is not valid CSV ({error}). Look for a stray quote "
                    "up to here."
                ) from None
        self._note(f"the last line, {number}, is cut short, and is skipped.")


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
